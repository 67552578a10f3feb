"""The steps that find and fit a hop's paths."""
