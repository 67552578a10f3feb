# docs/files.md explains each key. A key left null is taken from the file, or else has estimate()'s default.
defaults:
  - quiet
  - _self_
  - algorithm: null
  - signal: null

input: null
output: null
noise_var: null
density: null
prior: null
direct_path: null
precision: complex64
device: auto

# The file's names for the arrays, where they differ.
variables:
  y: null
  pilots: null
  phases: null
  known_rows: null
  known_rows_var: null
  pilot_slots: null
  noise_var: null
  density: null

hydra:
  job:
    name: rismp-estimate
  help:
    app_name: rismp-estimate
    header: |
      rismp-estimate recovers the data and both hops from the y, pilots and phases in a file.

        rismp-estimate input=frame.mat output=estimate.npz
