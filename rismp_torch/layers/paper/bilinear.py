"""The bilinear AMP layer Z = A B. Two of them are the paper's Algorithms 1 and 2."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rismp_torch.numerics.products import accumulate, product
from rismp_torch.numerics.tensors import abs2, damp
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
    """The forward estimate of Z: Z̄, V̄ and V, each (B, I, L). ``corrected`` is Z̄ less its Onsager term, if known."""

    mean: Tensor
    v_bar: Tensor
    v: Tensor
    corrected: Tensor | None = None


class BilinearLayer(nn.Module):
    """Messages through Z = A B, for A (B, I, J) and B (B, J, L)."""

    def forward(self, a: Belief, b: Belief, exact_rows: int = 0, exact_columns: int = 0) -> Prediction:
        """Algorithm 2, lines 5 to 7 and 13 to 15. A's first ``exact_rows`` and B's ``exact_columns`` have no error."""
        mean = product(a.mean, b.mean)
        b_var = b.var[..., exact_columns:]
        v_bar = abs2(a.mean) @ b_var
        v_bar = pad(v_bar, (exact_columns, 0)) if exact_columns else v_bar
        if exact_rows >= a.mean.shape[1]:
            return Prediction(mean, v_bar, v_bar)
        a_var = a.var[:, exact_rows:]
        v_bar[:, exact_rows:].baddbmm_(a_var, abs2(b.mean))
        v = v_bar.clone()
        v[:, exact_rows:, exact_columns:].baddbmm_(a_var, b_var)
        return Prediction(mean, v_bar, v)

    def start(self, a: Belief, b: Belief, prediction: Prediction) -> BilinearMemory:
        """Return the memory before any message has come back."""
        zeros = torch.zeros_like(prediction.mean), torch.zeros_like(prediction.v)
        return BilinearMemory(*zeros, prediction.v_bar, prediction.v, a.mean, b.mean)

    def corrected(self, prediction: Prediction, memory: BilinearMemory, damping: Tensor | float) -> Prediction:
        """Algorithm 2, lines 8 and 16: damp V̄ and V, and take the Onsager term out of Z̄, unless that has been done."""
        if prediction.corrected is not None:
            return prediction
        v_bar = damp(memory.v_bar, prediction.v_bar, damping)
        a_is_exact = memory.v is memory.v_bar and prediction.v is prediction.v_bar
        v = v_bar if a_is_exact else damp(memory.v, prediction.v, damping)
        return Prediction(prediction.mean, v_bar, v, torch.addcmul(prediction.mean, memory.s, v_bar, value=-1))

    def cavity(self, prediction: Prediction, memory: BilinearMemory, damping: Tensor | float) -> Belief:
        """Return the `corrected` Z, and V, as a prior for the layer above."""
        prediction = self.corrected(prediction, memory, damping)
        assert prediction.corrected is not None
        return Belief(prediction.corrected, prediction.v)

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
        prediction = self.corrected(prediction, memory, damping)
        cavity = self.cavity(prediction, memory, damping)
        shrink = torch.addcmul(cavity.var.new_ones(()), above.precision, cavity.var).reciprocal_()
        s = torch.addcmul(above.weighted_mean, cavity.mean, above.precision, value=-1).mul_(shrink)
        return BilinearMemory(
            damp(memory.s, s, damping),
            damp(memory.v_s, shrink * above.precision, damping),
            prediction.v_bar,
            prediction.v,
            damp(memory.a, a.mean, damping),
            damp(memory.b, b.mean, damping),
        )

    def to_left(self, memory: BilinearMemory, b: Belief, first_row: int = 0, exact_columns: int = 0) -> Message:
        """Algorithm 1, lines 8, 9, 16 and 17: the message to A's rows from ``first_row`` on."""
        s, v_s = memory.s[:, first_row:], memory.v_s[:, first_row:]
        precision = v_s @ abs2(memory.b).mT
        own = precision.baddbmm(v_s[..., exact_columns:], b.var[..., exact_columns:].mT, alpha=-1).clamp_min_(0)
        return Message(precision, accumulate(memory.a[:, first_row:] * own, s, memory.b.mH, rough=True))

    def to_right(self, memory: BilinearMemory, a: Belief, first_column: int = 0, exact_rows: int = 0) -> Message:
        """Algorithm 1, lines 6, 7, 14 and 15: the message to B's columns from ``first_column`` on."""
        s, v_s = memory.s[..., first_column:], memory.v_s[..., first_column:]
        precision = abs2(memory.a).mT @ v_s
        own = precision
        if exact_rows < s.shape[1]:
            own = precision.baddbmm(a.var[:, exact_rows:].mT, v_s[:, exact_rows:], alpha=-1).clamp_min_(0)
        return Message(precision, accumulate(memory.b[..., first_column:] * own, memory.a.mH, s, rough=True))


class BackwardPass(nn.Module):
    """Algorithm 1 for one `BilinearLayer`: from a message about Z = A B to the messages about A and B."""

    def forward(
        self,
        layer: BilinearLayer,
        a: Belief,
        b: Belief,
        prediction: Prediction,
        above: Message,
        memory: BilinearMemory,
        damping: Tensor | float,
        exact_rows: int = 0,
        exact_columns: int = 0,
    ) -> tuple[BilinearMemory, Message, Message]:
        """Take in the message ``above`` about Z (B, I, L), of which ``layer`` has made this ``prediction``.

        Returns:
            The layer's new memory; the message to A's rows after its ``exact_rows``, (B, I − exact_rows, J); and the
            message to B's columns after its ``exact_columns``, (B, J, L − exact_columns).
        """
        memory = layer.backward_step(a, b, prediction, above, memory, damping)
        to_b = layer.to_right(memory, a, exact_columns, exact_rows)
        return memory, layer.to_left(memory, b, exact_rows, exact_columns), to_b
