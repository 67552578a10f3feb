"""Each hop is a few plane waves off any grid, plus a diffuse part. docs/paths.md derives it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.layers.paths.fit import PathStep
from rismp_torch.numerics.large import LARGE
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import frame_sum, join_blocks, positive, power, split_blocks
from rismp_torch.problem.design import symbol_grams
from rismp_torch.problem.noise import noise_from_residual
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.driver import Model
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.diffuse import fit_h_b_diffuse, fit_h_r_diffuse
from rismp_torch.receivers.models.paths.regions import refitted_regions
from rismp_torch.receivers.models.paths.restarts import excess, keep_best, with_earliest_delays
from rismp_torch.receivers.models.paths.result import path_solution
from rismp_torch.receivers.models.paths.state import (
    Hop,
    Link,
    PathState,
    direct_path,
    first_state,
    geometries,
    reobserved,
    start_link,
    with_schedule,
)
from rismp_torch.receivers.models.paths.steps import fit_h_b_paths, fit_h_r_paths
from rismp_torch.receivers.stage import Stage


def _diffuse_change(before: Link, link: Link) -> Tensor:
    """Return how far (B, 1, 1) the diffuse parts have moved the cascade, over its predicted error.

    They go on improving in directions that the settings hardly measure, long after the blocks' channels have settled.
    """
    h_r, h_b = power(link.h_r.diffuse - before.h_r.diffuse), power(link.h_b.diffuse - before.h_b.diffuse)
    return (h_r * power(link.h_b.mean) + h_b) / positive(link.cascade_errors.mean(1, keepdim=True))


def _channel(problem: Problem, h_r: Hop, h_b: Hop, with_diffuse: bool) -> Tensor:
    """Return each setting's reflected channel (B, F, P, K, M). Without a diffuse part, Hr's low rank saves work."""

    def reflected(rows: Tensor) -> Tensor:
        return effective_channel(rows, problem.schedule[:, None], h_b.mean.mT)

    if with_diffuse:
        return reflected(h_r.mean)
    joined = geometries(problem)[0].through(h_r.paths[0], lambda rows: join_blocks(reflected(rows)))
    return split_blocks(joined, problem.schedule.shape[1])


def _are_diagonal(grams: Tensor) -> bool:
    return bool((power(grams.triu(1)) <= 1e-8 * power(grams)).all())


class PathModel(Model):
    """At most ``max_paths`` in Hr and for each user, sought from up to ``restarts`` further starts."""

    tolerance = tuned.TOLERANCE

    def __init__(self, max_paths: int, restarts: int, problem: Problem) -> None:
        self.bold, self.strict = PathStep(tuned.SEARCH_MARGIN), PathStep(tuned.MARGIN)
        self.max_paths, self.restarts = max_paths, restarts
        grams = symbol_grams(problem, with_data=False)
        sizes = problem.sizes
        is_small = sizes.phase_blocks * sizes.users * sizes.elements * tuned.MODES <= LARGE
        self.users_are_apart = is_small and not grams.is_meta and _are_diagonal(grams)

    def start(self, evidence: Evidence) -> PathState:
        return first_state(evidence, self.max_paths, self.users_are_apart)

    def searches(self) -> list[Stage]:
        return [
            Stage(
                partial(self._begin, attempt),
                partial(self._search, attempt),
                tuned.SEARCH_ITERATIONS,
                tolerance=0,
                epsilon=tuned.SEARCH_TOLERANCE,
                provisional=True,
                needed=lambda _, state: ~state.is_found,
                leave=keep_best,
            )
            for attempt in range(1 + self.restarts)
        ]

    def _begin(self, attempt: int, _: Problem, state: PathState) -> PathState:
        return replace(state, link=start_link(state.problem, state, attempt), residual=power(state.problem.y))

    def entered(self, state: PathState, on_data: bool) -> PathState:
        problem = state.problem
        if on_data:
            return with_schedule(problem, state, torch.ones_like(problem.schedule.real[..., 0]))
        link = state.link if state.kept is None else with_earliest_delays(state.kept, state)
        disagreement = state.disagreement * ~state.is_found * bool(self.restarts)
        return replace(state, link=link, kept=None, disagreement=disagreement, residual=power(problem.y))

    def _search(self, attempt: int, _: Problem, state: PathState, control: Control) -> PathState:
        # Paths that join Hr before the users' are right can lock in a wrong pair of hops, so a restart waits longer.
        wait = 2 + attempt if attempt else 0
        state = self._update(state, control, with_diffuse=False, wait=wait)
        # While more than noise is left, small steps may still lead to the missing paths.
        change = state.change.where(excess(state.link, state) < tuned.UNEXPLAINED, state.change * tuned.PERSISTENCE)
        return replace(state, change=change + float(control.iteration < wait))

    def update(self, state: PathState, control: Control) -> PathState:
        return self._update(state, control, with_diffuse=True)

    def for_detection(self, state: PathState, control: Control) -> tuple[Tensor, Tensor, Tensor]:
        # Count the channel's error as noise. In the Gram matrix, it would shrink the symbols and inflate the hops.
        link = state.link
        errors = frame_sum(link.cascade_errors) * state.problem.schedule.shape[2]
        return state.problem.y, state.problem.by_block(link.channel).flatten(1, 2), link.noise_var + errors

    def _update(self, state: PathState, control: Control, with_diffuse: bool, wait: int = 0) -> PathState:
        """Update Hb, then Hr unless it has to ``wait`` for more iterations, then the direct path and the noise."""
        problem = state.problem
        before = state.link
        measured = state.measured
        step = self.strict if with_diffuse else self.bold
        if state.visible is not None and (with_diffuse or control.iteration >= tuned.REGION_WAIT):
            visible = refitted_regions(problem, state)
            h_b = replace(before.h_b, specular=before.h_b.specular * visible[:, None])
            state = replace(state, visible=visible, link=replace(before, h_b=h_b))
        state = replace(state, link=replace(state.link, h_b=fit_h_b_paths(step, problem, state, with_diffuse)))
        if with_diffuse:
            state = replace(state, link=replace(state.link, h_b=fit_h_b_diffuse(problem, state)))
        if control.iteration >= wait:
            state = replace(state, link=replace(state.link, h_r=fit_h_r_paths(step, problem, state)))
        h_r = fit_h_r_diffuse(problem, state) if with_diffuse else state.link.h_r
        size = positive(power(h_r.mean)).sqrt()
        h_r, h_b = h_r.scaled(size.reciprocal()), state.link.h_b.scaled(size)

        channel = _channel(problem, h_r, h_b, with_diffuse)
        h_d = before.h_d
        freedom = h_r.freedom + h_b.freedom + state.evidence.symbols.freedom
        if problem.direct_path:
            h_d = direct_path(measured.z - measured.through(channel), measured, before.noise_var)
            channel, freedom = channel + h_d[:, :, None], freedom + h_d[0].numel()
        misfit = state.mode_energies(measured.z - measured.through(channel))
        samples = misfit.shape[1] * measured.columns + measured.spare_samples
        residual = (frame_sum(misfit) + measured.spare_energy) / samples
        noise_var = problem.bound_noise(noise_from_residual(residual, freedom / samples))
        link = Link(h_r, h_b, h_d, channel, misfit, noise_var)
        # Each fitted parameter brings one sample's noise into the blocks' channels.
        error = (
            residual.maximum(noise_var) * (h_r.freedom + h_b.freedom) / (misfit.shape[1] * frame_sum(measured.energies))
        )
        change = power(channel - before.channel) / positive(error) / (1 + (control.iteration / tuned.PATIENCE) ** 4)
        change = change.maximum(_diffuse_change(before, link)) if with_diffuse else change
        return replace(state, link=link, residual=residual, change=change)

    def reobserved(self, state: PathState) -> PathState:
        return reobserved(state)

    def report(self, state: PathState) -> Solution:
        return path_solution(state.problem, state)
