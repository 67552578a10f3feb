# @package _global_
# The cascade's NMSE against the users' power, under three protocols of equal length and energy.
defaults:
  - override /channel: placed

trials: 200
power_dbm: 20
noise_dbm: -100

channel:
  h_r_rician: 0
  h_b_rician: 0

system:
  antennas: 8
  elements: 16
  users: 4
  pilots: 80

plot:
  x: power_dbm
  y: nmse_cascade_db
  title: 8 antennas, 16 elements, 4 users, 80 pilots

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system.protocol: on_off,every_slot,two_phase
      algorithm: scheduled_em,cascade_ls,cascade_lmmse,crb
      power_dbm: 10,20,30,40,50
