name: krf
lmmse: false
max_iterations: 200
