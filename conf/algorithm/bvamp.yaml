name: bvamp
max_iterations: 200
tolerance: 0.085
