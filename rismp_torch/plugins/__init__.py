"""Users' own code, found by name."""
