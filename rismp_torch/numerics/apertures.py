"""An evenly spaced array's response to a wave: its parameters, its derivatives, and the search for it.

A plane wave has a phase step along each axis. A *curved* (near-field) wave adds second-order phase terms, in radians
at the array's edge. These need no wavelength or spacing, and like the steps they are ambiguous between the two hops of
a RIS. A *finely* curved wave also has the third-order terms and the amplitude taper of a very near source.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rismp_torch.numerics.tensors import to_device
from rismp_torch.numerics.waves import Shape, places, scan, scan_angles, turn, waves

PLANE, CURVED, FINELY_CURVED = range(3)
# The change of a second-order term, a third-order term and a taper from which two waves can be resolved.
_LOBES = (3.0, 2.0, 1.0)
_CURVATURE_STEP = 1.5  # The search grid, in radians at the edge. Midway between two points, a peak loses a tenth.


def _exponents(shape: Shape, order: int) -> list[tuple[int, ...]]:
    """Return the powers of the axes in each term of this ``order`` that the array is long enough to show."""
    every = itertools.product(*(range(min(order, size - 1), -1, -1) for size in shape))
    return [powers for powers in every if sum(powers) == order]


@functools.lru_cache(32)
def _bends(shape: Shape, detail: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the terms (elements, terms) that multiply j in a response's exponent, and each one's kind in `_LOBES`."""
    edge = np.maximum(np.array(shape) - 1, 1) / 2
    where = (np.indices(shape).reshape(len(shape), math.prod(shape)).T - (np.array(shape) - 1) / 2) / edge
    lower = np.column_stack([np.ones(len(where)), where])
    terms, kinds = [], []
    for kind, order in enumerate((2, 3, 1)[: (0, 1, 3)[detail]]):
        for exponents in _exponents(shape, order) if shape else ():
            term = np.prod(where**exponents, 1)
            # Project out the constant and linear parts, so that a bend changes neither the gain nor the steps.
            terms.append(-1j * term if order == 1 else term - lower @ np.linalg.lstsq(lower, term, rcond=None)[0])
            kinds.append(kind)
    return np.array(terms, complex).reshape(len(terms), len(where)).T, tuple(kinds)


@dataclass(frozen=True)
class Aperture:
    """An array of this ``shape``, whose waves have this ``detail``. Their parameters beyond the steps are *bends*."""

    shape: Shape
    detail: int = PLANE

    @property
    def kinds(self) -> tuple[int, ...]:
        """For each bend, 0 for a term of second order, 1 for one of third order, and 2 for a taper."""
        return _bends(self.shape, self.detail)[1]

    @property
    def lobes(self) -> list[float]:
        """For each bend, the change from which two waves can be resolved."""
        return [_LOBES[kind] for kind in self.kinds]

    def _terms(self, like: Tensor) -> Tensor:
        return torch.from_numpy(_bends(self.shape, self.detail)[0]).to(like.device, like.dtype.to_complex(), True)

    def response(self, steps: Tensor, bends: Tensor) -> Tensor:
        """Return (..., elements) for ``steps`` (..., axes) and ``bends`` (..., bends)."""
        if not self.kinds:
            return waves(steps, self.shape)
        terms = self._terms(steps)
        return turn(steps @ places(self.shape, steps).T + bends @ terms.real.T) * (bends @ -terms.imag.T).exp()

    def slopes(self, like: Tensor) -> Tensor:
        """Return the derivatives of a response's logarithm by the steps and then the bends, (elements, parameters)."""
        steps = places(self.shape, like)
        return 1j * (torch.cat([steps, self._terms(like)], 1) if self.kinds else steps)

    def search(self, values: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
        """Correlate (..., elements) with a grid of waves, curved alike on all axes by up to ±``reach`` radians.

        Returns the correlations (..., curvatures, points), the points' steps (points, axes), and the curvatures' bends.
        """
        steps = scan_angles(self.shape, values)
        if not self.kinds:
            return scan(values, self.shape)[..., None, :], steps, steps.new_zeros(1, 0)
        squares = [int(max(powers) == 2) for powers in _exponents(self.shape, 2)]
        count = round(reach / _CURVATURE_STEP)
        levels = torch.arange(-count, count + 1, device=values.device, dtype=steps.dtype) * _CURVATURE_STEP
        bends = levels[:, None] * to_device(
            squares + [0] * (len(self.kinds) - len(squares)), values.device, steps.dtype
        )
        return scan(values[..., None, :] * self.response(0 * steps[:1], bends).conj(), self.shape), steps, bends

    def curvatures(self, bends: Tensor) -> Tensor:
        """Return the terms of second order in cycles per element squared: x², or x², x y and y²."""
        found = dict(zip(_exponents(self.shape, 2), bends.unbind(-1), strict=False))
        edges = np.array(self.shape) / 2 - 0.5
        every = _exponents((3,) * len(self.shape), 2)
        zero = bends.new_zeros(bends.shape[:-1])
        terms = [found[powers] / (math.tau * np.prod(edges**powers)) if powers in found else zero for powers in every]
        return torch.stack(terms, -1) if terms else bends[..., :0]

    def spherical(self, steps: Tensor, distance: Tensor) -> Tensor:
        """Return the exact response (..., elements) to a source ``distance`` (..., 1) wavelengths from the centre.

        The elements are half a wavelength apart, and ``steps`` (..., axes) are π times the source's direction cosines.
        """
        where = places(self.shape, steps) / 2
        excess = where.square().sum(1) - 2 * distance * (steps / math.pi) @ where.T
        length = (distance.square() + excess).clamp_min(0.25).sqrt()
        return turn(-math.tau * excess / (length + distance)) * (distance / length)
