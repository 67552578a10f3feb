"""The linear steps for Q and Hb with a variance for each entry, at the cost of new decompositions in each round.

With one variance a row, the denoiser is told that an element which y hardly shows is as well measured as any other.
Its extrinsic message then oscillates and grows. These steps give each entry its own marginal variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.layers.paper.rows import RowMemory, RowProblem, UTAMPSolver, element_weights
from rismp_torch.layers.vamp.exchange import Cavity, Fit, LinearStep, Variable, exchange
from rismp_torch.layers.vamp.linear import Eigen, KroneckerStep, RowStep
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import abs2, frame_mean
from rismp_torch.priors import Belief, Message, Prior
from rismp_torch.priors.vectors import couples_entries

_EXACT_STEP = 0.7  # The factor on AMP's damping, since exact steps are longer. At 1, 6 paths lose 2.6 dB on X.


def _factors(precision: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return ``precision``'s geometric mean along ``axis``, and the factor on it for each place along that axis."""
    logarithm = precision.log()
    factor = (logarithm.mean(-3 - axis, keepdim=True) - frame_mean(logarithm)).exp()
    return logarithm.mean(axis, keepdim=True).exp(), factor


class _EntrywiseStep(LinearStep):
    """Takes a cavity whose precisions (B, rows, columns) are a column times a row."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.weights = torch.ones_like(like.real[:, :1, :1])

    def tied(self, cavity: Cavity) -> Cavity:
        return Cavity(cavity.mean, torch.mul(*_factors(cavity.precision, self.axis)))

    def pooled(self, var: Tensor) -> Tensor:
        return var


class EntrywiseRowStep(_EntrywiseStep):
    """`RowStep`, with the elements' weights taken from the cavity's precisions."""

    axis = -1

    def __init__(
        self,
        z_factors: tuple[Tensor, Tensor],
        a: Tensor,
        noise_var: Tensor,
        trust: Tensor | float = 1.0,
        shrink: Tensor | float = 0.0,
    ) -> None:
        super().__init__(a)
        self.z_factors = z_factors
        self.a = a
        self.noise_var = noise_var
        self.trust = trust
        self.shrink = shrink

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        rows, weights = _factors(cavity.precision, self.axis)
        step = RowStep(self.z_factors, self.a, self.noise_var, weights, self.trust, self.shrink)
        gain = self.trust / (self.noise_var * (self.trust * step.gains + rows))
        removed = (gain @ abs2(step.a).mT / weights).clamp_max(1 - 1e-5)
        return replace(step(Cavity(cavity.mean, rows), guess), remain=1 - removed, removed=removed)


class EntrywiseKroneckerStep(_EntrywiseStep):
    """`KroneckerStep`, weighted by the cavity's precisions. ``left`` is the curvature (B, N, N), not its `Eigen`."""

    axis = -2

    def __init__(
        self, gradient: Callable[[Tensor], Tensor], left: Tensor, right: Tensor, trust: Tensor | float = 1.0
    ) -> None:
        super().__init__(left)
        self.gradient = gradient
        self.left = left
        self.right = right
        self.trust = trust

    def forward(self, cavity: Cavity, guess: Tensor) -> Fit:
        columns, weights = _factors(cavity.precision, self.axis)
        scale, deviation = weights.rsqrt(), columns.rsqrt()
        values, vectors = eigh(self.left * (scale * scale.mT))
        step = KroneckerStep(self.gradient, Eigen(values[..., None], vectors * scale, weights), self.right, self.trust)
        right_values, step.vectors = eigh(self.right * (deviation * deviation.mT))
        gains = self.trust * values[..., None] * right_values[:, None]
        remain, removed = (abs2(vectors) @ (part / (gains + 1)) @ abs2(step.vectors).mT for part in (1, gains))
        return replace(step(Cavity(cavity.mean, columns), guess), remain=remain, removed=removed)


def first_variable(prior: Prior, belief: Belief, axis: int) -> Variable:
    """`Variable.start` for the step that suits ``prior``, which shares variances along ``axis`` unless it couples."""
    return Variable.start(belief, None if couples_entries(prior) else axis)


def left_curvature(prior: Prior, gram: Tensor) -> Eigen | Tensor:
    """Decompose Q's ``gram`` (B, N, N) for Hb's step, unless the step that suits ``prior`` does so itself."""
    return gram if couples_entries(prior) else Eigen.of(gram, weighted=not prior.is_gaussian)


def row_step(
    prior: Prior,
    z_factors: tuple[Tensor, Tensor],
    a: Tensor,
    noise_var: Tensor,
    trust: Tensor | float = 1.0,
    shrink: Tensor | float = 0.0,
) -> LinearStep:
    """Return the step for Q that suits ``prior``. `RowStep` names the arguments."""
    if couples_entries(prior):
        return EntrywiseRowStep(z_factors, a, noise_var, trust, shrink)
    weights = (
        torch.ones_like(a.real[:, None, :, 0]) if prior.is_gaussian else element_weights(abs2(a).sum(-1), noise_var)
    )
    return RowStep(z_factors, a, noise_var, weights, trust, shrink)


@dataclass(frozen=True)
class ExchangeMemory(RowMemory):
    """`RowMemory` with the ``variable`` of an exchange, and no residual."""

    variable: Variable | None = None


class SteadyUTAMPSolver(UTAMPSolver):
    """`UTAMPSolver`, but with exact linear steps under a prior that couples entries. The fixed points are the same.

    AMP's Onsager term assumes that no entry dominates a row. In a beam with many paths a few do, and AMP oscillates.
    """

    def forward(
        self, problem: RowProblem, prior: Prior, memory: RowMemory, steps: int, damping: Tensor
    ) -> tuple[RowMemory, Message]:
        if not couples_entries(prior):
            return super().forward(problem, prior, memory, steps, damping)
        identity = torch.eye(problem.z.shape[2], dtype=problem.z.dtype, device=problem.z.device)[None]
        step = EntrywiseRowStep((problem.z, identity), problem.a, problem.noise_var + problem.row_noise)
        before = getattr(memory, "variable", None) or Variable.start(memory.q, None)
        found, _ = exchange(step, prior, before, steps, _EXACT_STEP * damping)
        return ExchangeMemory(Belief(found.mean, found.belief.var), memory.s, variable=found), found.message
