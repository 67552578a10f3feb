"""The commands: thin entry points."""
