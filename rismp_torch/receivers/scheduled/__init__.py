"""Receivers for a phase schedule that assume no geometry."""
