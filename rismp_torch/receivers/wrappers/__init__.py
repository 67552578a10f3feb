"""Wrappers that fit any receiver to a band, combiners, masks, impairments or a decoder."""
