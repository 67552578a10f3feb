name: bvamp
max_iterations: 200
