# @package _global_
# 64 antennas behind 4 radio chains, with a new random combiner in each slot. The RIS has 16 x 16 elements.
defaults:
  - override /channel: multipath

trials: 100
snr_db: 10

system:
  ris_shape: [16, 16]
  bs_shape: [8, 8]
  chains: 4
  phase_blocks: 64
  pilot_kind: orthogonal
  block_pilots: 4

plot:
  x: system.slots
  y: [nmse_cascade_db]
  title: 64 antennas behind 4 chains

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: path_em,omp,sbl,bound
      system.block_pilots: 4,8,16,32
