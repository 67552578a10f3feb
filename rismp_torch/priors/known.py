"""Priors for matrices of which a part is known, exactly or with an error."""

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.priors.base import Belief, Message, Prior


class KnownEntries(Prior):
    """The first rows (``dim=-2``) or columns (``dim=-1``) are ``values``; the rest follow ``prior``.

    Messages cover the rest only, so no work goes into what is known. The belief covers the whole matrix.
    """

    values: Tensor

    def __init__(self, prior: Prior, values: Tensor, dim: int) -> None:
        super().__init__()
        self.prior = prior
        self.dim = dim
        self.register_buffer("values", values)

    def complete(self, rest: Belief) -> Belief:
        """Put the known entries, with variance 0, in front of a belief about the rest."""
        no_error = rest.var.new_zeros(()).expand(self.values.shape)
        return Belief(torch.cat([self.values, rest.mean], self.dim), torch.cat([no_error, rest.var], self.dim))

    def forward(self, message: Message) -> Belief:
        return self.complete(self.prior(message))

    def learn(self, message: Message) -> "KnownEntries":
        learned = self.prior.learn(message)
        return self if learned is self.prior else KnownEntries(learned, self.values, self.dim)


class SideInformation(Prior):
    """``prior``, together with an independent noisy observation ``side`` of the entries.

    As the ``signal``, ``side`` covers the data slots in time order, (1 or B, M, T − Tp), at unit power.
    """

    precision: Tensor
    weighted_mean: Tensor

    def __init__(self, prior: Prior, side: Message) -> None:
        super().__init__()
        self.prior = prior
        for name, values in vars(side).items():
            self.register_buffer(name, values.view(*[1] * (3 - values.ndim), *values.shape))

    def _combine(self, message: Message) -> Message:
        ours = self.weighted_mean.shape[1:]
        entries = message.weighted_mean.shape[1:]
        if any(size not in (1, whole) for size, whole in zip(ours, entries, strict=True)):
            raise InputError(
                f"SideInformation covers {tuple(ours)} entries of a frame, but {tuple(entries)} are to be estimated"
            )
        return Message(message.precision + self.precision, message.weighted_mean + self.weighted_mean)

    def forward(self, message: Message) -> Belief:
        return self.prior(self._combine(message))

    def llr(self, message: Message) -> Tensor | None:
        return self.prior.llr(self._combine(message))

    def learn(self, message: Message) -> "SideInformation":
        return SideInformation(self.prior.learn(self._combine(message)), Message(self.precision, self.weighted_mean))
