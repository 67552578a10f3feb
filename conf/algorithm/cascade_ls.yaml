name: cascade_ls
lmmse: false
max_iterations: 200
