name: three_phase
lmmse: false
