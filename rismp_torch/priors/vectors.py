"""Priors that couple the entries of a vector: a column of Hr, or a row of Hb."""

from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.numerics.batches import map_frames
from rismp_torch.priors.base import Belief, Message, Prior

AnyPrior = TypeVar("AnyPrior", bound=Prior | None)
_KNOWN_PRECISION = 1e4  # Of a known entry, at unit power: 40 dB, beyond which no model of a vector holds.


class VectorPrior(Prior):
    """The joint prior of each element's whole vector, at unit power an entry. A subclass writes `denoise`.

    Hr's columns and Hb's rows both arrive along the last axis, and the known rows as entries with a precision of 1e4.
    It may keep a warm start in buffers: `start` makes them, and `denoise` assigns new tensors to them. Receivers call
    a copy in each iteration, so undoing a step also restores the warm start.
    """

    known: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.dim = -1
        self.length = 0
        self.register_buffer("known", None)

    def start(self, like: Tensor) -> None:
        """Make any buffers for vectors shaped ``like`` (B, N, length). Each has three or more axes, and B first."""

    def denoise(self, message: Message) -> Belief:
        """Return the posterior of each entry, for a ``message`` whose two parts are both (B, N, length)."""
        raise NotImplementedError

    def forward(self, message: Message) -> Belief:
        weighted = message.weighted_mean.movedim(self.dim, -1)
        precision = message.precision.expand(message.weighted_mean.shape).movedim(self.dim, -1)
        first = 0 if self.known is None else self.known.shape[-1]
        count = weighted.shape[-1]
        if self.known is not None:
            weighted = torch.cat([self.known * _KNOWN_PRECISION, weighted], -1)
            precision = pad(precision, (first, 0), value=_KNOWN_PRECISION)
        if not self.length:
            self.length = weighted.shape[-1]
            self.start(weighted)
        if missing := self.length - first - count:
            precision, weighted = pad(precision, (0, missing)), pad(weighted, (0, missing))
        belief = self.denoise(Message(precision, weighted))
        return Belief(*(part.narrow(-1, first, count).movedim(-1, self.dim) for part in (belief.mean, belief.var)))


def _vector_priors(prior: Prior | None) -> Iterator[VectorPrior]:
    return (module for module in (() if prior is None else prior.modules()) if isinstance(module, VectorPrior))


def couples_entries(prior: Prior | None) -> bool:
    """Tell whether ``prior`` is a `VectorPrior`, or wraps one."""
    return any(True for _ in _vector_priors(prior))


def working_copy(prior: AnyPrior) -> AnyPrior:
    """Return a copy of ``prior`` whose warm start can be updated without changing the original. No tensor is copied."""
    return map_frames(lambda tensor: tensor, prior) if couples_entries(prior) else prior


def placed(prior: AnyPrior, hop: Tensor, dim: int, known: Tensor | None = None) -> AnyPrior:
    """Return ``prior`` for the vectors along ``dim`` of a matrix shaped like ``hop``, which begins with ``known``.

    Messages then cover the entries after the known ones: all of them, or only the first few.
    """
    prior = working_copy(prior)
    for vector_prior in _vector_priors(prior):
        vector_prior.dim = dim
        vector_prior.length = hop.shape[dim]
        vector_prior.known = None if known is None else known.movedim(dim, -1)
        vector_prior.start(hop.movedim(dim, -1))
    return prior
