name: three_phase
lmmse: false
max_iterations: 200
