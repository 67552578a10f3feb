# docs/captures.md explains each key. A key left null is taken from the file, or else has estimate()'s default.
defaults:
  - quiet
  - _self_
  - algorithm: null
  - signal: null

input: null
output: null
statistics: null    # a file of the hops' means and covariances, if they are not in the input
noise_var: null
density: null
prior: null
direct_path: null
ris_shape: null
bs_shape: null
subcarriers: null
pilot_subcarriers: null
doppler: null       # cycles a slot, for all users or for each; or auto
impairments: null   # null fits what each frame shows; or a list of names, auto or none
adc: null           # [bits, step]
precision: complex64
device: auto

first_slot: null    # 1 if pilot_slots count as MATLAB's do

# The order of an array's axes, where it differs: b batch, f subcarrier, k antenna, m user, t slot, p setting, n element,
# r radio chain, q I and Q.
axes:
  y: null
  pilots: null
  phases: null
  known_rows: null
  combiners: null

# y from a SigMF recording, and not from the input file.
recording:
  file: null
  start: null       # the first sample's index; null is the recording's first
  slots: null
  name: null        # of one recording in an archive of several
  datatype: null    # for a raw file, such as cf32_le
  channels: null
  order: null       # over a band: fk if a subcarrier's antennas are neighbours among the channels, or else kf

# With a link, also design phases on the estimate.
design:
  link: null        # uplink or downlink
  bits: null
  weights: null
  coefficients: null  # the surface's own states, each as [modulus, degrees]
  stuck: null       # elements, counted from 0, that stay in the first state

# The file's names for the arrays, where they differ.
variables:
  y: null
  pilots: null
  phases: null
  known_rows: null
  known_rows_var: null
  pilot_slots: null
  noise_var: null
  density: null
  ris_shape: null
  bs_shape: null
  subcarriers: null
  pilot_subcarriers: null
  combiners: null
  valid: null
  data_mask: null
  matrices: null      # the four of a Surface are read only if they are named here
  coupling: null
  transmitted: null
  behind: null
  h_r_mean: null
  h_r_cov: null
  h_r_antenna_cov: null
  h_r_element_cov: null
  h_b_mean: null
  h_b_cov: null
  h_d_cov: null

hydra:
  job:
    name: rismp-estimate
  help:
    app_name: rismp-estimate
    header: |
      rismp-estimate recovers the data and both hops from the y, pilots and phases in a file.

        rismp-estimate input=frame.mat output=estimate.npz
