name: cascade_ls
lmmse: false
