"""Combining two answers to the same frames: pick the better one, or blend them, frame by frame."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.batches import marked_frames, take_frames, where_frames
from rismp_torch.numerics.tensors import abs2, positive, power
from rismp_torch.priors import Belief
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.description import heard_samples
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import AnySolution, Status
from rismp_torch.receivers.calibration.errors import with_cascade

_DECIDED = 0.9  # From this weight on, skip the blend and keep the special estimate. It costs 1% of their distance.
_SLIP = 2.0  # The factor by which the general estimate's error, in amplitude, may exceed its prediction.
ALIKE = 0.3  # Two fits' degrees of freedom count as alike down to this ratio.
_CONTRADICTED = 1.5 * _SLIP**2


def pick(old: Answer, new: Answer, wins: Tensor) -> Answer:
    """Return ``new`` in the frames where it ``wins`` (B, 1, 1) and has not diverged, and ``old`` in the others."""
    frames = marked_frames(wins.flatten() & (new.status != Status.DIVERGED))
    return old.with_frames(frames, new.of_frames(frames))


def _scaled_to_rows(h_r: Belief, h_b: Belief, rows: Tensor) -> tuple[Belief, Belief]:
    """Move each element's scale from one hop to the other, until Hr's first rows are at the scale of ``rows``."""
    ours = h_r.mean[:, : rows.shape[1]]
    size = (positive(abs2(rows).sum(1, keepdim=True)) / positive(abs2(ours).sum(1, keepdim=True))).sqrt()
    scale = size * torch.linalg.vecdot(ours, rows, dim=1)[:, None].sgn()
    scale = torch.where(scale == 0, 1, scale)
    h_r = Belief(h_r.mean * scale, h_r.var * abs2(scale))
    return h_r, Belief(h_b.mean / scale.mT, h_b.var / positive(abs2(scale)).mT)


def with_known_rows(problem: Problem, solution: AnySolution) -> AnySolution:
    """Return ``solution`` with its hops at the scale of any known rows, and those rows in their place."""
    rows = problem.known_rows
    count = problem.known_rows.shape[1]
    if not count or solution.h_r is None or solution.h_b is None:
        return solution
    h_r, h_b = _scaled_to_rows(solution.h_r, solution.h_b, rows)
    var = torch.zeros_like(rows.real) if problem.known_rows_var is None else problem.known_rows_var
    h_r = Belief(torch.cat([rows, h_r.mean[:, count:]], 1), torch.cat([var, h_r.var[:, count:]], 1))
    return replace(solution, h_r=h_r, h_b=h_b)


def _mixture(problem: Problem, special: Answer, general: Answer, weight: Tensor, shrink: Tensor) -> Answer:
    """Return the mixture with this ``weight`` of ``special``. Its error is ``shrink`` times the mixed errors."""

    def mixed(of_general: Tensor, of_special: Tensor) -> Tensor:
        return of_general + weight.view(-1, *[1] * (of_general.ndim - 1)) * (of_special - of_general)

    cascade = mixed(general.whole_cascade(), special.whole_cascade())
    error = mixed(general.cascade_error(), special.cascade_error()) * shrink[:, None]
    x, llr = where_frames(weight > 0.5, (special.x, special.llr), (general.x, general.llr))
    result = with_cascade(replace(special, x=x, llr=llr), cascade, error)
    assert result.h_r is not None and result.h_b is not None and special.h_r is not None
    h_r, h_b = _scaled_to_rows(result.h_r, result.h_b, special.h_r.mean)
    result = replace(
        result,
        h_r=h_r,
        h_b=h_b,
        h_d=None if special.h_d is None or general.h_d is None else mixed(general.h_d, special.h_d),
        channel=mixed(general.channel, special.channel),
        noise_var=special.noise_var.where(weight > 0.5, general.noise_var),
        poor_fit=where_frames(weight > 0.5, special.poor_fit, general.poor_fit),
        freedom=None if special.freedom is None or general.freedom is None else mixed(general.freedom, special.freedom),
    )
    return with_known_rows(problem, replace(result, misfit=power(problem.residual(result))))


def blend(problem: Problem, special: Answer, general: Answer, doubt: Tensor) -> Answer:
    """Return the best linear mixture of the answers of a ``special`` model and of a ``general`` one that assumes less.

    With the chance ``doubt`` (B, 1, 1), the special model is wrong. Its error is then the general estimate's plus their
    distance, since that estimate is the posterior mean.
    """
    claimed = special.predicted_error()
    known = positive(general.predicted_error())
    distance = power(special.whole_cascade() - general.whole_cascade())
    # Two estimates that are far apart cannot both be close to the truth.
    error = claimed.maximum((positive(distance).sqrt() - _SLIP * known.sqrt()).clamp_min(0).square())
    if problem.band is not None and special.freedom is not None and general.freedom is not None:
        # A band has samples enough for Stein's unbiased estimate of the error, in which both fits share the noise that
        # the special one claims. That is a small difference of large terms unless their degrees of freedom are alike.
        unbiased = distance - known + 2 * claimed.minimum(known / 2)
        error = error.maximum(unbiased * (special.freedom > ALIKE * general.freedom))
    error = positive(torch.lerp(error.minimum(known + distance), known + distance, doubt))
    # Bound the distance by its values for nested errors and for independent ones, since one frame's is noisy.
    distance = positive(distance.clamp((known - error).abs(), known + error))
    weight = 0.5 + (known - error) / (2 * distance)
    shrink = 1 - weight * (1 - weight) * distance / torch.lerp(known, error, weight)
    special = special.widened(error / positive(claimed))
    if not (frames := marked_frames(weight <= _DECIDED)):
        return special
    some, weight, shrink = take_frames((problem, weight, shrink), frames)
    return special.with_frames(
        frames, _mixture(some, special.of_frames(frames), general.of_frames(frames), weight, shrink)
    )


def blend_with_unaided(problem: Problem, aided: Answer, unaided: Answer) -> Answer:
    """`blend` an answer that used prior knowledge of the hops with one that did not, in case the knowledge is wrong."""
    # Correct knowledge moves the estimate no further than the unaided estimate's own error.
    moved = power(aided.whole_cascade() - unaided.whole_cascade()) / positive(unaided.predicted_error())
    return blend(problem, aided, unaided, (moved > _CONTRADICTED).to(moved))


def left_out_error(problem: Problem, answer: Answer) -> Tensor:
    """Return how well (B, 1, 1) the fit would predict a sample that was left out, by generalised cross-validation."""
    assert answer.freedom is not None
    heard = heard_samples(problem)
    return answer.misfit / (1 - answer.freedom / heard).clamp_min(1e-3).square()
