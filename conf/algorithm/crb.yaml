name: crb
