"""Where a frame counts as large. It imports nothing, so that sizes can be checked before torch has loaded."""

LARGE = 2**23
"""Entries of one frame, from which no product of subcarriers, elements and settings is formed."""

DENSE = 1400
"""Unknowns or measurements of one frame, up to which their whole covariance is factored in each iteration."""
