name: parafac_als
max_iterations: 100
tolerance: 1.0e-5
lmmse: false
