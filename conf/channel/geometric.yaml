name: geometric
paths: 20
on_grid: true
