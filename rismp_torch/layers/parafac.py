"""Variational least-squares steps for Y_p = (Hr Φ_p Hb + Hd) X_p + W_p over P blocks.

A direct path is M more columns of Hr, fed by the users without a phase: Y_p = [Hr Hd] A_p X_p with
A_p = [Φ_p Hb; g I]. N' counts both kinds of column.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rismp_torch.layers.paths.diffuse import posterior_variance
from rismp_torch.numerics.linalg import (
    add_diagonal,
    cholesky,
    conjugate_gradient,
    diagonal,
    eigh,
    smaller_gram,
    whitener,
)
from rismp_torch.numerics.products import product
from rismp_torch.numerics.tensors import abs2, frame_mean, join_blocks, positive, split_blocks
from rismp_torch.priors import Belief

_CG_STEPS = 5
_ALWAYS_DENSE = 64  # Elements, up to which N × N work is cheap.

_Inverse = tuple[Callable[[Tensor], Tensor], Tensor, Tensor]
"""An approximate inverse of Hb's curvature, the variances that it gives, and the entries fitted per user."""


@dataclass(frozen=True)
class BlockMoments:
    """All that the hops need of the symbols: Y_p X̂_pᴴ (B, P, K, M) and E[X_p X_pᴴ] (B, P, M, M)."""

    matched: Tensor
    gram: Tensor


@dataclass(frozen=True)
class Gram:
    """E[HᴴH] (B, N', N'): ``dense``, or for a large N' as ``rows``ᴴ diag(``weights``) ``rows`` + diag(``floor``).

    Attributes:
        rows, weights, floor: (B, R, N'), (B, R, 1) and (B, 1, N').
    """

    dense: Tensor | None = None
    rows: Tensor | None = None
    weights: Tensor | None = None
    floor: Tensor | None = None

    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        if self.rows is None or self.weights is None or self.floor is None:
            raise TypeError("this Gram matrix is dense")
        return self.rows, self.weights, self.floor

    def diagonal(self) -> Tensor:
        """Return (B, N')."""
        if self.dense is not None:
            return diagonal(self.dense)
        rows, weights, floor = self._factors()
        return (abs2(rows) * weights).sum(1) + floor[:, 0]

    def times(self, blocks: Tensor) -> Tensor:
        """Multiply ``blocks`` (B, P, n, L), taken as zero past their n ≤ N' rows: (B, P, N', L)."""
        count = blocks.shape[2]
        if self.dense is not None:
            return times_blocks(self.dense[..., :count], blocks)
        (rows, weights, floor), wide = self._factors(), join_blocks(blocks)
        result = product(rows.mH, weights * product(rows[..., :count], wide))
        result[:, :count] += floor.mT[:, :count] * wide
        return split_blocks(result, blocks.shape[1])

    def plus(self, rows: Tensor, var: Tensor) -> "Gram":
        """Return it with further ``rows`` (B, Kp, N'), whose entries have the variance ``var``."""
        if self.dense is not None:
            return Gram(add_diagonal(self.dense + rows.mH @ rows, var.sum(1)))
        ours, weights, floor = self._factors()
        return Gram(
            None,
            torch.cat([rows, ours], 1),
            pad(weights, (0, 0, rows.shape[1], 0), value=1.0),
            floor + var.sum(1, keepdim=True),
        )


@dataclass(frozen=True)
class SecondHop:
    """A belief about [Hr Hd] (B, K, N'), with E[HᴴH] and the entries fitted per row (B, K, 1)."""

    belief: Belief
    gram: Gram
    freedom: Tensor


def feeds(phases: Tensor, h_b: Tensor, direct_gain: float | None) -> Tensor:
    """Return A_p, (B, P, N', M), from ``phases`` (B, P, N) and ``h_b`` (B, N, M)."""
    reflected = phases[..., None] * h_b[:, None]
    if direct_gain is None:
        return reflected
    identity = direct_gain * torch.eye(h_b.shape[-1], dtype=h_b.dtype, device=h_b.device)
    return torch.cat([reflected, identity.expand(*phases.shape[:2], -1, -1)], -2)


def times_blocks(matrix: Tensor, blocks: Tensor) -> Tensor:
    """Return ``matrix`` (B, I, J) times each of ``blocks`` (B, P, J, L), without P copies of the matrix."""
    return split_blocks(product(matrix, join_blocks(blocks)), blocks.shape[1])


def matched_start(moments: BlockMoments, phases: Tensor, steps: int = 8) -> tuple[Tensor, Tensor]:
    """Return first guesses at Hr (B, K, N) and Hb (B, N, M), at unit power.

    Σ_p φ̄_pn Y_p X_pᴴ is element n's rank-one channel plus the others' interference; this is the power method on it.
    """
    like = moments.matched
    seeded = torch.Generator().manual_seed(0)
    h_b = torch.randn(phases.shape[-1], like.shape[-1], generator=seeded, device="cpu", dtype=like.dtype).to(
        like.device
    )
    h_b = h_b.expand(len(like), -1, -1)
    for _ in range(steps):
        h_r = join_blocks(like) @ join_blocks(feeds(phases, h_b, None)).mH
        h_r = h_r * positive(abs2(h_r).mean(-2, keepdim=True)).rsqrt()
        h_b = (phases.conj()[..., None] * times_blocks(h_r.mH, like)).sum(1)
        h_b = h_b * positive(abs2(h_b).mean(-1, keepdim=True)).rsqrt()
    return h_r, h_b


class SecondHopStep(nn.Module):
    """The posterior of the rows of [Hr Hd], given the feeds."""

    def forward(
        self, moments: BlockMoments, a: Tensor, a_error: Tensor, row_var: Tensor, noise_var: Tensor
    ) -> SecondHop:
        """``a`` is (B, P, N', M), ``a_error`` (B, N') the energy of its errors, ``row_var`` (B, K, 1) the prior."""
        if a.shape[2] > max(a.shape[1] * a.shape[3], _ALWAYS_DENSE):
            return self._by_measurements(moments, a, frame_mean(a_error), row_var, noise_var)
        wide = join_blocks(a).mH
        values, vectors = eigh(add_diagonal(join_blocks(a @ moments.gram) @ wide, a_error))
        gains = values[:, None] / noise_var
        variances = row_var / (1 + row_var * gains)
        mean = ((join_blocks(moments.matched) @ wide @ vectors) * (variances / noise_var)) @ vectors.mH
        covariance = (vectors * variances.sum(-2, keepdim=True)) @ vectors.mH
        belief = Belief(mean, variances @ abs2(vectors).mT)
        return SecondHop(belief, Gram(mean.mH @ mean + covariance), (gains * variances).sum(-1, keepdim=True))

    def _by_measurements(
        self, moments: BlockMoments, a: Tensor, error: Tensor, row_var: Tensor, noise_var: Tensor
    ) -> SecondHop:
        """The same from the P M measurements, which are fewer than the elements, for one ``error`` (B, 1, 1) in all."""
        sent = join_blocks(a @ cholesky(moments.gram))
        values, vectors = eigh(sent.mH @ sent)
        basis = sent @ whitener(values, vectors)
        gains = (values[:, None] + error) / noise_var
        variances, unseen = row_var / (1 + row_var * gains), row_var / (1 + row_var * error / noise_var)
        matched = join_blocks(moments.matched) @ (join_blocks(a).mH @ basis)
        mean, explained = (matched * (variances / noise_var)) @ basis.mH, variances - unseen
        belief = Belief(mean, (unseen + explained @ abs2(basis).mT).maximum(variances[..., -1:]))
        floor = unseen.sum(1, keepdim=True).expand(-1, -1, a.shape[2])
        gram = Gram(None, basis.mH.resolve_conj(), explained.sum(1)[..., None], floor).plus(mean, 0 * floor)
        return SecondHop(belief, gram, (values[:, None] / noise_var * variances).sum(-1, keepdim=True))


class FirstHopStep(nn.Module):
    """The posterior of Hb, given [Hr Hd]: a few warm-started conjugate-gradient steps on its N M unknowns."""

    def forward(
        self,
        moments: BlockMoments,
        phases: Tensor,
        second: SecondHop,
        h_b: Tensor,
        direct_gain: float | None,
        user_var: Tensor,
        noise_var: Tensor,
    ) -> tuple[Belief, Tensor]:
        """Return the belief (B, N, M) and the entries fitted per user (B, 1, M), under the prior ``user_var``."""
        elements, precision, unphase = phases.shape[-1], noise_var.reciprocal(), phases.conj()[..., None]

        def curvature(h: Tensor, direct: float | None) -> Tensor:
            through = second.gram.times(feeds(phases, h, direct) @ moments.gram)[:, :, :elements]
            return (unphase * through).sum(1) * precision + h * user_var.reciprocal()

        approximate = self._kronecker if second.gram.dense is not None else self._diagonal
        precondition, var, freedom = approximate(moments, phases, second, user_var, precision)
        matched = (unphase * times_blocks(second.belief.mean[..., :elements].mH, moments.matched)).sum(1)
        target = matched * precision - curvature(h_b, direct_gain)
        return Belief(
            h_b + conjugate_gradient(lambda h: curvature(h, None), precondition, target, _CG_STEPS), var
        ), freedom

    def _kronecker(
        self, moments: BlockMoments, phases: Tensor, second: SecondHop, user_var: Tensor, precision: Tensor
    ) -> _Inverse:
        """If all blocks had the same symbol statistics, the curvature would be a Kronecker product."""
        elements, gram = phases.shape[-1], cast(Tensor, second.gram.dense)
        left_values, left = eigh(gram[:, :elements, :elements] * precision * (phases.mH @ phases))
        deviation = user_var.sqrt()
        right_values, right = eigh(moments.gram.mean(1) * (deviation * deviation.mT))
        remain = (1 + left_values[..., None] * right_values[:, None]).reciprocal()
        basis = right * deviation.mT
        return (
            lambda h: left @ ((left.mH @ h @ basis) * remain) @ basis.mH,
            abs2(left) @ remain @ abs2(basis).mT,
            ((1 - remain) @ abs2(right).mT).sum(-2, keepdim=True),
        )

    def _diagonal(
        self, moments: BlockMoments, phases: Tensor, second: SecondHop, user_var: Tensor, precision: Tensor
    ) -> _Inverse:
        """For a large N: the curvature's diagonal, and the variance that measurements in random directions leave."""
        elements, sent = phases.shape[-1], diagonal(moments.gram)
        curvature = (abs2(phases).mT @ sent) * second.gram.diagonal()[:, :elements, None] * precision
        inverse, h_r = (curvature + user_var.reciprocal()).reciprocal(), second.belief.mean[..., :elements]
        modes = eigh(smaller_gram(h_r))[0]
        gains = (modes[:, None, :, None] * (sent * abs2(phases).mean(-1, keepdim=True)).mT[:, :, None]).flatten(2)
        var = posterior_variance(user_var.mT, gains * precision, elements).mT
        return lambda h: h * inverse, var.expand_as(inverse), elements * (1 - var / user_var)


def feed_errors(phases: Tensor, h_b_var: Tensor, symbol_gram: Tensor) -> Tensor:
    """Return the energy (B, N) that Hb's errors would send through each element, if they were independent."""
    return (abs2(phases).mT @ diagonal(symbol_gram) * h_b_var).sum(-1)


def factor_cascade(cascade: Tensor) -> tuple[Tensor, Tensor]:
    """Return Hr (B, K, N) and Hb (B, N, M) from the best rank-one fit to each element of (B, K, N, M)."""
    by_element, length = cascade.movedim(2, 1), cascade.shape[-1] ** 0.5
    direction = eigh(by_element.mH @ by_element)[1][..., -1:]
    return (by_element @ direction)[..., 0].mT / length, direction[..., 0].conj() * length
