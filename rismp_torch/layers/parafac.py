"""Variational least-squares steps for Y_p = (Hr Φ_p Hb + Hd) X_p + W_p over P blocks.

A direct path is M more columns of Hr, fed by the users without a phase: Y_p = [Hr Hd] A_p X_p with
A_p = [Φ_p Hb; g I]. N' counts both kinds of column.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rismp_torch.numerics.linalg import add_diagonal, conjugate_gradient, diagonal, eigh
from rismp_torch.numerics.tensors import abs2, join_blocks, positive, split_blocks
from rismp_torch.priors import Belief

_CG_STEPS = 5


@dataclass(frozen=True)
class BlockMoments:
    """All that the hops need of the symbols: Y_p X̂_pᴴ (B, P, K, M) and E[X_p X_pᴴ] (B, P, M, M)."""

    matched: Tensor
    gram: Tensor


@dataclass(frozen=True)
class SecondHop:
    """A belief about [Hr Hd] (B, K, N'), with E[HᴴH] (B, N', N') and the entries fitted per row (B, K, 1)."""

    belief: Belief
    gram: Tensor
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
    return split_blocks(matrix @ join_blocks(blocks), blocks.shape[1])


def matched_start(moments: BlockMoments, phases: Tensor, steps: int = 8) -> tuple[Tensor, Tensor]:
    """Return first guesses at Hr (B, K, N) and Hb (B, N, M), at unit power.

    Σ_p φ̄_pn Y_p X_pᴴ is element n's rank-one channel plus the others' interference; this is the power method on it.
    """
    like = moments.matched
    seeded = torch.Generator().manual_seed(0)
    h_b = torch.randn(phases.shape[-1], like.shape[-1], generator=seeded, dtype=like.dtype).to(like.device)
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
        wide = join_blocks(a).mH
        values, vectors = eigh(add_diagonal(join_blocks(a @ moments.gram) @ wide, a_error))
        gains = values[:, None] / noise_var
        variances = row_var / (1 + row_var * gains)
        mean = ((join_blocks(moments.matched) @ wide @ vectors) * (variances / noise_var)) @ vectors.mH
        covariance = (vectors * variances.sum(-2, keepdim=True)) @ vectors.mH
        belief = Belief(mean, variances @ abs2(vectors).mT)
        return SecondHop(belief, mean.mH @ mean + covariance, (gains * variances).sum(-1, keepdim=True))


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
        elements = phases.shape[-1]
        gram, unphase = second.gram[:, :elements] * noise_var.reciprocal(), phases.conj()[..., None]

        def curvature(h: Tensor, direct: float | None) -> Tensor:
            a = feeds(phases, h, direct)
            return (unphase * times_blocks(gram[..., : a.shape[-2]], a @ moments.gram)).sum(
                1
            ) + h * user_var.reciprocal()

        # If all blocks had the same symbol statistics, the curvature would be this Kronecker product.
        left_values, left = eigh(gram[..., :elements] * (phases.mH @ phases))
        deviation = user_var.sqrt()
        right_values, right = eigh(moments.gram.mean(1) * (deviation * deviation.mT))
        remain = (1 + left_values[..., None] * right_values[:, None]).reciprocal()
        basis = right * deviation.mT

        matched = (unphase * times_blocks(second.belief.mean[..., :elements].mH, moments.matched)).sum(1)
        move = conjugate_gradient(
            lambda h: curvature(h, None),
            lambda h: left @ ((left.mH @ h @ basis) * remain) @ basis.mH,
            matched * noise_var.reciprocal() - curvature(h_b, direct_gain),
            _CG_STEPS,
        )
        return Belief(h_b + move, abs2(left) @ remain @ abs2(basis).mT), ((1 - remain) @ abs2(right).mT).sum(
            -2, keepdim=True
        )


def feed_errors(phases: Tensor, h_b_var: Tensor, symbol_gram: Tensor) -> Tensor:
    """Return the energy (B, N) that Hb's errors send through each element."""
    return (abs2(phases).mT @ diagonal(symbol_gram) * h_b_var).sum(-1)
