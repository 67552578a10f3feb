name: path_em
max_iterations: 100
max_paths: 16
restarts: 2
share_band: true
