# @package _global_
# The cell of T. Jiang, H. V. Cheng and W. Yu, "Learning to reflect and to beamform for intelligent reflecting surface
# with implicit channel estimation", IEEE J. Sel. Areas Commun., 2021. The marks are their stored rates for Fig. 6a.
defaults:
  - override /channel: placed

trials: 200
power_dbm: 15
noise_dbm: -100
statistics: true

system:
  antennas: 8
  elements: null
  ris_shape: [10, 10]
  users: 3
  phase_bits: null
  phase_blocks: 5
  block_pilots: 3
  pilot_kind: orthogonal

rate:
  link: downlink
  power_db: -10

plot:
  x: system.pilots
  y: rate
  title: Jiang, Cheng and Yu's cell
  marks:
    - {label: "Their trained network", y: rate, points: [[6, 3.66], [15, 4.86], [30, 5.24], [60, 5.29], [120, 5.30]]}
    - {label: "Their LMMSE", y: rate, points: [[6, 3.01], [15, 3.36], [30, 3.70], [60, 4.18], [120, 4.60]]}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: scheduled_em,cascade_lmmse
      components: 1,128
      system.phase_blocks: 2,5,10,20,40
