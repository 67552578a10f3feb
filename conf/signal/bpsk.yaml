name: bpsk
