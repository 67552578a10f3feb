"""`PathEM`: the joint receiver for hops that are a few paths, and the rivals that those are weighed against."""

import math
from dataclasses import replace
from functools import partial
from types import MappingProxyType

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import map_frames
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.checks import check_count, check_switch, surface_shapes
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.choice import blend, pick
from rismp_torch.receivers.joint.driver import JointReceiver, JointState, Model
from rismp_torch.receivers.joint.scheduled_em import ScheduledEM
from rismp_torch.receivers.models.moving import width_for
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.model import PathModel
from rismp_torch.receivers.models.paths.moving import MovingPaths
from rismp_torch.receivers.models.paths.regions import regions_in
from rismp_torch.receivers.models.paths.result import (
    Verdict,
    drifts,
    has_fans,
    is_bent,
    is_limited_by_diffuse,
    specular_channel,
    verdict_on,
)
from rismp_torch.receivers.models.paths.several import SeveralFit, SeveralSurfaces
from rismp_torch.receivers.models.paths.state import PathState
from rismp_torch.receivers.progress import Run, Tally
from rismp_torch.receivers.rerun import again
from rismp_torch.receivers.wrappers.band import on_each_subcarrier


def _surfaces(state: JointState) -> tuple[PathState, ...]:
    return state.fit.parts if isinstance(state.fit, SeveralFit) else (state.fit,)


def follows_paths(sizes: Sizes, direct_path: bool) -> bool:
    """Tell whether `PathEM` can follow users that move on such a link."""
    return len(surface_shapes(sizes.ris_shape)) == 1 and not direct_path


class PathEM(JointReceiver):
    """The joint receiver for a large RIS under few settings. It needs ``ris_shape`` or a band, and no path count.

    Unless plane waves plainly explain a frame, curved ones are tried too, and the better of the two are weighed against
    `ScheduledEM`'s estimate.

    Args:
        max_iterations: the cap on each stage.
        max_paths: the most paths in Hr, and for each user. Any others are left to the diffuse part.
        restarts: how often the search may begin again from another beam, while it leaves more than noise
            and no two starts agree.
        share_band: whether the subcarriers share their paths. False runs it on each alone.
    """

    uses_shape = uses_statistics = seeks_faults = True
    features = MappingProxyType(
        {"one_setting": "refuses", "prior": "ignores", "doppler": "uses", "combiners": "uses"}
        | dict.fromkeys(("known_rows", "statistics"), "approximates")
    )

    def __init__(
        self, *, max_iterations: int = 100, max_paths: int = 16, restarts: int = 4, share_band: bool = True
    ) -> None:
        super().__init__(max_iterations=max_iterations)
        self.max_paths = check_count("max_paths", max_paths)
        self.restarts = check_count("restarts", restarts, least=0)
        self.shares_band = check_switch("share_band", share_band)

    def solve(self, problem: Problem, tally: Tally) -> Answer:
        shapes = surface_shapes(problem.ris_shape)
        are_tiny = len(shapes) > 1 and max(map(math.prod, shapes)) <= tuned.TINY_SURFACE and problem.band is None
        if are_tiny or (problem.doppler is not None and not follows_paths(problem.sizes, problem.direct_path)):
            return ScheduledEM(max_iterations=2 * self.max_iterations).solve(problem, tally)
        return super().solve(problem, tally)

    def model_for(self, problem: Problem) -> Model:
        if problem.doppler is not None:
            return MovingPaths(self.max_paths, self.restarts, problem, width_for(problem))
        paths = PathModel(self.max_paths, self.restarts, problem)
        count = len(surface_shapes(problem.ris_shape))
        return SeveralSurfaces(paths, count) if count > 1 else paths

    def check_sizes(self, sizes: Sizes) -> None:
        if sizes.ris_shape is None and sizes.subcarriers is None:
            raise InputError("path_em needs ris_shape (system.ris_shape): (count,) for a line, or (rows, columns)")

    def final_solution(self, problem: Problem, state: JointState) -> Solution:
        solution = super().final_solution(problem, state)
        if problem.doppler is not None:
            return solution
        return replace(solution, specular=torch.stack([specular_channel(part) for part in _surfaces(state)]).sum(0))

    def answer(self, problem: Problem, state: JointState, status: Tensor, start_iterations: Tensor) -> Answer:
        parts = (verdict_on(part.problem, part) for part in _surfaces(state))
        each = map_frames(lambda *values: torch.stack(values), *parts)
        verdict = Verdict(each.evidence.sum(0), each.doubt.amax(0), each.worthwhile.any(0))
        return replace(super().answer(problem, state, status, start_iterations), verdict=verdict)

    def _or_curved(self, flat: Answer, problem: Problem, tally: Tally) -> Answer:
        """Search briefly for curved waves. Where it finds some, fit them, and keep them if they explain y better."""

        def fitted(flat: Answer, curved: Problem, tally: Tally) -> Answer:
            new = self.answer(curved, *self.run_stages(curved, tally))
            return pick(flat, new, new.verdict.evidence > flat.verdict.evidence)

        curved = replace(problem, curved=True)
        probe = replace(self.stages(curved)[0], max_iterations=min(tuned.PROBE_ITERATIONS, self.max_iterations))
        state = self.run_stages(curved, tally, [probe])[0]
        # Curved paths that explain under a tenth of what the plane ones do are bent by chance.
        keeps_up = verdict_on(curved, state.fit).evidence.clamp_min(0) >= flat.verdict.evidence / 10
        is_promising = is_bent(curved, state.fit) & keeps_up
        return again(flat, is_promising, fitted, curved, tally)

    def _or_in_regions(self, whole: Answer, problem: Problem, tally: Tally, visible: Tensor) -> Answer:
        """Fit each user's paths to the region that it seems to see, and keep them if they explain y better."""
        regional = replace(problem, visible=visible)
        new = self.answer(regional, *self.run_stages(regional, tally))
        return pick(whole, new, new.verdict.evidence > whole.verdict.evidence)

    def _or_the_hops(self, paths: Answer, problem: Problem, tally: Tally) -> Answer:
        """Weigh the paths against the hops of `ScheduledEM`, which assume no geometry."""
        run: Run = ScheduledEM(max_iterations=2 * self.max_iterations).solve
        run = run if problem.band is None else partial(on_each_subcarrier, run)
        hops = run(replace(problem, names_prior=False), tally)
        if problem.doppler is None:
            return blend(problem, paths, hops, paths.verdict.doubt)
        # Moving users get no blend: the two fits may use different functions of time.
        return pick(paths, hops, hops.predicted_error() <= paths.predicted_error() + paths.verdict.doubt)

    def weigh_rivals(self, problem: Problem, state: JointState, answer: Answer, tally: Tally) -> Answer:
        fit = state.fit
        if isinstance(fit, PathState) and problem.doppler is None and max(problem.ris_shape or [0]) >= 3:
            visible, has_regions = regions_in(problem, answer)
            before = answer.verdict.evidence
            answer = again(
                answer,
                has_regions & (problem.sizes.elements >= tuned.LARGE_SURFACE),
                self._or_in_regions,
                problem,
                tally,
                visible,
            )
            is_unexplained = is_limited_by_diffuse(fit.link) & (answer.verdict.evidence == before)
            if problem.subcarrier_count > 1:
                is_unexplained = is_unexplained | has_fans(problem, fit.link)
            if is_unexplained.any():
                # Curved waves could absorb a drift, and hide its error.
                answer = again(answer, is_unexplained & ~drifts(problem, fit), self._or_curved, problem, tally)
        if problem.band is None or not problem.band.is_comb:
            knows_more = bool(problem.statistics or (problem.doppler is not None and problem.sizes.known_rows))
            answer = again(answer, answer.verdict.worthwhile | knows_more, self._or_the_hops, problem, tally)
        return replace(answer, verdict=None)
