# path_em on each subcarrier alone.
defaults:
  - path_em
  - _self_

share_band: false
