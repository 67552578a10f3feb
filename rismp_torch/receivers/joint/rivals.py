"""Letting the frame choose between a special model, such as paths, and the general one of `ScheduledEM`."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.batches import map_frames, take_frames, where_frames
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, to_device
from rismp_torch.priors import Belief
from rismp_torch.problem import Problem, Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.calibration import (
    calibrate,
    cascade_error,
    cascade_of,
    hops_with_error,
    widened,
    with_cascade,
)

_DECIDED = 0.9  # The weight from which the special estimate is kept as it is. That costs a hundredth of their distance.
_SLIP = 2.0  # The factor by which the general estimate's error, in amplitude, may exceed its prediction.


def scaled_to_rows(h_r: Belief, h_b: Belief, rows: Tensor) -> tuple[Belief, Belief]:
    """Move each element's scale from one hop to the other, until Hr's first rows are at the scale of ``rows``."""
    ours = h_r.mean[:, : rows.shape[1]]
    size = (positive(abs2(rows).sum(1, keepdim=True)) / positive(abs2(ours).sum(1, keepdim=True))).sqrt()
    scale = size * torch.linalg.vecdot(ours, rows, dim=1)[:, None].sgn()
    scale = torch.where(scale == 0, 1, scale)
    return Belief(h_r.mean * scale, h_r.var * abs2(scale)), Belief(
        h_b.mean / scale.mT, h_b.var / positive(abs2(scale)).mT
    )


def with_known_rows(problem: Problem, h_r: Belief) -> Belief:
    """Return ``h_r`` with the known rows in their place."""
    rows, count = problem.known_rows, problem.known_rows.shape[1]
    var = torch.zeros_like(rows.real) if problem.known_rows_var is None else problem.known_rows_var
    return Belief(torch.cat([rows, h_r.mean[:, count:]], 1), torch.cat([var, h_r.var[:, count:]], 1))


def _whole(solution: Solution) -> Solution:
    """Return ``solution`` with its cascade written out, and without its paths, so that any two have one structure."""
    return replace(solution, cascade=cascade_of(solution), cascade_var=cascade_error(solution), paths=None)


def blend(problem: Problem, special: Solution, general: Solution, doubt: Tensor) -> tuple[Solution, Tensor]:
    """Return the best linear mixture of two calibrated solutions, and the weight (B, 1, 1) that ``special`` has in it.

    With the chance ``doubt`` (B, 1, 1), the special model is wrong. Its error is then the general estimate's plus their
    distance, since that estimate is the posterior mean.
    """
    assert special.h_r is not None
    special, general = _whole(special), _whole(general)
    claimed, known = frame_mean(cascade_error(special)), positive(frame_mean(cascade_error(general)))
    distance = power(cascade_of(special) - cascade_of(general))
    # Two estimates that are far apart cannot both be close to the truth.
    error = claimed.maximum((positive(distance).sqrt() - _SLIP * known.sqrt()).clamp_min(0).square())
    error = positive(torch.lerp(error.minimum(known + distance), known + distance, doubt))
    # Their errors are at most nested and at least independent, whatever this one frame's distance suggests.
    distance = positive(distance.clamp((known - error).abs(), known + error))
    weight = 0.5 + (known - error) / (2 * distance)
    weight = torch.where(weight > _DECIDED, 1, weight)
    special = widened(special, error / positive(claimed))

    def mixed(of_general: Tensor, of_special: Tensor) -> Tensor:
        return of_general + weight.view(-1, *[1] * (of_general.ndim - 1)) * (of_special - of_general)

    shrink = 1 - weight * (1 - weight) * distance / mixed(known, error)
    result = with_cascade(
        where_frames(weight > 0.5, special, general),
        mixed(cascade_of(general), cascade_of(special)),
        mixed(cascade_error(general), cascade_error(special)) * shrink[:, None],
    )
    assert result.h_r is not None and result.h_b is not None and special.h_r is not None  # noqa: PT018
    h_r, h_b = scaled_to_rows(
        result.h_r, result.h_b, problem.known_rows if problem.sizes.known_rows else special.h_r.mean
    )
    h_d = None if special.h_d is None or general.h_d is None else mixed(general.h_d, special.h_d)
    result = replace(
        result, h_r=with_known_rows(problem, h_r), h_b=h_b, h_d=h_d, channel=mixed(general.channel, special.channel)
    )
    return where_frames(weight < 1, result, special), weight


def weighed_against(
    general: Receiver, problem: Problem, special: Solution, doubt: Tensor, worthwhile: Tensor | None = None
) -> Solution:
    """`blend` ``special`` with what ``general`` finds, in the frames where that is ``worthwhile`` (B, 1, 1)."""
    frames = list(range(len(doubt))) if worthwhile is None else worthwhile.flatten().nonzero()[:, 0].tolist()
    if not frames:
        return special
    special, index = calibrate(problem, special), to_device(frames, doubt.device)
    some = take_frames(problem, frames)
    blended, weight = blend(some, take_frames(special, frames), general.solve(some)[0], doubt[index])
    if special.cascade is None and (weight == 1).all():
        blended = replace(blended, cascade=None, cascade_var=None)
    ours = replace(special, paths=None) if blended.cascade is None else _whole(special)
    merged = map_frames(lambda every, these: every.index_copy(0, index, these.to(every.dtype)), ours, blended)
    return replace(merged, paths=special.paths)


def measured_against(solution: Solution, posterior: Solution) -> Solution:
    """Return ``solution`` with the error that any estimate has: the ``posterior``'s own, plus their distance."""
    assert solution.h_r is not None and solution.h_b is not None  # noqa: PT018
    error = cascade_error(posterior) + abs2(cascade_of(solution) - cascade_of(posterior)).mean(1, keepdim=True)
    h_r, h_b = hops_with_error(solution.h_r.mean, solution.h_b.mean, error)
    return replace(solution, h_r=h_r, h_b=h_b)
