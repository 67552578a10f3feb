"""Letting the frame choose between a special model, such as paths, and the general one of `ScheduledEM`."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.batches import take_frames, where_frames, with_frames
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, to_device
from rismp_torch.priors import Belief
from rismp_torch.problem import Problem, Solution
from rismp_torch.receivers.base import Receiver, Rivals
from rismp_torch.receivers.calibration import calibrate
from rismp_torch.receivers.calibration.errors import cascade_error, cascade_of, widened, with_cascade

_DECIDED = 0.9  # The weight from which the special estimate is kept as it is. That costs a hundredth of their distance.
_SLIP = 2.0  # The factor by which the general estimate's error, in amplitude, may exceed its prediction.
_CONTRADICTED = 1.5 * _SLIP**2


def chosen(mask: Tensor) -> list[int]:
    """Return the frames that ``mask`` (B, 1, 1) marks."""
    return mask.flatten().nonzero()[:, 0].tolist()


def _scaled_to_rows(h_r: Belief, h_b: Belief, rows: Tensor) -> tuple[Belief, Belief]:
    """Move each element's scale from one hop to the other, until Hr's first rows are at the scale of ``rows``."""
    ours = h_r.mean[:, : rows.shape[1]]
    size = (positive(abs2(rows).sum(1, keepdim=True)) / positive(abs2(ours).sum(1, keepdim=True))).sqrt()
    scale = size * torch.linalg.vecdot(ours, rows, dim=1)[:, None].sgn()
    scale = torch.where(scale == 0, 1, scale)
    return Belief(h_r.mean * scale, h_r.var * abs2(scale)), Belief(
        h_b.mean / scale.mT, h_b.var / positive(abs2(scale)).mT
    )


def with_known_rows(problem: Problem, solution: Solution) -> Solution:
    """Return ``solution`` with its hops at the scale of any known rows, and those rows in their place."""
    rows, count = problem.known_rows, problem.known_rows.shape[1]
    if not count or solution.h_r is None or solution.h_b is None:
        return solution
    h_r, h_b = _scaled_to_rows(solution.h_r, solution.h_b, rows)
    var = torch.zeros_like(rows.real) if problem.known_rows_var is None else problem.known_rows_var
    h_r = Belief(torch.cat([rows, h_r.mean[:, count:]], 1), torch.cat([var, h_r.var[:, count:]], 1))
    return replace(solution, h_r=h_r, h_b=h_b)


def _whole(solution: Solution) -> Solution:
    """Return ``solution`` with its cascade written out, and without its paths, so that any two have one structure."""
    return replace(solution, cascade=cascade_of(solution), cascade_var=cascade_error(solution), paths=None)


def blend(problem: Problem, special: Solution, general: Solution, doubt: Tensor) -> tuple[Solution, Tensor]:
    """Return the best linear mixture of two calibrated solutions, and the weight (B, 1, 1) that ``special`` has in it.

    With the chance ``doubt`` (B, 1, 1), the special model is wrong. Its error is then the general estimate's plus their
    distance, since that estimate is the posterior mean.
    """
    assert special.h_r is not None
    special, general = _whole(special), replace(_whole(general), x_prior=special.x_prior)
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
    h_r, h_b = _scaled_to_rows(result.h_r, result.h_b, special.h_r.mean)
    h_d = None if special.h_d is None or general.h_d is None else mixed(general.h_d, special.h_d)
    result = replace(result, h_r=h_r, h_b=h_b, h_d=h_d, channel=mixed(general.channel, special.channel))
    return where_frames(weight < 1, with_known_rows(problem, result), special), weight


def weighed_against(
    general: Receiver,
    problem: Problem,
    special: Solution,
    rivals: Rivals,
    doubt: Tensor,
    worthwhile: Tensor,
    knowing: bool = True,
) -> Solution:
    """`blend` ``special`` with what ``general`` finds, in the frames where that is ``worthwhile`` (B, 1, 1).

    Without ``knowing``, the rival is not told what is known of the hops.
    """
    frames = chosen(worthwhile)
    if not frames:
        return special
    special, index = calibrate(problem, special), to_device(frames, doubt.device)
    some = take_frames(problem, frames)
    rival = general.solve(some if knowing else some.knowing_nothing(), rivals.following(frames))[0]
    ours, doubt = take_frames(special, frames), doubt[index]
    if not knowing:
        # If what is known were right, it could move the estimate no further than the rival's own error.
        moved = power(cascade_of(ours) - cascade_of(rival)) / positive(frame_mean(cascade_error(rival)))
        doubt = doubt.maximum(moved > _CONTRADICTED)
    blended, weight = blend(some, ours, rival, doubt)
    if special.cascade is None and (weight == 1).all():
        blended = replace(blended, cascade=None, cascade_var=None)
    ours = replace(special, paths=None) if blended.cascade is None else _whole(special)

    return replace(with_frames(ours, index, blended), paths=special.paths)
