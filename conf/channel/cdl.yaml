# @package _global_
# Needs the extra [sionna].
channel:
  name: cdl
  profile: C          # A to E
  user_profile: null  # of Hb, if it differs
  delay_spread: 30e-9
  frequency: 28e9

# The sizes follow from system.ris_shape and system.bs_shape. An array without a shape is a line.
system:
  antennas: null
  elements: null
  users: 4
  known_rows: null  # none under a phase schedule
