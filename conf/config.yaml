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
ebno_db: null       # in place of snr_db
noise_var: null     # in its place too: a fixed noise power, with the channels at their own scale
power_dbm: null     # the same as a link budget: each user's power, and the noise's
noise_dbm: null
trials: 32
label: null
impairments: null   # null fits what each frame shows; or a list of names, auto or none

rate:
  link: null        # uplink or downlink: design phases on each estimate, and score them on the true channel
  bits: null
  weights: null
  coefficients: null  # the surface's own states, each as [modulus, degrees]
  stuck: null       # elements, counted from 0, that stay in the first state
  coherence: null   # slots, for the rate net of the pilots
  power_db: null    # of the data, over the pilots'

code:
  rate: null        # of a 5G LDPC code; null is uncoded
  interleave: true
  iterations: 20
  feedback: 0       # rounds of the decoder in the loop

batch_size: null
device: auto
threads: null
compile: auto       # compiles the receivers' steps where the planned trials repay it; or true, or false

stop:
  interval_db: null
  bit_errors: null
  frame_errors: null
  block_errors: null
  min_trials: 10

log:
  curve_trials: 4
  progress: true

plot:
  kind: null        # lines; map, over two swept keys; or cdf, of the trials
  x: null
  y: null
  title: null
  columns: null     # 1 or 2: the width for a journal's page
  math: null        # true reads $...$ in labels and titles as formulas
  marks: null       # figures from elsewhere, each as {label: ..., y: rate, points: [[x, value], ...]}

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
