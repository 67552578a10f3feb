"""Composing configs, running and resuming their points, and training."""
