# @package _global_
# The paper's figure on the number of known rows, with the sizes of its caption.
defaults:
  - override /algorithm: bamp

trials: 500

plot:
  title: The number of known rows

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system.known_rows: 120,150,180
      snr_db: 0,5,10,15,20,25,30
