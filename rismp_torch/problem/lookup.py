"""Classes by name: the package's own, or a user's as ``module:Class``."""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import TypeVar

from rismp_torch.errors import InputError

T = TypeVar("T")


def find_class(
    key: str, name: str, known: Mapping[str, type[T]], base: type[T], other_names: Sequence[str] = ()
) -> type[T]:
    """Return the subclass of ``base`` that the setting ``key`` calls ``name``."""
    if name in known:
        return known[name]
    if ":" not in name:
        raise InputError(f"{key} must be one of {', '.join([*other_names, *known])} or module:Class, not {name!r}")
    try:
        chosen = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key} {name!r} cannot be imported: {error}") from None
    if not (isinstance(chosen, type) and issubclass(chosen, base)):
        raise InputError(f"{key} {name!r} is not a subclass of {base.__name__}")
    return chosen
