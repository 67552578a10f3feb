# docs/configuration.md explains each key.
defaults:
  - quiet
  - _self_
  - algorithm: auto
  - channel: sparse
  - signal: gaussian
  - experiment: null

snr_db: 20
trials: 32
seed: 0
learn: false        # true hides the noise level and the densities from the receiver
prior: auto         # or sparse, mixture
precision: complex64
label: null

system:
  antennas: 500     # K
  slots: 200        # T
  elements: 200     # N
  users: 100        # M
  pilots: 100       # Tp
  known_rows: 150   # Kp
  pilot_kind: random
  phase_blocks: 1   # P
  phase_bits: 2
  phase_schedule: random
  phases: null
  direct_path_db: null
  real: false
  ris_shape: null   # [count] or [rows,columns]
  bs_shape: null
  block_pilots: null  # in place of pilots and slots: for each phase setting
  block_slots: null
  subcarriers: null   # F; null is narrowband
  subcarrier_spacing: 120e3
  pilot_comb: 1

rows:
  source: exact     # or parafac, bigamp: from a training phase
  settings: 16
  slots: 100

rate:
  link: null        # uplink or downlink: design phases on each estimate, and score them on the true channel
  bits: null
  weights: null
  coherence: null   # slots, for the rate net of the pilots

batch_size: null
device: auto
threads: null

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
