"""The receiver for hops made of a few plane waves."""
