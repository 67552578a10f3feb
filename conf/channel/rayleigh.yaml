name: rayleigh
antenna_correlation: 0.5
element_correlation: 0.5
doppler: 0          # the users' largest shift, in cycles a slot
