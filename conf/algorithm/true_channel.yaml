name: true_channel
