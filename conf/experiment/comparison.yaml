# @package _global_
# The paper's comparison of receivers, with BVAMP and the bound.
trials: 500

plot:
  title: Receivers against the SNR

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: bvamp,butamp,bamp,bigamp_ls,bigamp_ls_150,ls,bound
      snr_db: 0,5,10,15,20,25,30
