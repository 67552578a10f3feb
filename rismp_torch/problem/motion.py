"""Users that move: each one's hops as weights on a few functions of time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics import clarke
from rismp_torch.problem.inputs import as_tensor

Doppler = tuple[float, ...] | str | None
"""Each user's largest shift in cycles a slot, ``auto``, or None for users that are not said to move."""


def check_doppler(given: Any, users: int, slots: int) -> Doppler:
    """Return ``Statistics.doppler`` for each user."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return given
    values = None if isinstance(given, str) else as_tensor("statistics.doppler", given).flatten()
    if values is None or values.is_complex() or len(values) not in (1, users) or (values < 0).any():
        raise InputError(f"statistics.doppler must be 'auto', or 1 or {users} numbers from 0 up, not {given!r:.60}")
    if (cycles := float(values.max()) * slots) > clarke.MOST_CYCLES:
        raise InputError(
            f"doppler is in cycles a slot, so this frame would hold {cycles:.3g} cycles; at most {clarke.MOST_CYCLES} "
            f"can be followed. If it is in Hz, multiply it by a slot's duration in seconds; if not, shorten the frame"
        )
    return tuple(values.expand(users).tolist())


@dataclass(frozen=True)
class Motion:
    """Each user's column of Hb, and below it of any direct path, on Q of `clarke.basis`'s functions.

    Attributes:
        doppler: (..., 1, M), in double precision.
        weights: (..., D, M, Q).
        errors: the covariance of the errors of the cascade's Q weights, (..., N, M, Q, Q).
        power: the mean power of an entry of each user's cascade, (..., 1, M).
    """

    doppler: Tensor
    weights: Tensor
    errors: Tensor
    power: Tensor

    def at(self, slot: float, slots: int) -> tuple[Tensor, Tensor]:
        """Return the columns (..., D, M) at a ``slot`` of a frame of ``slots``, and the cascade's error (..., N, M)."""
        functions = clarke.basis(self.doppler.cpu().numpy(), slots, np.array([slot]), self.weights.shape[-1])
        now = torch.from_numpy(functions[..., 0, :]).to(self.errors)
        unforeseen = self.power * (1 - now.square().sum(-1)).clamp_min(0)
        error = (self.errors * (now[..., None] * now[..., None, :])).sum((-2, -1)).clamp_min(0)
        return (self.weights * now).sum(-1), error + unforeseen

    def scaled(self, elements: int, h_b: Tensor, h_d: Tensor) -> "Motion":
        """Scale the weights of Hb by ``h_b``, and those of the direct path by ``h_d``; each (B, 1, M or 1)."""
        reflected, direct = self.weights.tensor_split([elements], 1)
        return replace(self, weights=torch.cat([reflected * h_b[..., None], direct * h_d[..., None]], 1))
