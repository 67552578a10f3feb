# @package _global_
# 16 subcarriers that share their paths, against each subcarrier alone.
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
  subcarriers: 16
  subcarrier_spacing: 7.68e6

plot:
  x: system.phase_blocks
  y: [nmse_cascade_db]
  title: A 16 x 16 RIS on 16 subcarriers at 0 dB

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: path_em,path_em_each,bound
      system.phase_blocks: 4,8,16,32
