# @package _global_
# 100 QPSK users from fewer pilots than users: joint against two-stage.
defaults:
  - override /signal: qpsk

trials: 500
snr_db: 20

plot:
  x: system.pilots
  title: QPSK from fewer pilots than users

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: bvamp,butamp,bigamp_ls,ls
      system.pilots: 20,24,30,40,60,80,100
