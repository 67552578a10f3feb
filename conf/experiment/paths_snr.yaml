# @package _global_
# A 256-element RIS under 32 settings, against the SNR.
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
  x: snr_db
  y: [nmse_cascade_db]
  title: A 16 x 16 RIS from 32 settings

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: path_em,omp,ds_omp,sbl,scheduled_em,oracle_ls,bound
      snr_db: -10,-5,0,10,20
