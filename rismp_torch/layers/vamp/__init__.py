"""Exact linear steps and their exchange with a denoiser, as in BVAMP."""
