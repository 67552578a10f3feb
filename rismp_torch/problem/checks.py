"""Checks of single settings."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from rismp_torch.errors import InputError

RisShape = tuple[Any, ...]
"""One surface's shape, or a tuple of several shapes."""


def check_share(name: str, value: float) -> float:
    """Return ``value`` if it is a number in (0, 1]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value <= 1:
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}")
    return value


def check_count(name: str, value: int, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return value


def check_switch(name: str, value: bool) -> bool:
    """Return ``value`` if it is true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def check_shape(name: str, value: Any) -> tuple[int, ...] | None:
    """Return an array's shape, (count,) or (rows, columns), from such a sequence or from one number."""
    if value is None:
        return None
    sizes = value.tolist() if hasattr(value, "tolist") else value
    sizes = sizes if isinstance(sizes, Sequence) else [sizes]
    whole = all(
        type(size) is not bool
        and isinstance(size, int | float | np.integer | np.floating)
        and size > 0
        and size % 1 == 0
        for size in sizes
    )
    if len(sizes) not in (1, 2) or not whole:
        raise InputError(f"{name} must be (count,) for a line or (rows, columns) for a plane, not {value!r}")
    return tuple(map(int, sizes))


def check_ris_shape(name: str, value: Any) -> RisShape | None:
    """Return one surface's shape as `check_shape` does; or, for a list of shapes, a tuple with each surface's."""
    shapes = value.tolist() if hasattr(value, "tolist") else value
    is_list = isinstance(shapes, list | tuple)
    if not is_list or not shapes or not all(isinstance(shape, list | tuple) for shape in shapes):
        return check_shape(name, value)
    checked = tuple(check_shape(name, shape) for shape in shapes)
    return checked if len(checked) > 1 else checked[0]


def surface_shapes(shape: RisShape | None) -> tuple[tuple[int, ...], ...]:
    """Return the shape of each surface in a checked ``ris_shape``."""
    return () if not shape else shape if isinstance(shape[0], tuple) else (shape,)


def shape_size(shape: RisShape | None) -> int:
    """Return the elements, or the antennas, in a checked ``shape``."""
    return sum(map(math.prod, surface_shapes(shape)))
