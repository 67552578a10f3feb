# One job on each GPU of this machine. Needs the extra [joblib].
defaults:
  - joblib

n_jobs: ${gpu_count:}
batch_size: 1
