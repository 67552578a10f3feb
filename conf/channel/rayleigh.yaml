name: rayleigh
antenna_correlation: 0.5
element_correlation: 0.5
spacing: null       # of the elements in wavelengths, for a dense surface; it replaces element_correlation
doppler: 0          # the users' largest shift, in cycles a slot
