name: ls
lmmse: false
