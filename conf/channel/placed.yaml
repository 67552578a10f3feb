# @package _global_
channel:
  name: placed
  station: [100, -100, 0]   # metres
  ris: [0, 0, 0]            # or one place for each surface
  users: [[5, -35, -20], [35, 35, -20]]   # two corners of their box
  bs_axes: zx               # along which an array's rows and columns run; a line takes the last
  ris_axes: zy
  h_r_loss: [30, 2.2]       # dB at 1 m, and the exponent
  h_b_loss: [30, 2.2]
  h_d_loss: [32.6, 3.67]    # null is no direct path
  h_r_rician: 10            # the line of sight's power over the scattered one
  h_b_rician: 10
  h_d_rician: 0
  antenna_correlation: 0.0  # of the scattered parts, between neighbours
  element_correlation: 0.0
  doppler: 0                # the users' largest shift, in cycles a slot; or else:
  speed: 0                  # m/s
  frequency: 3.5e9          # Hz
  slot_seconds: 1e-5

system:
  antennas: 8
  elements: 16
  users: 3
  known_rows: null          # none under a phase schedule
