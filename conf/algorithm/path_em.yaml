name: path_em
max_iterations: 100
max_paths: 16
restarts: 4
share_band: true
