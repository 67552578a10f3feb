"""The prior of symbols whose bits have a priori LLRs from a channel decoder."""

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import abs2
from rismp_torch.priors.base import Belief, Message, Prior
from rismp_torch.priors.constellation import Constellation


class InformedBits(Prior):
    """A ``constellation`` whose bits have the a priori LLRs ``bit_llr``, (B, M, T − Tp, bits per symbol)."""

    bit_llr: Tensor

    def __init__(self, constellation: Constellation, bit_llr: Tensor) -> None:
        super().__init__()
        self.constellation = constellation
        self.register_buffer("bit_llr", bit_llr)

    def _log_posterior(self, message: Message) -> tuple[Tensor, Tensor, Tensor]:
        """Return each point's log-posterior (B, M, slots, points), the points, and their bits (points, bits)."""
        points = self.constellation.points(message.weighted_mean)
        ones = self.constellation.bits(points)
        fit = 2 * (message.weighted_mean[..., None] * points.conj()).real - message.precision[..., None] * abs2(points)
        return message.log_scale * fit - self.bit_llr @ ones.T.to(self.bit_llr), points, ones

    def forward(self, message: Message) -> Belief:
        log_posterior, points, _ = self._log_posterior(message)
        probability = log_posterior.softmax(-1)
        mean = (probability * points).sum(-1)
        return Belief(mean, (probability * abs2(points - mean[..., None])).sum(-1))

    def llr(self, message: Message) -> Tensor:
        """Return the extrinsic LLRs: each uses the a priori ones of the symbol's other bits, but not its own."""
        log_posterior, _, ones = self._log_posterior(message)
        ratios = [
            log_posterior.masked_fill(is_one, -torch.inf).logsumexp(-1)
            - log_posterior.masked_fill(~is_one, -torch.inf).logsumexp(-1)
            for is_one in ones.T
        ]
        return torch.stack(ratios, -1) - self.bit_llr

    def as_observation(self, is_complex: bool) -> Tensor:
        """For BPSK or QPSK, return the weighted mean (B, M, slots) of a `Message` that is equivalent to the LLRs."""
        axes = self.bit_llr * (self.constellation.axes**0.5 / (4 if is_complex else 2))
        return torch.complex(axes[..., 0], axes[..., 1]) if self.constellation.axes == 2 else axes[..., 0]
