name: true_channel_lmmse
