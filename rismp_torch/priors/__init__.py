"""Priors of channel entries and symbols. Each one denoises a message, and may draw samples and learn by EM."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
