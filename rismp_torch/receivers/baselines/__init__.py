"""Two-stage receivers to compare with."""
