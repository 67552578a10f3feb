# @package _global_
# Users that move: the last slot's error, and the net rate of phases designed for it. With impairments=none, the
# receiver takes them as still. By default it finds that they move, and learns how fast.
defaults:
  - override /channel: rayleigh

trials: 50
snr_db: 20

channel:
  antenna_correlation: 0
  element_correlation: 0

system:
  antennas: 16
  elements: 32
  users: 2
  protocol: every_slot
  pilots: 256

rate:
  link: uplink
  coherence: 1024

plot:
  x: channel.doppler
  y: [nmse_cascade_db, rate, rate_net]
  title: 256 pilots, 20 dB

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      impairments: none,null
      channel.doppler: 0,0.0005,0.001,0.002,0.004
