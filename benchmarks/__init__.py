"""Speed and memory. docs/speed.md holds the figures and the method."""
