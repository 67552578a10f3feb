"""A moving user's hop, as parts that each turn at a Doppler shift of their own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rismp_torch.numerics.waves import turn

_HEADINGS = 64  # This many angles give Clarke's Bessel correlation for lags up to 18 cycles; a frame has at most 16.


@dataclass(frozen=True)
class Fading:
    """``parts`` (L, rows, M), and their ``shifts`` (L, M) as shares of the largest."""

    parts: Tensor
    shifts: Tensor

    @classmethod
    def of_paths(cls, parts: Tensor, rng: np.random.Generator) -> "Fading":
        """Return paths that each leave their user at a random angle to its heading."""
        return cls(parts, torch.from_numpy(np.cos(rng.uniform(0, math.tau, parts.shape[::2]))))

    @classmethod
    def scattered(cls, draw: Callable[[], Tensor], rng: np.random.Generator) -> "Fading":
        """Return Clarke's model: an independent ``draw`` (rows, M) from each of many evenly spread angles."""
        parts = torch.stack([draw() for _ in range(_HEADINGS)]) / _HEADINGS**0.5
        angles = (np.arange(_HEADINGS)[:, None] + rng.uniform(0.25, 0.75, parts.shape[2])) * (math.pi / _HEADINGS)
        return cls(parts, torch.from_numpy(np.cos(angles)))

    def __add__(self, other: "Fading") -> "Fading":
        return Fading(torch.cat([self.parts, other.parts]), torch.cat([self.shifts, other.shifts]))

    def at(self, cycles: Tensor) -> Tensor:
        """Return the hop (T, rows, M) after so many ``cycles`` (T,) of the largest shift."""
        return torch.einsum("lrm,tlm->trm", self.parts, turn(math.tau * cycles[:, None, None] * self.shifts))


Fadings = tuple[Fading, Fading | None]
"""The fading of Hb, and that of any direct path."""
