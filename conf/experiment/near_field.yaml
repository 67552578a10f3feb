# @package _global_
# Sources from `channel.distance` to four times as many wavelengths from each array. The RIS's far field begins at about 250.
defaults:
  - override /channel: multipath

trials: 500
snr_db: 10

channel:
  max_cosine: 0.65
  distance: 10
  distance_ratio: 4

system:
  ris_shape: [16, 16]
  bs_shape: [8, 8]
  phase_bits: 1
  phase_blocks: 48
  pilot_kind: orthogonal
  block_pilots: 4

rate:
  link: uplink

plot:
  x: channel.distance
  y: [nmse_cascade_db, rate]
  title: A 16 x 16 RIS in its near field

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: path_em,polar_omp,omp,bound
      channel.distance: 10,20,50,200
