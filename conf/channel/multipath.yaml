# @package _global_
channel:
  name: multipath
  bs_paths: 5
  user_paths: 8
  los_share: 0.0
  diffuse_share: 0.0
  power_spread_db: 0.0
  on_grid: false
  max_delay: 1e-7   # seconds, in each hop
  max_cosine: 1.0
  distance: null    # wavelengths from an array to the nearest source; null is the far field
  distance_ratio: 1.0
  visible: 1.0      # the share of the surface that each user sees
  doppler: 0        # the users' largest shift, in cycles a slot

# The sizes follow from system.ris_shape and system.bs_shape. An array without a shape is a line.
system:
  antennas: null
  elements: null
  users: 4
  known_rows: null  # none under a phase schedule
