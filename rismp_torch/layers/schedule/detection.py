"""Symbol detection for the likelihood exp(2 Re xᴴ b − xᴴ J x) of each slot, in a batch of blocks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rismp_torch.layers.vamp.exchange import Variable, exchange
from rismp_torch.layers.vamp.linear import column_step
from rismp_torch.numerics.tensors import as_real, frame_mean
from rismp_torch.priors import Belief, Constellation, Message, Prior

_MAX_EXACT_BITS = 8
_EP_ROUNDS, _EP_DAMPING, _SURE = 7, 0.5, 1e-4


@dataclass(frozen=True)
class Detection:
    """What is known of the symbols (blocks, M, slots).

    Attributes:
        belief, message: each symbol's posterior and likelihood.
        gram: E[X Xᴴ] over the counted slots, the covariance included, (blocks, M, M).
        freedom: the share of the symbols that was fitted to the noise, (blocks, 1, 1).
    """

    belief: Belief
    message: Message
    gram: Tensor
    freedom: Tensor


def is_enumerable(prior: Prior, users: int) -> bool:
    """Tell whether `Detector` sums over all hypotheses."""
    return isinstance(prior, Constellation) and prior.axis_bits == 1 and prior.axes * users <= _MAX_EXACT_BITS


class Detector(nn.Module):
    """Sums over all hypotheses where a slot holds at most 8 BPSK or QPSK bits, or else runs ``rounds`` of EP."""

    def __init__(self, rounds: int = _EP_ROUNDS) -> None:
        super().__init__()
        self.rounds = rounds

    def forward(self, gram: Tensor, matched: Tensor, prior: Prior, counted: Tensor) -> Detection:
        """``gram`` J is (blocks, M, M), ``matched`` b (blocks, M, slots), the mask ``counted`` (blocks, 1, slots)."""
        if isinstance(prior, Constellation) and is_enumerable(prior, gram.shape[-1]):
            return self._exact(gram, matched, prior, counted)
        step = column_step(prior, gram, matched, counted=counted)
        start = Variable.start(Belief(torch.zeros_like(matched), torch.ones_like(matched.real)), step.axis)
        found, covariance = exchange(step, prior, start, self.rounds, _EP_DAMPING)
        # Damping leaves an error that shows at a high SNR, so slots with confident symbols end undamped.
        sure = found.belief.var.amax(-2, keepdim=True) < _SURE
        found, covariance = exchange(
            step, prior, found, 2, torch.where(sure, 1, torch.full_like(found.cavity.precision, _EP_DAMPING))
        )
        # The linear step's mean is the one that goes with its covariance.
        belief = Belief(found.mean, found.belief.var)
        return Detection(belief, found.message, (found.mean * counted) @ found.mean.mH + covariance, found.freedom)

    def _exact(self, gram: Tensor, matched: Tensor, prior: Constellation, counted: Tensor) -> Detection:
        users = gram.shape[-1]
        points = prior.points(gram)
        digits = len(points) ** torch.arange(users, device=gram.device)[:, None]
        hypotheses = points[torch.arange(len(points) ** users, device=gram.device) // digits % len(points)]
        scale = 1.0 if gram.is_complex() else 0.5
        in_bits = scale / math.log(2)
        pairs = (hypotheses[:, None] * hypotheses.conj()).flatten(0, 1).T.contiguous()
        # Both terms are real parts of products, so each is one real product.
        energy = as_real(gram).flatten(1) @ as_real(pairs).flatten(1).T
        fit = (
            as_real(matched.mT.contiguous()).flatten(2) @ as_real(2 * in_bits * hypotheses.T.contiguous()).flatten(1).T
        )
        # Each hypothesis's odds against the best. A floor keeps them from being subnormal, which is slow.
        fit = fit.sub_(energy[:, None], alpha=in_bits)
        odds = (
            fit.sub_(fit.detach().amax(-1, keepdim=True))
            .clamp_min_(math.log2(torch.finfo(fit.dtype).tiny) + 16)
            .exp2_()
        )
        # Each bit's two probabilities are summed apart, so that LLRs stay exact when one of them is tiny.
        ones = prior.bits(hypotheses).movedim(1, 0).flatten(1).to(odds.dtype)
        of_zero, of_one = (odds @ torch.cat([1 - ones, ones], 1)).chunk(2, -1)
        llr = of_zero.log() - of_one.log()
        weights = counted / (of_zero + of_one)[:, None, :, 0]
        axes = llr.unflatten(-1, (users, prior.axes)).transpose(1, 2) * (prior.axes**0.5 / (4 * scale))
        observed = torch.complex(axes[..., 0], axes[..., 1]) if prior.axes == 2 else axes[..., 0].to(gram.dtype)
        message = Message(torch.ones_like(counted), observed)

        belief = prior(message)
        second_moment = ((weights @ odds)[:, 0].to(pairs) @ pairs).view_as(gram)
        covariance = second_moment - (belief.mean * counted) @ belief.mean.mH
        fitted = frame_mean((gram.conj() * covariance).real) * users / counted.sum(-1, keepdim=True).clamp_min(1)
        return Detection(belief, message, second_moment, fitted.clamp(0, 1))
