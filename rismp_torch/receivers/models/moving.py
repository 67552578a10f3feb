"""Moving users, each as Q static virtual users: user (m, q) sends ψ_q(t) x_m(t), for Clarke's basis functions ψ."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rismp_torch.numerics import clarke
from rismp_torch.numerics.tensors import abs2, frame_mean, to_device
from rismp_torch.priors import Belief
from rismp_torch.problem.motion import Motion
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.errors import hops_with_error
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.driver import Fit, Model
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.models.hops.errors import routed_errors
from rismp_torch.receivers.models.hops.model import HopFit, HopModel

CYCLES = (0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0)
"""The Doppler shifts, in cycles per frame, that ``doppler="auto"`` tries in turn."""


def width_for(problem: Problem) -> int:
    """Return how many of Clarke's functions a result has: enough for any shift that ``doppler`` allows."""
    largest = max(problem.doppler) if isinstance(problem.doppler, tuple) else CYCLES[-1] / problem.sizes.slots
    return clarke.basis(np.array(largest), problem.sizes.slots, np.zeros(1)).shape[-1]


@dataclass(frozen=True)
class MovingFit(Fit):
    """The fit of the ``still`` users that stand for the moving ones."""

    still: HopFit


class MovingModel(Model):
    """``hops`` for users with these ``doppler`` shifts. Hr holds still; Hb and any direct path move."""

    def __init__(self, hops: HopModel, doppler: tuple[float, ...], problem: Problem) -> None:
        self.hops, self.doppler = hops, doppler
        self.tolerance, self.uses_data = hops.tolerance, hops.uses_data
        functions = clarke.basis(np.array(doppler), problem.sizes.slots, np.arange(problem.sizes.slots))
        self.functions = torch.from_numpy(functions).mT.to(problem.noise_var)  # (M, Q, T)
        self.padding = max(width_for(problem) - functions.shape[2], 0)

    def _parts(self, x: Tensor, functions: Tensor) -> Tensor:
        return (x[:, :, None] * functions).flatten(1, 2)

    def _still_problem(self, problem: Problem) -> Problem:
        count = self.functions.shape[1]
        known = problem.statistics
        if known is not None:
            h_b, h_d = (
                None if cov is None else cov.repeat_interleave(count, 1) for cov in (known.h_b_cov, known.h_d_cov)
            )
            known = replace(known, h_b_cov=h_b, h_d_cov=h_d)
        surface = problem.surface and replace(
            problem.surface, sides=tuple(np.repeat(problem.surface.sides, count).tolist())
        )
        pilots = self._parts(problem.pilots, self.functions[..., to_device(problem.pilot_slots, problem.y.device)])
        return replace(problem, pilots=pilots, statistics=known, surface=surface, tied=count, doppler=None)

    def _still(self, evidence: Evidence) -> Evidence:
        symbols = evidence.symbols
        by_slot = self.functions.flatten(0, 1).T
        gram = symbols.gram.repeat_interleave(self.functions.shape[1], 2).repeat_interleave(self.functions.shape[1], 3)
        x = Belief(self._parts(symbols.x.mean, self.functions), self._parts(symbols.x.var, self.functions.square()))
        symbols = replace(
            symbols,
            x=x,
            hidden=symbols.hidden.repeat_interleave(self.functions.shape[1], 3) * by_slot[:, None],
            gram=gram.to(torch.promote_types(gram.dtype, torch.float64))
            * (by_slot.double()[..., None] * by_slot[:, None]),
        )
        return replace(evidence, problem=self._still_problem(evidence.problem), symbols=symbols)

    def start(self, evidence: Evidence) -> MovingFit:
        still = self.hops.start(self._still(evidence))
        return MovingFit(still.residual, still.change, evidence, still)

    def update(self, fit: MovingFit, control: Control) -> MovingFit:
        still = replace(fit.still, evidence=self._still(fit.evidence)) if fit.evidence.on_data else fit.still
        still = self.hops.update(still, control)
        return MovingFit(still.residual, still.change, fit.evidence, still)

    def reobserved(self, fit: MovingFit) -> MovingFit:
        return replace(fit, still=replace(fit.still, evidence=self._still(fit.evidence)))

    def _solution(self, fit: MovingFit, errors: Tensor) -> Solution:
        """``errors`` is as in `Motion`."""
        still = fit.still
        like = fit.problem.y
        users, count = self.functions.shape[:2]
        h_r = (still.priors.colouring.modes @ still.h_r.mean).to(like)
        power = frame_mean(abs2(h_r)) * still.priors.h_b.power[..., ::count]
        motion = Motion(
            to_device(self.doppler, like.device, torch.float64).expand(len(like), 1, -1),
            torch.nn.functional.pad(still.columns.mean.unflatten(2, (users, count)), (0, self.padding)),
            torch.nn.functional.pad(errors, (0, self.padding) * 2),
            power,
        )
        last = self.functions[..., -1].double()
        h_b, h_d = (
            (still.columns.mean.unflatten(2, (users, count)) * last).sum(3).to(like).tensor_split([h_r.shape[2]], 1)
        )
        error = (errors * (last[..., None] * last[:, None])).sum((3, 4)).clamp_min(0)[:, None].to(still.noise_var)
        channel = (still.channel.unflatten(3, (users, count)) * self.functions.movedim(2, 0)[:, None]).sum(4)
        h_r_belief, h_b_belief = hops_with_error(h_r, h_b, error)
        hops = {"h_r": h_r_belief, "h_b": h_b_belief, "h_d": h_d if fit.problem.direct_path else None}
        cascade = {"cascade": h_r[..., None] * h_b[:, None], "cascade_var": error}
        return fit.evidence.solution(channel, still.noise_var, **hops, **cascade, motion=motion, freedom=still.freedom)

    def report(self, fit: MovingFit) -> Solution:
        var = fit.still.columns.var[:, : fit.problem.sizes.elements] * frame_mean(abs2(fit.still.h_r.mean))
        return self._solution(fit, var.unflatten(2, self.functions.shape[:2]).diag_embed())

    def final_report(self, fit: MovingFit) -> Solution:
        still = fit.still
        h_b = fit.still.columns.mean[:, : fit.problem.sizes.elements]
        return self._solution(fit, routed_errors(still.problem, still.h_r.mean, h_b, *self.hops.sampled_errors(still)))

    def memory(self, problem: Problem) -> int:
        still = self._still_problem(problem)
        return self.hops.memory(still) + 96 * problem.sizes.slots * still.sizes.users * (
            still.sizes.users + problem.sizes.antennas
        )
