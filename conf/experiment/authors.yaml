# @package _global_
# The paper's comparison in its authors' convention. Their signals are real, and they add the noise to a signal that is
# not normalised. An SNR on their axis is 22 to 26 dB higher here, so these points are their 0 to 20 dB.
trials: 500

system:
  real: true

plot:
  title: Real signals, at the authors' noise levels

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: bvamp,butamp,bamp,bigamp_ls,bigamp_ls_150,state_evolution
      snr_db: 24,29,34,39,44
