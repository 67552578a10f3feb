# What is simulated, and what a receiver is told of it. docs/configuration.md explains each key.
seed: 0
learn: false        # true hides the noise level and the densities from the receiver
statistics: false   # true tells it the channel's own means and covariances
components: 1       # above 1, the users' statistics are a mixture of so many Gaussians
prior: auto         # or sparse, mixture, lines
precision: complex64

system:
  antennas: 500     # K
  slots: 200        # T
  elements: 200     # N
  users: 100        # M
  pilots: 100       # Tp
  known_rows: 150   # Kp
  protocol: blocks  # or every_slot, in_turn, on_off, three_phase, two_phase, module:function, a file
  pilot_kind: random
  phase_blocks: 1   # P
  phase_bits: 2
  phase_schedule: random  # or dft, designed
  phases: null
  direct_path_db: null
  real: false
  chains: null      # R radio chains behind random combiners; null is one for each antenna
  ris_shape: null   # [count] or [rows,columns]
  bs_shape: null
  block_pilots: null  # in place of pilots and slots: for each phase setting
  block_slots: null
  subcarriers: null   # F; null is narrowband
  subcarrier_spacing: 120e3
  pilot_comb: 1
  frames: 1           # in a trial; each is told what the last has found
  first_frame: 4      # times as long as the others, if there are any
  gap: 0              # slots between two frames

surface:
  groups: 1         # elements that are connected
  coupling: 0
  behind: 0         # users, of a STAR surface
  gain_db: 0        # of an active surface
  noise_db: null    # at the elements, over what arrives from the users

radio:              # each null is a radio without that fault
  phase_noise_deg: null
  gain_db: null
  timing: null
  carrier_offset: null
  interference_db: null
  dc_offset_db: null
  bursts: null
  chains_deg: null
  states: null
  adc_bits: null

rows:
  source: exact     # or parafac, bigamp: from a training phase
  settings: 16
  slots: 100
