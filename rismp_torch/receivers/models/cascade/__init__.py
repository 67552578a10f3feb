"""Expectation propagation on the cascade, for settings that all measure every user and element alike."""
