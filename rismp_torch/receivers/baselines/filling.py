"""What a linear estimator predicts for lost pilot samples from the valid ones.

On a y that is filled in with that, the estimator gives exactly its estimate from the valid samples alone.
"""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.numerics.linalg import masked_fit
from rismp_torch.numerics.tensors import join_blocks, slot_phases, split_blocks, transmit, widen
from rismp_torch.problem.problem import Problem


def _heard(problem: Problem) -> Callable[[Tensor], Tensor]:
    """Return the projection on the observed part of the pilot slots. A mask is a combiner that selects antennas."""
    is_used = (problem.spread_pilots()[1] == 0) & (True if problem.valid is None else problem.valid)
    return lambda values: problem.heard(values) * is_used


def by_cascade(problem: Problem, ridge: Tensor | float) -> Tensor | None:
    """Return the fit (B, K, T) of a free cascade and any direct path."""
    if problem.surface is not None:
        return None
    x = widen(problem.spread_pilots()[0])
    count = problem.subcarrier_count
    phases = widen(slot_phases(problem.phases, x.shape[2] // count))
    phases = pad(phases, (0, 0, 0, int(problem.direct_path)), value=problem.sizes.elements**0.5)
    feeds = (phases[:, None, :, None] * split_blocks(x, count)[:, :, None]).flatten(2, 3)

    def send(rows: Tensor) -> Tensor:
        return join_blocks(split_blocks(rows, count) @ feeds)

    def back(y: Tensor) -> Tensor:
        return join_blocks(split_blocks(y, count) @ feeds.mH)

    return masked_fit(send, back, widen(problem.y), _heard(problem), ridge).to(problem.y)


def by_setting_alone(problem: Problem) -> Tensor:
    """Return the fit (B, K, T) of a free channel under each setting."""
    x = widen(problem.spread_pilots()[0])
    blocks = split_blocks(x, problem.phases.shape[1])

    def send(rows: Tensor) -> Tensor:
        return transmit(problem.by_block(split_blocks(rows, problem.schedule.shape[1])), x)

    def back(y: Tensor) -> Tensor:
        return join_blocks(problem.by_setting(split_blocks(y, blocks.shape[1]) @ blocks.mH))

    return masked_fit(send, back, widen(problem.y), _heard(problem), 0.0).to(problem.y)
