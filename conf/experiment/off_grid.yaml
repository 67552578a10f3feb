# @package _global_
# Section II's channel at the paper's size, with 30 paths an element at any angles.
defaults:
  - override /channel: geometric

trials: 500

channel:
  on_grid: false

plot:
  title: The geometric channel, off the grid

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: bvamp,butamp,bound
      snr_db: 10,20,30
