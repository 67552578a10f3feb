name: parafac_ls
max_iterations: 200
low_rank: true
lmmse: false
