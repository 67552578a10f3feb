"""The diffuse part of a hop: its variance from what the paths leave, and its posterior, without N × N matrices."""

from collections.abc import Callable

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import conjugate_gradient
from rismp_torch.numerics.tensors import positive

_STEPS = 4  # Of conjugate gradients. Few suffice, since each iteration starts from the last one's solution.
_SIGNIFICANCE = 2.5  # Standard deviations by which the residual's energy must exceed the noise's.
_BISECTIONS = 12
_MAX_GROWTH = 100  # The largest factor that `error_growth` returns.

Operator = Callable[[Tensor], Tensor]


def excess_variance(energy: Tensor, trace: Tensor, square_trace: Tensor, count: Tensor | float = 1.0) -> Tensor:
    """Return the variance v of the diffuse part, or 0 unless it is significant.

    Under unit noise, a residual matched to a likelihood of curvature J has the mean ``energy`` tr J + v tr J².
    ``count`` is the number of independent rows that the energy is the mean of.
    """
    excess = energy - trace
    return torch.where(excess > _SIGNIFICANCE * (square_trace / count).sqrt(), excess / positive(square_trace), 0)


def posterior_variance(prior: Tensor, gains: Tensor, entries: Tensor | int) -> Tensor:
    """Return the mean variance (..., 1) left in ``entries`` values whose variances are spread as ``prior`` (..., n).

    ``gains`` (..., measurements) is each measurement's energy over the noise. For measurements in random directions,
    each value gains the precision s = Σ gain / (1 + t gain) / entries, where t is the mean of 1 / (1 / prior + s).
    """
    precision = positive(prior).reciprocal()

    def left(seen: Tensor) -> Tensor:
        return (precision + seen.sum(-1, keepdim=True) / entries).reciprocal().mean(-1, keepdim=True)

    low, high = positive(left(gains)).log(), positive(prior.mean(-1, keepdim=True)).log()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_large = middle.exp() > left(gains / (1 + middle.exp() * gains))
        low, high = torch.where(too_large, low, middle), torch.where(too_large, middle, high)
    return high.exp().minimum(prior.mean(-1, keepdim=True))


def error_growth(gains: Tensor, share: Tensor) -> Tensor:
    """Return the factor (B, 1, 1) by which errors grow when ``share`` unknowns are fitted to each sample of y's modes.

    Their ``gains`` are (B, 1, modes). Once the strong modes are used up, only the weak ones are left to measure with.
    """
    gains = gains / positive(gains.sum(-1, keepdim=True))
    share = share.clamp_min(1e-6)
    return (posterior_variance(_MAX_GROWTH * share, gains, share) / share).clamp_min(1)


def posterior_mean(curvature: Operator, diagonal: Tensor, matched: Tensor, prior: Tensor, guess: Tensor) -> Tensor:
    """Move ``guess`` (B, ...) towards the solution D of ``curvature``(D) + D / ``prior`` = ``matched``.

    ``diagonal`` is that of the curvature. It works on D / √prior, in which a prior of 0 needs no special case.
    """
    root = prior.sqrt()
    start = guess * torch.where(prior > 0, positive(root).reciprocal(), 0)
    scale = (1 + prior * diagonal).reciprocal()

    def apply(values: Tensor) -> Tensor:
        return values + root * curvature(root * values)

    return root * (
        start + conjugate_gradient(apply, lambda values: values * scale, root * matched - apply(start), _STEPS)
    )
