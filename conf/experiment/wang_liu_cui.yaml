# @package _global_
# The sizes, the correlated Rayleigh hops and the protocol of Z. Wang, L. Liu and S. Cui, "Channel estimation for
# intelligent reflecting surface assisted multiuser communications", IEEE Trans. Wireless Commun., 2020.
# The powers are ours: unit hops and a fixed noise, 50 dB under what the whole surface reflects.
defaults:
  - override /channel: rayleigh

trials: 100
noise_var: 2.56e-3
statistics: true

system:
  antennas: 32
  elements: 32
  users: 8
  direct_path_db: 0

plot:
  x: system.pilots
  y: nmse_cascade_db
  title: 32 antennas, 32 elements, 8 users

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: scheduled_em,three_phase
      system.protocol: three_phase,every_slot
      system.pilots: 50,60,80,100
