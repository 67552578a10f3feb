name: scheduled_em
max_iterations: 200
low_rank: true
