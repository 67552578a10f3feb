"""The bilinear AMP layer Z = A B. Two of them are the paper's Algorithms 1 and 2."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rismp_torch.numerics.products import product
from rismp_torch.numerics.tensors import abs2, column_power, damp, positive, row_power
from rismp_torch.priors import Belief, Message


@dataclass(frozen=True)
class BilinearMemory:
    """A layer's damped quantities.

    Attributes:
        s, v_s: the scaled residual s̃ and its variance, (B, I, L).
        v_bar, v: V̄ and V, (B, I, L).
        a, b: damped copies of the factors' means, (B, I, J) and (B, J, L).
    """

    s: Tensor
    v_s: Tensor
    v_bar: Tensor
    v: Tensor
    a: Tensor
    b: Tensor


@dataclass(frozen=True)
class Prediction:
    """What the factors say of Z before damping: Z̄, V̄ and V, each (B, I, L)."""

    mean: Tensor
    v_bar: Tensor
    v: Tensor


def _cavity(prediction: Prediction, memory: BilinearMemory, damping: Tensor | float) -> tuple[Belief, Tensor]:
    """Return `BilinearLayer.cavity` and the damped V̄, which is V itself where A is exact."""
    v_bar = damp(memory.v_bar, prediction.v_bar, damping)
    exact = memory.v is memory.v_bar and prediction.v is prediction.v_bar
    v = v_bar if exact else damp(memory.v, prediction.v, damping)
    return Belief(torch.addcmul(prediction.mean, memory.s, v_bar, value=-1), v), v_bar


class BilinearLayer(nn.Module):
    """Messages through Z = A B, for A (B, I, J) and B (B, J, L)."""

    def _weighted_sums(self, mean: Tensor, var: Tensor, transposed: bool = False) -> Tensor:
        """Return |``mean``|² ``var``, or with the first factor ``transposed``."""
        return (abs2(mean).mT if transposed else abs2(mean)) @ var

    def forward(self, a: Belief, b: Belief, exact_rows: int = 0) -> Prediction:
        """Algorithm 2, lines 5 to 7 and 13 to 15. The first ``exact_rows`` of A have no variance to propagate."""
        from_b = self._weighted_sums(a.mean, b.var)
        if exact_rows >= a.mean.shape[1]:
            return Prediction(product(a.mean, b.mean), from_b, from_b)
        a_var = a.var[:, exact_rows:]
        from_b[:, exact_rows:] += a_var @ abs2(b.mean)
        v = from_b.clone()
        v[:, exact_rows:] += a_var @ b.var
        return Prediction(product(a.mean, b.mean), from_b, v)

    def start(self, a: Belief, b: Belief, prediction: Prediction) -> BilinearMemory:
        """Return the memory before any message has come back."""
        zeros = torch.zeros_like(prediction.mean), torch.zeros_like(prediction.v)
        return BilinearMemory(*zeros, prediction.v_bar, prediction.v, a.mean, b.mean)

    def cavity(self, prediction: Prediction, memory: BilinearMemory, damping: Tensor | float) -> Belief:
        """Algorithm 2, lines 8 and 16: the Onsager-corrected Z, and V, as a prior for the layer above."""
        return _cavity(prediction, memory, damping)[0]

    def backward_step(
        self,
        a: Belief,
        b: Belief,
        prediction: Prediction,
        above: Message,
        memory: BilinearMemory,
        damping: Tensor | float,
    ) -> BilinearMemory:
        """Algorithm 1, lines 2 to 5 and 10 to 13: take in the message ``above`` about Z, and damp."""
        cavity, v_bar = _cavity(prediction, memory, damping)
        shrink = (above.precision * cavity.var).add_(1).reciprocal_()
        s = torch.addcmul(above.weighted_mean, cavity.mean, above.precision, value=-1).mul_(shrink)
        return BilinearMemory(
            damp(memory.s, s, damping),
            damp(memory.v_s, shrink * above.precision, damping),
            v_bar,
            cavity.var,
            damp(memory.a, a.mean, damping),
            damp(memory.b, b.mean, damping),
        )

    def to_left(self, memory: BilinearMemory, b: Belief, first_row: int = 0) -> Message:
        """Algorithm 1, lines 8, 9, 16 and 17: the message to A's rows from ``first_row`` on."""
        s, v_s = memory.s[:, first_row:], memory.v_s[:, first_row:]
        precision = v_s @ abs2(memory.b).mT
        own = (precision - v_s @ b.var.mT).clamp_min_(0)
        return Message(precision, (product(s, memory.b.mH)).addcmul_(memory.a[:, first_row:], own))

    def to_right(self, memory: BilinearMemory, a: Belief, first_column: int = 0, exact_rows: int = 0) -> Message:
        """Algorithm 1, lines 6, 7, 14 and 15: the message to B's columns from ``first_column`` on."""
        s, v_s = memory.s[..., first_column:], memory.v_s[..., first_column:]
        precision = self._weighted_sums(memory.a, v_s, transposed=True)
        own = precision
        if exact_rows < s.shape[1]:
            own = (precision - a.var[:, exact_rows:].mT @ v_s[:, exact_rows:]).clamp_min_(0)
        return Message(precision, (product(memory.a.mH, s)).addcmul_(memory.b[..., first_column:], own))


class SeparableLayer(BilinearLayer):
    """`BilinearLayer` with the variances that pass through A taken as a column times a row.

    Each is a sum over a whole row or column of A, so little is lost, and they then need no matrix product.
    """

    def _weighted_sums(self, mean: Tensor, var: Tensor, transposed: bool = False) -> Tensor:
        rows = row_power(mean)
        if not transposed:
            return rows @ var.sum(1, keepdim=True)
        columns = column_power(mean).mT
        return (columns / positive(columns.mean(1, keepdim=True))) @ (rows.mT @ var)


def combine(prior: Belief, message: Message) -> Belief:
    """Algorithm 2, lines 9 and 10: multiply a Gaussian belief by a message."""
    shrink = (1 + prior.var * message.precision).reciprocal()
    return Belief(torch.addcmul(prior.mean, message.weighted_mean, prior.var) * shrink, prior.var * shrink)
