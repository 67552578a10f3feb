"""Names that are imported on first use, so that ``--help`` and a refused setting need not wait for torch."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def lazy_names(package: str, homes: Mapping[str, Sequence[str]]) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for ``package``, given the names that each module of rismp_torch provides."""

    def find(name: str) -> Any:
        for home, names in homes.items():
            if name in names:
                return getattr(importlib.import_module(f"rismp_torch.{home}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
