"""Metrics, references and bounds: all that compares an estimate with the truth."""
