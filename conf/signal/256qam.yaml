name: 256qam
