# @package _global_
# The ray-traced path lists that the package ships.
defaults:
  - paths
  - _self_

channel:
  h_r: canyon_paths:ris_bs_
  h_b: canyon_paths:users_ris_
  format: sionna
  h_r_from: ris
  h_b_from: users
  ris_axes: [-z, y]
  bs_axes: [-z, y]
