# @package _global_
# The paper's figure on the number of pilots.
defaults:
  - override /algorithm: bamp

trials: 500

system:
  elements: 100
  slots: 600

plot:
  title: The number of pilots

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system.pilots: 180,200,240
      snr_db: 0,5,10,15,20,25,30
