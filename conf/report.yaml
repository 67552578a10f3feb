# docs/sweeps.md explains each key.
defaults:
  - quiet
  - _self_

input: null
output: null

plot:
  kind: null
  x: null
  y: null
  title: null
  columns: null
  math: null

hydra:
  job:
    name: rismp-report
  help:
    app_name: rismp-report
    header: |
      rismp-report writes results.csv and the plot from whatever has finished in and below a folder.

        rismp-report input=SWEEP_FOLDER
