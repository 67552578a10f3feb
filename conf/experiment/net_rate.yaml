# @package _global_
# What the settings earn: the uplink rate of phases designed on the estimate, before and after paying for the pilots.
defaults:
  - override /channel: multipath

trials: 500
snr_db: 0

system:
  ris_shape: [16, 16]
  bs_shape: [8, 8]
  phase_bits: 1
  phase_blocks: 32
  pilot_kind: orthogonal
  block_pilots: 4

rate:
  link: uplink
  coherence: 2000

plot:
  x: system.phase_blocks
  y: [rate, rate_net]
  title: A 16 x 16 RIS at 0 dB, coherent for 2000 slots

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: path_em,omp,ds_omp,scheduled_em,ls
      system.phase_blocks: 8,16,32,64,128
