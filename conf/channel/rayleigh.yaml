name: rayleigh
antenna_correlation: 0.5
element_correlation: 0.5
