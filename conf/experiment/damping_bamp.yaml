# @package _global_
# The paper's figure on damping. Adaptation is off, so that divergence shows.
defaults:
  - override /algorithm: bamp

trials: 500

algorithm:
  damping: 0.3
  adaptive: false
  inner_adaptive: false

plot:
  y: [nmse_x_db, nmse_hb_db, nmse_hr_db, diverged]
  title: Fixed inner damping

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm.inner_damping: 0.3,0.7,1.0
      snr_db: 0,5,10,15,20,25,30
