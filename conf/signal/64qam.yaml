name: 64qam
