name: cascade_lmmse
lmmse: false
max_iterations: 200
