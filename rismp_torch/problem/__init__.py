"""From the caller's arrays to a checked `Problem`, and back to an `Estimate`; what a setup can identify."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
