# @package _global_
channel:
  name: file
  h_r: null         # FILE or FILE:VARIABLE
  h_b: null         # null: the variable h_b in h_r's file
  h_r_axes: bkn     # b realization, k antenna, n element, m user
  h_b_axes: bnm
  equal_power: false
  density: 1.0

# The sizes come from the file.
system:
  antennas: null
  elements: null
  users: null
  known_rows: null  # none under a phase schedule, else three quarters of the antennas
