"""The output layer Y = A B + W for a known A, with a rank-one approximation of the variances.

Each variance is a sum over a whole row or column of A, so a column times a row fits them well. They then need no matrix
product, and none is stored for each entry of Y.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rismp_torch.numerics.products import accumulate
from rismp_torch.numerics.tensors import damp, frame_mean, positive, row_and_column_power, row_power
from rismp_torch.priors import Belief, Message


@dataclass(frozen=True)
class OutputMemory:
    """The layer's damped quantities.

    Attributes:
        s: the scaled residual s̃, (B, I, L).
        v_s: its variance summed over the rows, both unweighted and weighted by each row's power in A, (B, 2, L).
        spread: B's variances summed over its rows, (B, 1, L). V̄ is that times the power of A's rows.
        b: a damped copy of B's mean, (B, J, L). A has no such copy, since the caller damps it.
    """

    s: Tensor
    v_s: Tensor
    spread: Tensor
    b: Tensor


class OutputLayer(nn.Module):
    """`BilinearLayer`'s messages from Y (B, I, L) to B (B, J, L), for A (B, I, J)."""

    def start(self, a: Tensor, b: Belief) -> OutputMemory:
        """Return the memory before any message has come back."""
        spread = b.var.sum(1, keepdim=True)
        return OutputMemory(a.new_zeros(*a.shape[:2], spread.shape[2]), 0 * spread.repeat(1, 2, 1), spread, b.mean)

    def cavity(self, mean: Tensor, a: Tensor, memory: OutputMemory) -> Belief:
        """Return the product's ``mean`` without the Onsager term, and V̄."""
        v_bar = row_power(a) * memory.spread
        return Belief(torch.addcmul(mean, memory.s, v_bar, value=-1), v_bar)

    def forward(
        self, residual: Tensor, noise: Tensor, a: Tensor, b: Belief, memory: OutputMemory, damping: Tensor
    ) -> tuple[OutputMemory, Message]:
        """Take in the ``residual`` Y − A B under ``noise`` (B, I, 1 or L). Return the memory, and the message to B."""
        mean = damp(memory.b, b.mean, damping)
        rows, columns = row_and_column_power(a)
        spread = damp(memory.spread, b.var.sum(1, keepdim=True), damping)
        gain = torch.addcmul(noise / damping, rows / damping, spread).reciprocal_()
        # One update applies both the Onsager term and the damping: s̃ += gain × (residual − noise × s̃).
        s = torch.addcmul(memory.s, torch.addcmul(residual, memory.s, noise, value=-1), gain)
        v_s = (1 - damping) * memory.v_s + torch.cat([torch.ones_like(rows), rows], 2).mT @ gain
        precision = columns.mT / positive(frame_mean(columns)) * v_s[:, 1:]
        return OutputMemory(s, v_s, spread, mean), Message(precision, accumulate(mean * precision, a.mH, s, rough=True))
