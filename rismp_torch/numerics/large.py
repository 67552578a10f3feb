"""The sizes from which a frame counts as large. No imports here, so that sizes can be checked before torch loads."""

LARGE = 2**23
"""The entries in one frame from which a tensor over subcarriers × elements × settings is no longer formed."""

DENSE = 1400
"""Unknowns or measurements of one frame, up to which their whole covariance is factored in each iteration."""
