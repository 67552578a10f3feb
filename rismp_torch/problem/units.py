"""The scales between a caller's numbers and those that a receiver works with."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Units:
    """What one normalised unit of each quantity is worth to the caller; float64, (B, 1, 1)."""

    y: Tensor
    x: Tensor
    h_b: Tensor
    h_r: Tensor

    @cached_property
    def are_extreme(self) -> bool:
        """Whether variances, which square them, would overflow or flush to zero in single precision."""
        units = torch.cat([self.y, self.x, self.h_b, self.h_r, self.y / self.x, self.h_r * self.h_b])
        return bool(units.log10().abs().max() > 14)

    @classmethod
    def of(cls, y: Tensor, x: Tensor | float = 1.0, h_r: Tensor | float = 1.0) -> "Units":
        """Return these units, each (B, 1, 1), with the one for Hb that leaves the phases as they are."""
        one = torch.ones_like(y)
        return cls(y, x * one, y / (x * h_r), h_r * one)
