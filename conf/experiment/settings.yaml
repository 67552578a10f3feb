# @package _global_
# A 256-element RIS under few settings, with 4 orthogonal pilots each.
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

plot:
  x: system.phase_blocks
  y: [nmse_cascade_db]
  title: A 16 x 16 RIS at 0 dB

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: path_em,omp,ds_omp,sbl,scheduled_em,oracle_ls,bound
      system.phase_blocks: 8,16,24,32,48,64
