# @package _global_
# Four LDPC-coded QPSK users: decoding afterwards, and with the decoder in the loop.
defaults:
  - override /channel: rayleigh
  - override /signal: qpsk

trials: 500

system:
  antennas: 8
  elements: 16
  users: 4
  known_rows: 0
  phase_blocks: 32
  block_slots: 16
  block_pilots: 4
  pilot_kind: orthogonal

code:
  rate: 0.5

plot:
  x: snr_db
  y: [bler, nmse_cascade_db]
  title: Rate-1/2 LDPC through a 16-element RIS

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: scheduled_em,true_channel
      code.feedback: 0,4
      snr_db: 0,1,2,3,4
