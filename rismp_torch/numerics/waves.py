"""Plane waves over evenly spaced arrays.

A shape is (count,) or (rows, columns), with the last axis fastest. A wave's ``angles`` are its phase steps from one
element to the next along each axis, in radians, and its phase is 0 at the centre of the array.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]


@functools.lru_cache(64)
def _grid(shape: Shape, as_angles: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a grid's points (points, axes): centred on 0, or ``as_angles`` in [0, 2π). Cached, so never modify it."""
    index = np.indices(shape, dtype=float).reshape(len(shape), math.prod(shape)).T
    points = index * (math.tau / np.array(shape)) if as_angles else index - (np.array(shape) - 1) / 2
    with torch.inference_mode(False):
        return torch.from_numpy(points.copy()).to(device, dtype, non_blocking=True)


def places(shape: Shape, like: Tensor) -> Tensor:
    """Return each element's place along each axis, (elements, axes)."""
    return _grid(tuple(shape), False, like.dtype.to_real(), like.device)


def offsets(size: int, like: Tensor) -> Tensor:
    """Return the places (``size``,) along one axis, counted from its centre."""
    return places((size,), like)[:, 0]


def turn(phase: Tensor) -> Tensor:
    """Return exp(j ``phase``)."""
    return torch.complex(phase.cos(), phase.sin())


def wrap(angles: Tensor) -> Tensor:
    """Return ``angles`` in [−π, π)."""
    return (angles + math.pi) % math.tau - math.pi


def waves(angles: Tensor, shape: Shape) -> Tensor:
    """Return the responses (..., elements), of modulus 1, for ``angles`` (..., axes)."""
    if not shape:
        return angles.new_ones(*angles.shape[:-1], 1, dtype=angles.dtype.to_complex())
    result, *others = (turn(angles[..., axis, None] * offsets(size, angles)) for axis, size in enumerate(shape))
    for other in others:
        result = (result[..., None] * other[..., None, :]).flatten(-2)
    return result


def scan_shape(shape: Shape, oversampling: int = 2) -> Shape:
    """Return the shape of the grid that `scan` looks at."""
    return tuple(size * oversampling if size > 1 else 1 for size in shape)


def scan_angles(shape: Shape, like: Tensor, oversampling: int = 2) -> Tensor:
    """Return the angles (points, axes) of that grid, in [0, 2π)."""
    return _grid(scan_shape(shape, oversampling), True, like.dtype.to_real(), like.device)


def scan(values: Tensor, shape: Shape, oversampling: int = 2) -> Tensor:
    """Correlate (..., elements) with the wave at each of `scan_angles`, up to a phase: (..., points)."""
    if not shape:
        return values
    axes = tuple(range(-len(shape), 0))
    return torch.fft.fftn(values.unflatten(-1, shape), scan_shape(shape, oversampling), axes).flatten(-len(shape))
