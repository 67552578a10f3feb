# @package _global_
# docs/paths.md explains each key.
channel:
  name: paths
  h_r: null
  h_b: null
  format: null      # sionna, deepmimo or table
  h_r_from: null    # ris or bs
  h_b_from: null    # users or ris
  ris_axes: null    # such as [-z,y]
  bs_axes: null
  ris_spacing: 0.5  # wavelengths
  bs_spacing: 0.5
  frequency: null
  has_carrier_phase: null   # false for DeepMIMO converted from Sionna; true for Sionna 0.19's cir()
  elevations: false         # true for DeepMIMO converted from AODT
  columns: null
  separator: null
  users: random     # or first
  equal_power: false

# The sizes follow from system.ris_shape and system.bs_shape. An array without a shape is a line.
system:
  antennas: null
  elements: null
  users: 4
  known_rows: null  # none under a phase schedule
