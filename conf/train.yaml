# docs/methods.md explains each key.
defaults:
  - quiet
  - scenario
  - _self_
  - algorithm: bamp
  - channel: sparse
  - signal: gaussian

output: null          # the file of weights; if it is there, training goes on from it
iterations: [8, 8]    # on the known rows or the pilots, then on all of y
snr_db: 20            # or [lowest, highest], drawn evenly for each step
steps: 400
minutes: null         # stop after so long, with steps left to resume
batch_size: 1         # frames a step
learning_rate: 0.04

validation:
  trials: 16
  every: 50           # steps; the file is written as often

device: auto
threads: null

log:
  progress: true

hydra:
  job:
    name: rismp-train
  help:
    app_name: rismp-train
    header: |
      rismp-train trains the parameters of each iteration of an unrolled receiver, on fresh simulated frames.

        rismp-train algorithm=bamp 'iterations=[8,8]' 'snr_db=[10,25]' output=bamp8.pt
        rismp algorithm=unrolled algorithm.weights=bamp8.pt
