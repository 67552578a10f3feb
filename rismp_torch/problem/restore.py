"""The last step: from an `Answer` to an `Estimate` in the caller's units."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import frame_mean, positive
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Status


def _with_widened_motion(problem: Problem, answer: Answer) -> Answer:
    """Calibration has raised the predicted error of the last slot. Raise that of all slots by the same factor."""
    if answer.motion is None or answer.cascade_var is None:
        return answer
    slots = problem.sizes.slots
    growth = frame_mean(answer.cascade_var) / positive(frame_mean(answer.motion.at(slots - 1, slots)[1]))
    return replace(answer, motion=replace(answer.motion, errors=answer.motion.errors * growth[..., None, None]))


def restore(problem: Problem, answer: Answer, iterations: Tensor) -> Estimate:
    """Return ``answer``, which has taken these ``iterations`` (B,), in the caller's units and order of slots."""
    residual = (answer.misfit / answer.noise_var).flatten()
    status = torch.where(
        (answer.status == Status.CONVERGED) & answer.has_failed.flatten(), Status.POOR_FIT, answer.status
    )
    dtype = torch.float64 if problem.units.are_extreme else problem.noise_var.dtype
    answer = replace(_with_widened_motion(problem, answer), corrected=None).from_units(
        map_frames(lambda unit: unit.to(dtype), problem.units)
    )

    optional: dict[str, Any] = {} if answer.paths is None else dict(vars(answer.paths))
    if (motion := answer.motion) is not None:
        optional["doppler"] = motion.doppler[:, 0]
        optional |= {f"motion_{name}": getattr(motion, name) for name in ("weights", "errors", "power")}
    h_eff = answer.channel if problem.rows_in_block == 1 else answer.channel.repeat_interleave(problem.rows_in_block, 1)
    return Estimate(
        x=problem.in_caller_order(answer.x.mean),
        x_var=problem.in_caller_order(answer.x.var),
        h_b=None if answer.h_b is None else answer.h_b.mean,
        h_b_var=None if answer.h_b is None else answer.h_b.var,
        h_r=None if answer.h_r is None else answer.h_r.mean,
        h_r_var=None if answer.h_r is None else answer.h_r.var,
        h_eff=h_eff.squeeze(1),
        h_d=answer.h_d,
        own_cascade=answer.cascade,
        own_cascade_var=answer.cascade_var,
        llr=answer.llr,
        noise_var=answer.noise_var.flatten(),
        residual=residual,
        iterations=iterations,
        start_iterations=answer.start_iterations,
        status=status,
        impairments=answer.impairments or None,
        fitted=answer.fitted or None,
        h_r_correlation=answer.h_r_correlation,
        h_b_correlation=answer.h_b_correlation,
        **optional,
    )


def as_called(found: Estimate, frames: Frames) -> Estimate:
    """Return ``found``, which has one batch axis and is folded over any band, with the caller's axes."""

    def unfolded(name: str, values: Tensor) -> Tensor:
        return frames.unflatten(values if frames.band is None else frames.band.unfold(name, values))

    return found.mapped(unfolded)
