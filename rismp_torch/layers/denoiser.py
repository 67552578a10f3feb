"""The layers that turn a message about an unknown matrix into a belief about it."""

import torch
from torch import nn

from rismp_torch.priors import Belief, Message, Prior


class Denoiser(nn.Module):
    """The posterior of each entry under a prior. The prior is an argument, because each frame may learn its own."""

    def forward(self, prior: Prior, message: Message) -> Belief:
        """Return the belief (B, rows, columns) that ``prior`` and ``message`` give together."""
        return prior(message)


class GaussianProduct(nn.Module):
    """The posterior of each entry under a Gaussian belief: the paper's Algorithm 2, lines 9 and 10."""

    def forward(self, prior: Belief, message: Message) -> Belief:
        """Return the product of ``prior`` and ``message``, (B, rows, columns)."""
        shrink = torch.addcmul(prior.var.new_ones(()), message.precision, prior.var).reciprocal_()
        return Belief(torch.addcmul(prior.mean, message.weighted_mean, prior.var).mul_(shrink), prior.var * shrink)
