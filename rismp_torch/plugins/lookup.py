"""Classes by name: the package's own, or a user's as ``module:Class``."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from rismp_torch.errors import InputError
from rismp_torch.plugins.own_code import import_own

T = TypeVar("T")


def find_class(
    key: str, name: str, known: Mapping[str, type[T]], base: type[T], other_names: Sequence[str] = ()
) -> type[T]:
    """Return the subclass of ``base`` that the setting ``key`` calls ``name``."""
    if name in known:
        return known[name]
    if ":" not in name:
        raise InputError(f"{key} must be one of {', '.join([*other_names, *known])} or module:name, not {name!r}")
    chosen = import_own(key, name)
    if not (isinstance(chosen, type) and issubclass(chosen, base)):
        raise InputError(f"{key} {name!r} is not a subclass of {base.__name__}")
    return chosen
