# @package _global_
# A beyond-diagonal surface: the error and the rate against the pilots, for groups of 1, 4 and 16 elements,
# beside least squares and the Cramér–Rao bound.
defaults:
  - override /channel: rayleigh

trials: 100
snr_db: 10

channel:
  antenna_correlation: 0
  element_correlation: 0

system:
  antennas: 8
  elements: 16
  users: 4
  protocol: every_slot

rate:
  link: uplink

plot:
  x: system.pilots
  y: [nmse_cascade_db, rate]
  title: 8 antennas, 16 elements, 4 users, 10 dB

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      surface.groups: 1,4,16
      algorithm: scheduled_em,cascade_ls,crb
      system.pilots: 32,48,96,192,384
