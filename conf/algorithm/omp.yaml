name: omp
oversampling: 2
max_atoms: 64
lmmse: false
