# One Slurm job with one GPU for each point. Needs the extra [slurm].
defaults:
  - submitit_slurm

gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
timeout_min: 120
max_num_timeout: 10  # A job that is requeued goes on from its stored trials.
