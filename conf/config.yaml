# docs/configuration.md explains each key.
defaults:
  - quiet
  - scenario
  - _self_
  - algorithm: auto
  - channel: sparse
  - signal: gaussian
  - experiment: null

snr_db: 20
trials: 32
label: null

rate:
  link: null        # uplink or downlink: design phases on each estimate, and score them on the true channel
  bits: null
  weights: null
  coherence: null   # slots, for the rate net of the pilots

batch_size: null
device: auto
threads: null
compile: false      # true fuses the elementwise work with torch.compile

stop:
  interval_db: null
  bit_errors: null
  frame_errors: null
  min_trials: 10

log:
  curve_trials: 4
  progress: true

plot:
  x: null
  y: null
  title: null

hydra:
  job:
    name: rismp
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    preflight:
      _target_: rismp_torch.cli.preflight.Preflight
  help:
    app_name: rismp
    header: |
      rismp runs Monte Carlo trials of a receiver for Y = Hr Phi Hb X + W.

        rismp snr_db=20 algorithm=butamp trials=500
        rismp -m snr_db=0,10,20,30 algorithm=bamp,butamp
        rismp experiment=comparison trials=8
