"""Priors for matrices of which a part is known, exactly or with an error."""

import torch
from torch import Tensor

from rismp_torch.priors.base import Belief, Message, Prior


class KnownEntries(Prior):
    """The first rows (``dim=-2``) or columns (``dim=-1``) are ``values``; the rest follow ``prior``.

    Messages cover the rest only, so no work goes into what is known. The belief covers the whole matrix.
    """

    values: Tensor

    def __init__(self, prior: Prior, values: Tensor, dim: int) -> None:
        super().__init__()
        self.prior, self.dim = prior, dim
        self.register_buffer("values", values)

    def complete(self, rest: Belief) -> Belief:
        """Put the known entries, with variance 0, in front of a belief about the rest."""
        no_error = torch.zeros_like(self.values.real)
        return Belief(torch.cat([self.values, rest.mean], self.dim), torch.cat([no_error, rest.var], self.dim))

    def forward(self, message: Message) -> Belief:
        return self.complete(self.prior(message))

    def learn(self, message: Message) -> "KnownEntries":
        return KnownEntries(self.prior.learn(message), self.values, self.dim)


class SideInformation(Prior):
    """``prior``, together with an independent noisy observation ``side`` of the entries."""

    precision: Tensor
    weighted_mean: Tensor

    def __init__(self, prior: Prior, side: Message) -> None:
        super().__init__()
        self.prior = prior
        self.register_buffer("precision", side.precision)
        self.register_buffer("weighted_mean", side.weighted_mean)

    def _combine(self, message: Message) -> Message:
        return Message(message.precision + self.precision, message.weighted_mean + self.weighted_mean)

    def forward(self, message: Message) -> Belief:
        return self.prior(self._combine(message))

    def learn(self, message: Message) -> "SideInformation":
        return SideInformation(self.prior.learn(self._combine(message)), Message(self.precision, self.weighted_mean))
