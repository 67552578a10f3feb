name: ds_omp
bs_paths: 16
user_paths: 16
common_paths: 0
lmmse: false
