"""The one driver under a schedule: the evidence, pilots and then data, detection, and rivals."""
