"""Phases and precoders from the hops."""
