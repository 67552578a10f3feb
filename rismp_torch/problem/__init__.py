"""From the caller's arrays to a checked `Problem`, and back to an `Estimate`; what a setup can identify."""
