name: bamp
damping: 0.4
adaptive: true
inner_damping: 0.7
inner_adaptive: true
inner_steps: 2
max_iterations: 200
epsilon: null
