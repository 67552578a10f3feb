name: geometric
paths: 30
on_grid: true
