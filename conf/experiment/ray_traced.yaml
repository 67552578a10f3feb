# @package _global_
# Four users in a ray-traced street canyon, with no known rows: 64 phase settings, 2 pilots each.
defaults:
  - override /channel: street_canyon
  - override /signal: qpsk

trials: 500

channel:
  equal_power: true

system:
  users: 4
  slots: 1024
  pilots: 128
  phase_blocks: 64
  known_rows: 0

plot:
  title: A ray-traced street canyon, no known rows

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: scheduled_em,parafac_ls,known_symbols
      snr_db: 0,5,10,15,20,25,30
