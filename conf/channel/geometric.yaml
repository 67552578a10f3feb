name: geometric
paths: 30
on_grid: true
seen_as: paths   # Off the grid, for prior=auto and the bound; or beams.
