name: krf
lmmse: false
