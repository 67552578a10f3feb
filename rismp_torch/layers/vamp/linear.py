"""The exact linear steps for Q, X and Hb.

Each takes a ``trust`` of at most 1: the share of the likelihood's curvature that is information. The other part has
been used up by fitting the other unknowns to the same data. It widens the variances and leaves the mean alone,
which is what AMP's Onsager terms do at a fixed point.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.layers.paper.rows import singular_basis
from rismp_torch.layers.vamp.exchange import Cavity, Fit, LinearStep
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, inverse, trace
from rismp_torch.numerics.products import accumulate, add_product, product
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, real_inner
from rismp_torch.priors import Prior

_MIN_WEIGHT = 0.02  # Of the mean; an element that nothing reaches must not be scaled up without limit.


def _shares(gains: Tensor, precision: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    total = (gains + precision).reciprocal()
    return precision * total.mean(axis, keepdim=True), (gains * total).mean(axis, keepdim=True)


class RowStep(LinearStep):
    """Z = Q A + noise for Z (B, rows, M) and A (B, N, M), with one variance per row of Q.

    ``z_factors`` multiply to Z. ``shrink`` is the pull towards zero, as a precision, that A's own errors add.
    The covariance is the sum over the rows of E[δqᴴ δq], (B, N, N), times ``trust``.
    """

    axis = -1

    def __init__(
        self,
        z_factors: tuple[Tensor, Tensor],
        a: Tensor,
        noise_var: Tensor,
        weights: Tensor,
        trust: Tensor | float = 1.0,
        shrink: Tensor | float = 0.0,
    ) -> None:
        super().__init__()
        spectrum, basis = singular_basis(a, weights)
        self.z = product(z_factors[0], product(z_factors[1], basis), rough=True)
        self.a = product(a, basis)
        self.back = (self.a * weights.mT.reciprocal()).mH.resolve_conj()
        self.gains = spectrum / noise_var
        self.noise_var = noise_var
        self.weights = weights
        self.trust, self.shrink = trust, shrink

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        precision = cavity.precision + self.shrink
        start = cavity.mean * (cavity.precision / precision)
        gain = (self.noise_var * (self.gains + precision)).reciprocal_()
        scaled_residual = add_product(self.z, start, self.a, -1, rough=True).mul_(gain)
        gains = self.trust * self.gains
        remain, removed = _shares(gains, cavity.precision, -1)
        seen = self.a.shape[-1] / self.a.shape[-2]

        def covariance() -> Tensor:
            prior = self.trust / cavity.precision
            explained = (prior * self.trust / (self.noise_var * (gains + cavity.precision))).sum(-2, keepdim=True)
            result = product(self.back.mH * -explained, self.back)
            result.diagonal(dim1=-2, dim2=-1).add_(prior.sum(-2) / self.weights[:, 0])
            return result

        return Fit(
            accumulate(start, scaled_residual, self.back, rough=True),
            seen * remain + (1 - seen),
            seen * removed,
            covariance,
        )


class ColumnStep(LinearStep):
    """The likelihood exp(2 Re xᴴ b − xᴴ J x) of each column x of X, with one variance per column.

    ``gram`` J is (..., M, M), ``matched`` b is (..., M, slots) and ``weights`` is (..., M, 1).
    The covariance is the sum over the ``counted`` columns of E[δx δxᴴ], (..., M, M), times ``trust``.
    """

    axis = -2

    def __init__(
        self, gram: Tensor, matched: Tensor, weights: Tensor, trust: Tensor | float = 1.0, counted: Tensor | float = 1.0
    ) -> None:
        super().__init__()
        root = weights.sqrt()
        gains, basis = eigh(gram * (root * root.mT).reciprocal())
        self.gains = gains[..., None]
        self.weights = weights
        self.trust = trust
        self.counted = counted
        self.synthesis = basis * root.reciprocal()
        self.matched = product(self.synthesis.mH, matched)

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        variances = (self.gains + cavity.precision).reciprocal()
        prior = product(self.synthesis.mH, cavity.mean * (self.weights * cavity.precision))

        def covariance() -> Tensor:
            spread = (self.counted * self.trust / (self.trust * self.gains + cavity.precision)).sum(-1)[..., None, :]
            return product(self.synthesis * spread, self.synthesis.mH)

        return Fit(
            product(self.synthesis, (self.matched + prior) * variances),
            *_shares(self.trust * self.gains, cavity.precision, -2),
            covariance,
        )


class GaussianColumnStep(LinearStep):
    """`ColumnStep` for a cavity that is zero and alike in all columns, by one Cholesky factor instead of ``eigh``.

    It applies ``trust`` to the mean variance, which is exact for a trust of 1 and close otherwise.
    """

    axis = -2

    def __init__(
        self, gram: Tensor, matched: Tensor, trust: Tensor | float = 1.0, counted: Tensor | float = 1.0
    ) -> None:
        super().__init__()
        self.gram = gram
        self.matched = matched
        self.trust = trust
        self.counted = counted
        self.weights = torch.ones_like(gram.real[..., :1])

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        precision = frame_mean(cavity.precision)
        users = self.gram.shape[-1]
        covariance = inverse(add_diagonal(self.gram, precision[..., 0]))
        remain = precision * trace(covariance) / users
        removed = self.trust * real_inner(covariance, self.gram).to(remain.dtype).clamp_min(0) / users
        total = positive(remain + removed)
        columns = torch.ones_like(cavity.precision)
        count = (self.counted * columns).sum(-1, keepdim=True)
        return Fit(
            product(covariance, self.matched),
            columns * remain / total,
            columns * removed / total,
            lambda: covariance * (count * self.trust / total),
        )


def column_step(
    prior: Prior, gram: Tensor, matched: Tensor, trust: Tensor | float = 1.0, counted: Tensor | float = 1.0
) -> LinearStep:
    """Return the step for X that suits ``prior``. For a constellation, the metric is the users' received power."""
    if prior.is_gaussian:
        return GaussianColumnStep(gram, matched, trust, counted)
    strength = diagonal(gram)[..., None]
    return ColumnStep(gram, matched, strength / positive(strength.mean(-2, keepdim=True)) + 1e-3, trust, counted)


@dataclass(frozen=True)
class Eigen:
    """A V = W V Λ with Vᴴ W V = I, for ``values`` Λ (B, N, 1), ``vectors`` V (B, N, N) and ``weights`` W (B, N, 1)."""

    values: Tensor
    vectors: Tensor
    weights: Tensor

    @classmethod
    def of(cls, gram: Tensor, weighted: bool = False) -> "Eigen":
        """Decompose a positive semidefinite A (B, N, N). W is the identity or, if ``weighted``, follows A's diagonal.

        Without weights, a sparse denoiser sets the row of a weakly measured element to zero, and it never recovers.
        """
        energy = diagonal(gram)[..., None]
        weights = energy / positive(frame_mean(energy)) + _MIN_WEIGHT if weighted else torch.ones_like(energy)
        scale = weights.rsqrt()
        values, vectors = eigh(gram * (scale * scale.mT))
        return cls(values[..., None], vectors * scale, weights)


class KroneckerStep(LinearStep):
    """The likelihood exp(2 Re tr Hᴴ C − tr Hᴴ A H B) of H (B, N, M), with one variance per column.

    It takes one Newton step from the guess, with the exact ``gradient`` and the curvature ``left`` ⊗ ``right``.
    That is the exact posterior if the curvature is A ⊗ B. If it is only near, the fixed point stays the same, so
    decompositions can be reused: ``left`` for several iterations, and the first cavity's M × M basis for the next.
    The covariance is E[δHᴴ ``left`` δH], (B, M, M).
    """

    axis = -2

    def __init__(
        self, gradient: Callable[[Tensor], Tensor], left: Eigen, right: Tensor, trust: Tensor | float = 1.0
    ) -> None:
        super().__init__()
        self.vectors: Tensor | None = None
        self.gradient = gradient
        self.left = left
        self.right = right
        self.trust = trust
        self.weights = left.weights

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        deviation = cavity.precision.rsqrt()
        right = self.right * (deviation * deviation.mT)
        vectors = self.vectors
        if vectors is None:
            values, vectors = eigh(right)
        else:
            values = torch.linalg.vecdot(vectors, product(right, vectors), dim=-2).real.clamp_min(0)
        self.vectors = vectors
        gains = self.left.values * values[:, None]
        share = abs2(vectors).mT
        variances = (self.trust * gains + 1).reciprocal()
        basis = vectors * deviation.mT
        pull = self.gradient(guess).addcmul_(cavity.mean - guess, cavity.precision * self.weights)
        rotated = product(product(self.left.vectors.mH, pull, rough=True), basis, rough=True)
        move = product(self.left.vectors, rotated.mul_((gains + 1).reciprocal()), rough=True)
        return Fit(
            add_product(guess, move, basis.mH, rough=True),
            variances.mean(-2, keepdim=True) @ share,
            (self.trust * gains * variances).mean(-2, keepdim=True) @ share,
            lambda: product(basis * (self.left.values * variances).sum(-2, keepdim=True), basis.mH),
        )
