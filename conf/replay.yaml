# docs/sweeps.md explains each key.
defaults:
  - quiet
  - _self_

input: null   # a job's folder
trial: null
device: auto

hydra:
  job:
    name: rismp-replay
  help:
    app_name: rismp-replay
    header: |
      rismp-replay draws and receives one stored trial again, and logs its own convergence.

        rismp-replay input=SWEEP/jobs/NAME trial=7
