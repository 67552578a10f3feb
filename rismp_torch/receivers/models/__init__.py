"""The models of the channel that the driver runs."""
