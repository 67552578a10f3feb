"""What a mask or an interferer has hidden counts in the predicted error."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, widen
from rismp_torch.problem import Estimate, Problem, Solution
from rismp_torch.receivers.calibration.errors import cascade_error, widened

_VARIANCES = ("h_r_var", "h_b_var", "own_cascade_var")


def with_noise_growth(found: Estimate, growth: Tensor) -> Estimate:
    """Return ``found`` for a noise that is ``growth`` (B, K, 1) times as strong in each direction at the array."""
    if found.h_r_var is None:
        return found
    # No direction's error exceeds its power.
    factor = frame_mean(growth.minimum(1 / positive(found.predicted_nmse("cascade"))[:, None, None]).clamp_min(1))
    return found.mapped(
        lambda name, var: var * factor.to(var).view(-1, *[1] * (var.ndim - 1)) if name in _VARIANCES else var
    )


def with_unheard_antennas(problem: Problem, solution: Solution) -> Solution:
    """Count as error what the paths do not explain at an antenna that heard nothing. It has only confirmed itself."""
    if problem.valid is None or solution.specular is None or solution.h_r is None or problem.band:
        return solution
    left = solution.channel - solution.specular - (0 if solution.h_d is None else solution.h_d[:, None])
    unheard = frame_mean(abs2(left) * ~problem.valid.any(2, keepdim=True)[:, None]) * problem.sizes.users
    return widened(solution, 1 + unheard / positive(frame_sum(cascade_error(solution))).to(unheard))


def with_unobserved(problem: Problem, found: Estimate) -> Estimate:
    """Add the error of antennas and subcarriers that hold no valid sample.

    They are taken to be as strong as the others. What the estimate has not filled in of that strength is its error.
    """
    h_r, h_b, h_r_var, h_b_var, count = found.h_r, found.h_b, found.h_r_var, found.h_b_var, len(problem.band or [0])
    if problem.valid is None or h_r is None or h_b is None or h_r_var is None or h_b_var is None:
        return found
    # All as (B, K, F).
    seen = problem.valid.unflatten(2, (count, -1)).any(3)
    seen[:, : problem.sizes.known_rows] |= seen.any(1, keepdim=True)
    if seen.all():
        return found
    lit = (abs2(widen(h_b)) + h_b_var).mean(2)[:, None]
    own = (abs2(widen(h_r)) * lit).unflatten(2, (count, -1)).mean(3)
    usual = frame_mean(own * seen) / positive(frame_mean(seen.to(own)))
    # Rows differ in strength by themselves, so only one that is weaker than any that was seen shows a lack.
    is_lacking = ~seen & (own < own.where(seen, torch.inf).amin((1, 2), keepdim=True) / 2)
    missing = ((usual.sqrt() - own.sqrt()).square() * is_lacking).repeat_interleave(h_r.shape[2] // count, 2)
    # A subcarrier that is lost altogether has no Hb to carry that error.
    is_lit = seen.any(1).repeat_interleave(h_r.shape[2] // count, 1)[..., None]
    h_b_var = torch.where(is_lit, h_b_var, h_b_var.maximum(frame_mean(lit).to(h_b_var)))
    lit = (abs2(widen(h_b)) + h_b_var).mean(2)[:, None]
    cascade_var = found.own_cascade_var
    return replace(
        found,
        h_r_var=h_r_var + (missing / positive(frame_mean(lit))).to(h_r_var),
        h_b_var=h_b_var,
        own_cascade_var=None
        if cascade_var is None
        else cascade_var + missing.mean(1)[:, None, :, None].to(cascade_var),
    )
