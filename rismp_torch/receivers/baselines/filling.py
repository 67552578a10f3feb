"""What a linear estimator predicts for lost pilot samples from the valid ones.

On a y that is filled in with that, the estimator gives exactly its estimate from the valid samples alone.
"""

from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.numerics.linalg import masked_fit
from rismp_torch.numerics.tensors import join_blocks, slot_phases, split_blocks, transmit, widen
from rismp_torch.problem.problem import Problem


def _is_used(problem: Problem) -> Tensor:
    assert problem.valid is not None
    return problem.valid & (problem.spread_pilots()[1] == 0)


def by_cascade(problem: Problem, ridge: Tensor | float) -> Tensor | None:
    """Return the fit (B, K, T) of a free cascade and any direct path."""
    if problem.surface is not None:
        return None
    x = widen(problem.spread_pilots()[0])
    phases = widen(slot_phases(problem.phases, x.shape[2]))
    phases = pad(phases, (0, 0, 0, int(problem.direct_path)), value=problem.sizes.elements**0.5)
    feeds = (phases[:, :, None] * x[:, None]).flatten(1, 2)
    fit = masked_fit(lambda rows: rows @ feeds, lambda y: y @ feeds.mH, widen(problem.y), _is_used(problem), ridge)
    return fit.to(problem.y)


def by_setting_alone(problem: Problem) -> Tensor:
    """Return the fit (B, K, T) of a free channel under each setting."""
    x = widen(problem.spread_pilots()[0])
    blocks = split_blocks(x, problem.phases.shape[1])

    def send(rows: Tensor) -> Tensor:
        return transmit(problem.by_block(split_blocks(rows, problem.schedule.shape[1])), x)

    def back(y: Tensor) -> Tensor:
        return join_blocks(problem.by_setting(split_blocks(y, blocks.shape[1]) @ blocks.mH))

    return masked_fit(send, back, widen(problem.y), _is_used(problem), 0.0).to(problem.y)
