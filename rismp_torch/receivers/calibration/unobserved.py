"""What a mask or an interferer has hidden counts in the predicted error."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.impairments.base import Leftover
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, widen
from rismp_torch.priors.base import Belief
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.description import fitted_values
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution

_CONSTANT = 0.999  # The share of an element's power in its mean over the settings, from which it never switches.


def _loss_of_samples(problem: Problem, answer: Answer) -> Tensor:
    """Return the factor (B, K or 1, 1) by which lost samples raise the error, as they do for least squares."""
    assert problem.valid is not None
    slots = frame_sum(problem.valid.any(1))
    heard = problem.valid.sum(2, keepdim=True).to(answer.noise_var)
    if answer.paths is not None and problem.bs_shape is not None:
        heard = heard.mean(1, keepdim=True)  # Plane waves share their unknowns among the antennas.
    # A fit of f values to n samples has the error f / (n - f). A prior stops its growth as n comes down to f.
    fitted = (fitted_values(problem, answer) / problem.sizes.antennas).to(heard).minimum(heard / 2)
    return (slots - fitted) / (heard - fitted).clamp_min(1e-9)


def with_hidden_samples(problem: Problem, left: Leftover, answer: Answer) -> Answer:
    """Allow for what the fit has only filled in, as lost samples, and for the errors of the impairments' values."""
    growths = []
    valued = list(zip(problem.faults.impairments, problem.impairment_values, strict=True))
    if problem.valid is not None:
        # A filled sample leaves no residual, so it has diluted any noise level that was learned.
        filled = frame_mean(problem.valid.any(1, keepdim=True) * 1.0) / frame_mean(problem.valid * 1.0)
        answer = replace(answer, noise_var=answer.noise_var * filled.where(~problem.noise_is_told, 1))
        growths.append(_loss_of_samples(problem, answer))
    # Plane waves at a known array fill in the directions there that were hidden.
    if answer.paths is None or problem.bs_shape is None:
        growths += [growth for fault, value in valued if (growth := fault.noise_growth(value, left)) is not None]
    for growth in growths if answer.h_r is not None else ():
        most = 1 + answer.cascade_power() / positive(answer.predicted_error())  # No error exceeds the power.
        answer = answer.widened(frame_mean(growth.minimum(most).clamp_min(1)).to(most))
    for impairment, value in valued if answer.h_r is not None else ():
        added = impairment.error_share(value, left) * answer.cascade_power()
        answer = answer.widened(1 + added / positive(answer.predicted_error()))
    return answer


def with_unheard_antennas(problem: Problem, solution: Solution) -> Solution:
    """Count the diffuse part at an antenna without valid samples as error. It was fitted only to filled-in values."""
    if problem.valid is None or solution.specular is None or solution.h_r is None or problem.band:
        return solution
    left = solution.channel - solution.specular - (0 if solution.h_d is None else solution.h_d[:, None])
    unheard = frame_mean(abs2(left) * ~problem.valid.any(2, keepdim=True)[:, None]) * problem.sizes.users
    return solution.widened(1 + unheard / positive(frame_sum(solution.cascade_error())).to(unheard))


def with_unswitched_elements(problem: Problem, solution: Solution) -> Solution:
    """Beside a direct path, give an element that never switches the error of a Wiener filter: y holds only their sum.

    The first column of a DFT schedule is such an element. A model whose elements share one variance would miss it.
    """
    is_free = solution.paths is None and problem.statistics is None and problem.surface is None
    if solution.cascade_var is None or solution.h_b is None or not problem.direct_path or not is_free:
        return solution
    assert solution.h_d is not None
    gains = abs2(problem.schedule).mean(1)[..., None]
    is_constant = abs2(problem.schedule.mean(1))[..., None] > _CONSTANT * gains
    usual = solution.cascade_power() + solution.predicted_error()
    direct = power(solution.h_d)
    share = (is_constant * direct / positive(direct + gains * usual)).repeat(1, problem.subcarrier_count, 1)
    h_b = Belief(solution.h_b.mean, solution.h_b.var.maximum(share * power(solution.h_b.mean)))
    return replace(solution, h_b=h_b, cascade_var=solution.cascade_var.maximum((share * usual)[:, None]))


def with_unobserved(problem: Problem, answer: Answer) -> Answer:
    """Add the error of antennas and subcarriers that hold no valid sample.

    They are taken to be as strong as the others. What the estimate has not filled in of that strength is its error.
    """
    if problem.valid is None or answer.h_r is None or answer.h_b is None:
        return answer
    h_r = answer.h_r.mean
    h_b = answer.h_b.mean
    h_b_var = answer.h_b.var
    count = problem.subcarrier_count
    # All as (B, K, F).
    seen = problem.valid.unflatten(2, (count, -1)).any(3)
    seen[:, : problem.sizes.known_rows] |= seen.any(1, keepdim=True)
    if seen.all():
        return answer
    lit = (abs2(widen(h_b)) + h_b_var).mean(2)[:, None]
    own = (abs2(widen(h_r)) * lit).unflatten(2, (count, -1)).mean(3)
    usual = frame_mean(own * seen) / positive(frame_mean(seen.to(own)))
    # Rows differ in strength anyway, so count one as missing only below half the power of the weakest observed row.
    is_lacking = ~seen & (own < own.where(seen, torch.inf).amin((1, 2), keepdim=True) / 2)
    missing = ((usual.sqrt() - own.sqrt()).square() * is_lacking).repeat_interleave(h_r.shape[2] // count, 2)
    # A subcarrier that is lost altogether has no Hb to carry that error.
    is_lit = seen.any(1).repeat_interleave(h_r.shape[2] // count, 1)[..., None]
    h_b_var = torch.where(is_lit, h_b_var, h_b_var.maximum(frame_mean(lit).to(h_b_var)))
    lit = (abs2(widen(h_b)) + h_b_var).mean(2)[:, None]
    return replace(
        answer,
        h_r=Belief(h_r, answer.h_r.var + (missing / positive(frame_mean(lit))).to(h_b_var)),
        h_b=Belief(h_b, h_b_var),
        cascade_var=map_frames(missing.mean(1)[:, None, :, None].to(h_b_var).add, answer.cascade_var),
    )
