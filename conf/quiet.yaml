# The commands print and store for themselves, so Hydra keeps no logs or config copies.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: .
    subdir: .
  help:
    footer: |
      Set a key with key=value. docs/configuration.md explains each one.
