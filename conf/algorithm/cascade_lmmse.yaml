name: cascade_lmmse
lmmse: false
