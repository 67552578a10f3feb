"""From a `Solution` back to the caller's units."""

from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import frame_mean, positive, power
from rismp_torch.priors import Belief
from rismp_torch.problem.estimate import Estimate, Status
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution

_POOR_FIT = 3.0  # Residual over noise; a good fit is below 1.


def restore(
    problem: Problem,
    solution: Solution,
    iterations: Tensor,
    start_iterations: Tensor,
    status: Tensor,
) -> Estimate:
    """Return ``solution`` in the caller's units. The three counters are (B,)."""
    units, dtype = problem.units, problem.y.real.dtype
    noise_var = problem.bound_noise(solution.noise_var)
    misfit, *values = solution.refitted or [power(problem.residual(solution))]
    residual = (misfit / noise_var).flatten()
    poor = residual > _POOR_FIT
    if solution.poor_fit is not None:
        poor = poor | solution.poor_fit.flatten()
    status = torch.where((status == Status.CONVERGED) & poor, Status.POOR_FIT, status)
    if units.are_extreme:
        dtype = torch.float64

    def hop(belief: Belief | None, unit: Tensor) -> tuple[Tensor | None, Tensor | None]:
        if belief is None:
            return None, None
        return belief.mean * unit.to(dtype), belief.var * unit.square().to(dtype)

    (h_b, h_b_var), (h_r, h_r_var) = hop(solution.h_b, units.h_b), hop(solution.h_r, units.h_r)
    gain = (units.y / units.x).to(dtype)
    paths: dict[str, Any] = {}
    if (found := solution.paths) is not None:
        gains = {"h_r_gains": found.h_r_gains * units.h_r.to(dtype), "h_b_gains": found.h_b_gains * units.h_b.to(dtype)}
        paths = vars(found) | gains
    cascade_unit = (units.h_r * units.h_b).to(dtype)[..., None]
    if (motion := solution.motion) is not None and solution.cascade_var is not None:
        # Whatever has widened the last slot's error holds for every slot.
        growth = frame_mean(solution.cascade_var) / positive(
            frame_mean(motion.at(problem.sizes.slots - 1, problem.sizes.slots)[1])
        )
        h_b_weights, h_d_weights = motion.weights.tensor_split([problem.sizes.elements], 1)
        paths = {
            "doppler": motion.doppler[:, 0],
            "motion_weights": torch.cat([h_b_weights * units.h_b[..., None], h_d_weights * gain[..., None]], 1),
            "motion_errors": motion.errors * (growth[..., None] * cascade_unit.square())[..., None],
            "motion_power": motion.power * cascade_unit[:, 0].square(),
        }
    return Estimate(
        x=problem.in_caller_order(solution.x.mean) * units.x.to(dtype),
        h_b=h_b,
        h_r=h_r,
        h_eff=(solution.channel * gain[:, None]).squeeze(1),
        h_d=None if solution.h_d is None else solution.h_d * gain,
        x_var=problem.in_caller_order(solution.x.var) * units.x.square().to(dtype),
        h_b_var=h_b_var,
        h_r_var=h_r_var,
        llr=problem.llr(solution),
        noise_var=(noise_var * units.y.square()).flatten().to(dtype),
        residual=residual,
        iterations=iterations,
        start_iterations=start_iterations,
        status=status,
        **paths,
        impairments={str(place): value for place, value in enumerate(values)} or None,
        own_cascade=None if solution.cascade is None else solution.cascade * cascade_unit,
        own_cascade_var=None if solution.cascade_var is None else solution.cascade_var * cascade_unit.square(),
    )
