"""Any receiver on data that may lie on their constellation at another scale or rotation than the pilots suggest."""

import math
from dataclasses import replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import frame_mean, positive, widen
from rismp_torch.priors.base import Belief
from rismp_torch.priors.constellation import Constellation
from rismp_torch.priors.gaussian import Gaussian
from rismp_torch.problem.alignment import data_amplitude, fit_unit, pilots_disagree
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.units import Units
from rismp_torch.receivers.choice import pick
from rismp_torch.receivers.progress import Run, Tally
from rismp_torch.receivers.rerun import again, in_units

ROTATION = "rotation"
"""The key in `Estimate.impairments` of the angle, in radians, by which the data's constellation was found rotated."""

_FEWEST_SYMBOLS = 32  # With fewer data symbols, a frame does not show its constellation's scale.
_NOTED_ROTATION = math.radians(5)


def _with_unit(run: Run, problem: Problem, tally: Tally, unit: Tensor) -> Answer:
    """Run with the data taken as ``unit`` (B, 1, 1), which may be complex, times the prior's symbols."""
    back = unit.sgn().conj().to(problem.y.dtype) if problem.y.is_complex() else unit.real.sign().to(problem.y.dtype)
    turned = replace(problem, y=problem.y * back, pilots=problem.pilots * back, cells=None)
    answer = in_units(run, turned, tally, Units.of(torch.ones_like(unit.abs()), x=unit.abs()))
    return replace(answer, x=Belief(answer.x.mean / back, answer.x.var))


def _on_fitted_constellation(run: Run, first: Answer, problem: Problem, tally: Tally, amplitude: Tensor) -> Answer:
    """Receive with Gaussian symbols, which assume no scale. Fit the constellation to them, and receive once more."""
    soft = _with_unit(run, replace(problem, x_prior=Gaussian().for_frames(problem.y)), tally, amplitude).x
    # The likelihood of each symbol, without the Gaussian prior's pull towards zero.
    var = soft.var[..., problem.data_slots].double() / amplitude.square()
    kept = (1 - var).clamp_min(0.05)
    means = (widen(soft.mean[..., problem.data_slots]) / (kept * amplitude)).to(torch.complex128)
    noises = positive(var / kept)
    units = []
    for frame, usual in enumerate(amplitude.flatten().reciprocal()):
        signal: Any = map_frames(itemgetter(slice(frame, frame + 1)), problem.x_prior)
        units.append(fit_unit(means[frame].flatten(), noises[frame].flatten(), signal, usual, problem.y.is_complex()))
    unit = torch.stack(units).view(-1, 1, 1) * amplitude

    def better_of_both(old: Answer, some: Problem, tally: Tally, unit: Tensor) -> Answer:
        new = _with_unit(run, some, tally, unit)
        if (unit.angle().abs() > _NOTED_ROTATION).any():
            new = replace(new, impairments={ROTATION: unit.angle().flatten().to(new.misfit)})
        return pick(old, new, new.misfit < old.misfit)

    # Noisy soft symbols are themselves out of scale, by up to about their variance.
    has_moved = (unit - 1).abs() > 1e-6 + 0.5 * frame_mean(noises).clamp_max(0.5)
    return again(first, has_moved, better_of_both, problem, tally, unit)


def realigned(run: Run, problem: Problem, tally: Tally) -> Answer:
    """Return ``run``'s answer, mended in the frames whose data lie on a scaled or rotated constellation."""
    answer = run(problem, tally)
    signal = problem.x_prior
    is_discrete = isinstance(signal, Constellation)
    if not (is_discrete or signal.is_gaussian) or len(problem.data_slots) * problem.sizes.users < _FEWEST_SYMBOLS:
        return answer

    def at_shown_amplitude(old: Answer, some: Problem, tally: Tally, amplitude: Tensor) -> Answer:
        if is_discrete:
            return _on_fitted_constellation(run, old, some, tally, amplitude)
        return pick(old, _with_unit(run, some, tally, amplitude), amplitude > 0)

    amplitude, deviation = data_amplitude(problem, answer.noise_var.detach())
    is_off = amplitude.log().abs() > (0.02 if is_discrete else 0.2) + 5 * deviation
    if is_discrete:
        is_guessed = (problem.units.x / getattr(signal, "scale", 1.0)).log().abs() > 1e-9
        is_off = is_off | pilots_disagree(problem, answer) | is_guessed | answer.has_failed
    is_off = is_off & (amplitude > 1e-15) & amplitude.isfinite()
    return again(answer, is_off, at_shown_amplitude, problem, tally.holding(problem, answer), amplitude.detach())
