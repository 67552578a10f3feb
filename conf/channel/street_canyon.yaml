# @package _global_
# The ray-traced channels that the package ships.
defaults:
  - file
  - _self_

channel:
  h_r: street_canyon
