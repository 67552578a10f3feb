name: 1024qam
