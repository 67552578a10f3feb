"""Paths of users that move. A path's Doppler shift is one more frequency, along an axis of times in the frame.

Hb(t) is interpolated from its values at a few evenly spaced times. On those, a path is a plane wave, so the model of
the paths runs unchanged on a surface that has one copy of its elements for each time.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rismp_torch.numerics import clarke
from rismp_torch.numerics.linalg import pseudo_inverse
from rismp_torch.numerics.tensors import abs2, positive, widen
from rismp_torch.numerics.waves import wrap
from rismp_torch.problem.motion import Motion
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.errors import hops_with_error
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.models.paths.model import PathModel
from rismp_torch.receivers.models.paths.state import PathState

SOUGHT_CYCLES = 2.0
"""The largest Doppler shift, in cycles per frame, that is sought if ``doppler`` is ``auto``."""

_MAIN = 0.03  # Only paths above this share of a user's strongest set its largest shift. Weaker ones are too noisy.
_RIDGE = 1e-7  # Keeps the interpolation's weights small, at an error of about that share.


class MovingPaths(PathModel):
    """`PathModel` for frames like ``problem``, whose ``doppler`` bounds the shifts. Hr holds still.

    ``width`` is the number of Clarke's functions on which the result is given.
    """

    def __init__(self, max_paths: int, restarts: int, problem: Problem, width: int) -> None:
        super().__init__(max_paths, restarts, problem)
        self.doppler = problem.doppler
        self.width = width
        self.slots = problem.sizes.slots
        self.largest = max(self.doppler) if isinstance(self.doppler, tuple) else SOUGHT_CYCLES / self.slots
        times = np.linspace(0, self.slots - 1, math.ceil(4 * self.largest * self.slots) + 4)
        among, towards = (
            clarke.correlation(self.largest, times[:, None] - targets) for targets in (times, np.arange(self.slots))
        )
        weights = np.linalg.solve(among + _RIDGE * np.eye(len(times)), towards)
        self.weights = torch.from_numpy(weights.T).to(problem.y.device)  # (T, times)

    def _copied(self, evidence: Evidence) -> Evidence:
        problem = evidence.problem
        weights = self.weights.to(evidence.problem.noise_var)
        phases = (weights[..., None] * problem.phases[:, :, None]).flatten(2)
        shape = (weights.shape[1], *(problem.ris_shape or ()))
        rows = phases[:, :0]
        problem = replace(problem, phases=phases, ris_shape=shape, known_rows=rows, known_rows_var=None, doppler=None)
        return replace(evidence, problem=problem)

    def start(self, evidence: Evidence) -> PathState:
        return super().start(self._copied(evidence))

    def reobserved(self, state: PathState) -> PathState:
        return super().reobserved(replace(state, evidence=self._copied(state.evidence)))

    def _shifts(self, found: Solution) -> Tensor:
        """Return each user's largest shift (B, 1, M): as told, or else that of its main paths."""
        assert found.paths is not None
        powers = abs2(found.paths.h_b_gains)
        times = self.weights.shape[1]
        if isinstance(self.doppler, tuple):
            return self.weights.new_tensor(self.doppler).expand(len(powers), 1, -1)
        steps = wrap(math.tau * found.paths.h_b_frequencies[..., 0].double()).abs() / math.tau
        main = (steps * (powers > _MAIN * powers.amax(2, keepdim=True))).amax(2)[:, None]
        return (main * (times - 1) / max(self.slots - 1, 1)).clamp_max(self.largest)

    def report(self, state: PathState) -> Solution:
        found = super().report(state)
        times = self.weights.shape[1]
        assert found.h_r is not None and found.h_b is not None
        h_r = found.h_r.mean.unflatten(2, (times, -1))
        still = h_r[:, :, times // 2]
        # Hr is static, so move any variation in time that was fitted to it over to Hb.
        turned = torch.linalg.vecdot(still[:, :, None], h_r, dim=1) / positive(abs2(still).sum(1, keepdim=True))
        by_time = widen(found.h_b.mean.unflatten(1, (times, -1)) * turned[..., None])
        doppler = self._shifts(found)
        basis = clarke.basis(doppler[:, 0].cpu().numpy(), self.slots, np.arange(self.slots), self.width)
        functions = torch.from_numpy(basis).to(self.weights)
        onto = pseudo_inverse(functions.mT @ functions) @ functions.mT @ self.weights
        error = widen(found.cascade_error()).mean(2)[..., None, None].expand(-1, still.shape[2], -1, -1, -1)
        motion = Motion(
            doppler,
            torch.einsum("bmqt,btnm->bnmq", onto.to(by_time), by_time),
            error * torch.eye(self.width, device=error.device),
            widen(abs2(found.whole_cascade())).mean((1, 2))[:, None],
        )
        h_b, error = motion.at(self.slots - 1, self.slots)
        h_b, error = h_b.to(still), error[:, None].to(found.noise_var)
        hops = dict(zip(("h_r", "h_b"), hops_with_error(still, h_b, error), strict=True))
        cascade = still[..., None] * h_b[:, None]
        return replace(found, **hops, cascade=cascade, cascade_var=error, paths=None, motion=motion)  # type: ignore[arg-type]
