# @package _global_
channel:
  name: file
  h_r: null         # FILE or FILE:VARIABLE
  h_b: null         # null: the variable h_b in h_r's file
  h_d: null         # the direct path
  h_r_axes: bkn     # b realization, k antenna, n element, m user, f subcarrier, i indexed
  h_b_axes: bnm
  h_d_axes: bkm
  index: null       # for the axes i
  equal_power: false
  density: 1.0
  spread_seeds: true

# The sizes come from the file.
system:
  antennas: null
  elements: null
  users: null
  known_rows: null  # none under a phase schedule, else three quarters of the antennas
