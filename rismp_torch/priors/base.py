"""Gaussian messages, posterior beliefs, and the base class of all priors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import map_frames


@dataclass(frozen=True)
class Message:
    """A Gaussian likelihood of each entry, in natural parameters, so that zeros mean "no information".

    Attributes:
        precision: 1 / Σ; real, and broadcastable to ``weighted_mean``.
        weighted_mean: R / Σ, (B, rows, columns). Its dtype decides between the real and the complex model.
    """

    precision: Tensor
    weighted_mean: Tensor

    @property
    def log_scale(self) -> float:
        """The factor on a complex log-likelihood: a real entry has half the dimensions."""
        return 1.0 if self.weighted_mean.is_complex() else 0.5


@dataclass(frozen=True)
class Belief:
    """The posterior ``mean`` and ``var`` of each entry, both (B, rows, columns)."""

    mean: Tensor
    var: Tensor


class Prior(nn.Module):
    """The prior distribution of one entry. Receivers normalise the problem, so their priors have unit power.

    Parameters that can differ between frames are buffers of shape (1 or B, 1, 1, ...).
    """

    is_gaussian = False
    """True for a zero-mean Gaussian, which an LMMSE step can include exactly."""

    def forward(self, message: Message) -> Belief:
        """Return the posterior of each entry, shaped like ``message``."""
        raise NotImplementedError

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator, real: bool = False) -> Tensor:
        """Draw entries on the CPU in double precision, for a prior with one set of parameters."""
        raise NotImplementedError

    def learn(self, message: Message) -> Self:
        """Return the prior after one EM step for each frame of ``message``; itself if nothing is learned."""
        return self

    def llr(self, message: Message) -> Tensor | None:
        """Return log P(bit = 0) / P(bit = 1), shaped (..., bits per symbol); None if the entries carry no bits."""
        return None

    def for_frames(self, like: Tensor) -> Self:
        """Return a copy with one set of parameters for each frame of ``like`` (B, ...), on its device."""

        def spread(value: Tensor) -> Tensor:
            if len(value) not in (1, len(like)):
                raise InputError(
                    f"the prior {type(self).__name__} has values for {len(value)} frames, but there are {len(like)}"
                )
            dtype = like.real.dtype.to_complex() if value.is_complex() else like.real.dtype
            return value.to(like.device, dtype, non_blocking=value.is_cpu).expand(len(like), *value.shape[1:])

        return map_frames(spread, self)


def per_frame(value: float | Tensor) -> Tensor:
    """Shape a number, or one number per frame, as (1 or B, 1, 1)."""
    values = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
    return values.reshape(-1, 1, 1)


def standard_normal(shape: tuple[int, ...], rng: np.random.Generator, real: bool = False) -> Tensor:
    """Draw N(0, 1) or CN(0, 1) entries."""
    if real:
        return torch.from_numpy(rng.standard_normal(shape))
    return torch.from_numpy((rng.standard_normal((*shape, 2)) * 0.5**0.5).view(np.complex128)[..., 0])
