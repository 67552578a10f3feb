# One job on each core of this machine. Needs the extra [joblib].
defaults:
  - joblib

n_jobs: -1
batch_size: 1
