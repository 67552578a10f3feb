"""Plane waves over evenly spaced arrays.

A shape is (count,) or (rows, columns), with the last axis fastest. A wave's ``angles`` are its phase steps from one
element to the next along each axis, in radians, and its phase is 0 at the centre of the array.
"""

import math

import torch
from torch import Tensor

Shape = tuple[int, ...]


def offsets(size: int, like: Tensor) -> Tensor:
    """Return the places (``size``,) along one axis, counted from its centre."""
    return torch.arange(size, dtype=like.real.dtype, device=like.device) - (size - 1) / 2


def _all_pairs(axes: list[Tensor], like: Tensor) -> Tensor:
    if not axes:
        return like.real.new_zeros(1, 0)
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)


def places(shape: Shape, like: Tensor) -> Tensor:
    """Return each element's place along each axis, (elements, axes)."""
    return _all_pairs([offsets(size, like) for size in shape], like)


def turn(phase: Tensor) -> Tensor:
    """Return exp(j ``phase``)."""
    return torch.complex(phase.cos(), phase.sin())


def wrap(angles: Tensor) -> Tensor:
    """Return ``angles`` in [−π, π)."""
    return (angles + math.pi) % math.tau - math.pi


def waves(angles: Tensor, shape: Shape) -> Tensor:
    """Return the responses (..., elements), of modulus 1, for ``angles`` (..., axes)."""
    if not shape:
        return turn(angles.new_zeros(*angles.shape[:-1], 1))
    result, *others = (turn(angles[..., axis, None] * offsets(size, angles)) for axis, size in enumerate(shape))
    for other in others:
        result = (result[..., None] * other[..., None, :]).flatten(-2)
    return result


def scan_shape(shape: Shape, oversampling: int = 2) -> Shape:
    """Return the shape of the grid that `scan` looks at."""
    return tuple(size * oversampling if size > 1 else 1 for size in shape)


def scan_angles(shape: Shape, like: Tensor, oversampling: int = 2) -> Tensor:
    """Return the angles (points, axes) of that grid, in [0, 2π)."""
    sizes = scan_shape(shape, oversampling)
    return _all_pairs([(offsets(size, like) + (size - 1) / 2) * (math.tau / size) for size in sizes], like)


def scan(values: Tensor, shape: Shape, oversampling: int = 2) -> Tensor:
    """Correlate (..., elements) with the wave at each of `scan_angles`, up to a phase: (..., points)."""
    if not shape:
        return values
    axes = tuple(range(-len(shape), 0))
    return torch.fft.fftn(values.unflatten(-1, shape), scan_shape(shape, oversampling), axes).flatten(-len(shape))
