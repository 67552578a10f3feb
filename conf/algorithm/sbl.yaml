name: sbl
oversampling: 2
rounds: 20
lmmse: false
