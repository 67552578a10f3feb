# @package _global_
# The paper's figure on the number of iterations, with its stopping rule.
defaults:
  - override /algorithm: bamp

trials: 500

algorithm:
  epsilon: 1.0e-4

plot:
  y: [start_iterations, joint_iterations, nmse_x_db]
  title: Iterations under the paper's stopping rule

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: bamp,butamp
      snr_db: 0,5,10,15,20,25,30
