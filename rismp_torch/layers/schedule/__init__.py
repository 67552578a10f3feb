"""The steps of the receivers under a schedule that assume no geometry."""
