# @package _global_
# A drifting phase, carrier offsets and a DC offset together: ignored, and fitted.
defaults:
  - override /channel: multipath

trials: 500
learn: true

system:
  ris_shape: [16, 16]
  bs_shape: [8, 8]
  phase_bits: 1
  phase_blocks: 48
  pilot_kind: orthogonal
  block_pilots: 8

radio:
  phase_noise_deg: 5
  carrier_offset: 2
  dc_offset_db: -10

plot:
  x: snr_db
  y: [nmse_cascade_db]
  title: A radio's impairments, ignored and fitted

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      impairments: none,null
      snr_db: -5,0,10,20
