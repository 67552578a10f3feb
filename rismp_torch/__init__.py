"""Joint channel estimation and signal recovery through a reconfigurable intelligent surface."""

from importlib.metadata import version

import lazy_loader

# The names in __init__.pyi are imported on first use, so that `estimate` does not wait for Hydra and matplotlib,
# nor ``--help`` for torch.
_find, _, _names = lazy_loader.attach_stub(__name__, __file__)
_PACKAGES = {"impairments", "layers", "priors", "problem", "protocols", "receivers", "scenario"}
__all__ = [name for name in _names if name not in _PACKAGES]


def __getattr__(name: str) -> object:
    return version("rismp-torch") if name == "__version__" else _find(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
