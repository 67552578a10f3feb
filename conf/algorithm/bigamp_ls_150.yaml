# @package _global_
# The paper's second baseline: bigamp_ls with 150 pilots.
defaults:
  - bigamp_ls@algorithm
  - _self_

system:
  pilots: 150
