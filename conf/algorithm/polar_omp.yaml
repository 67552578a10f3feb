name: polar_omp
oversampling: 2
rings: 4
max_atoms: 64
lmmse: false
