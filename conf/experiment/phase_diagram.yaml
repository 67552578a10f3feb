# @package _global_
# Where message passing solves the paper's link, over the hops' density and the known rows, at two fifths of its size.
trials: 50
snr_db: 30

system:
  antennas: 200
  elements: 80
  users: 40
  slots: 80
  pilots: 40

plot:
  kind: map
  x: channel.density
  y: solved
  title: Trials with a cascade below -10 dB

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: bvamp,state_evolution
      channel.density: 0.1,0.15,0.2,0.25,0.3,0.35,0.4,0.45
      system.known_rows: 16,24,32,40,48,56,64
