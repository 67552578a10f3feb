# @package _global_
# The paper's figure on the size of the RIS.
defaults:
  - override /algorithm: bamp

trials: 500

plot:
  title: The number of elements

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system.elements: 150,200,300
      snr_db: 0,5,10,15,20,25,30
