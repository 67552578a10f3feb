"""`PathEM`: each hop is a few plane waves off any grid, plus a diffuse part. docs/paths.md derives it."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.layers.paths.fit import PathStep
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.numerics.batches import map_frames, take_frames, where_frames
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import frame_sum, positive, power, split_blocks, to_device
from rismp_torch.problem import Problem, Solution, Status
from rismp_torch.problem.checks import check_count, check_switch
from rismp_torch.problem.noise import noise_from_residual
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.detection import detect_blocks
from rismp_torch.receivers.joint.evidence import Measurements
from rismp_torch.receivers.joint.rivals import weighed_against
from rismp_torch.receivers.joint.scheduled_em import ScheduledEM
from rismp_torch.receivers.loop import Stage, run_stage
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.diffuse import fit_h_b_diffuse, fit_h_r_diffuse
from rismp_torch.receivers.models.paths.restarts import is_found, keep_best, with_earliest_delays
from rismp_torch.receivers.models.paths.result import (
    credibility,
    drifts,
    evidence,
    has_fans,
    is_bent,
    is_limited_by_diffuse,
    path_solution,
)
from rismp_torch.receivers.models.paths.state import (
    Link,
    PathState,
    band_view,
    direct_path,
    first_state,
    geometries,
    reobserved,
    start_link,
    with_schedule,
)
from rismp_torch.receivers.models.paths.steps import fit_h_b_paths, fit_h_r_paths


def _diffuse_change(before: Link, link: Link) -> Tensor:
    """Return how far (B, 1, 1) the diffuse parts have moved the cascade, over its predicted error.

    They go on improving in directions that the settings hardly measure, long after the blocks' channels have settled.
    """
    h_r, h_b = power(link.h_r.diffuse - before.h_r.diffuse), power(link.h_b.diffuse - before.h_b.diffuse)
    return (h_r * power(link.h_b.mean) + h_b) / positive(link.cascade_errors.mean(1, keepdim=True))


@dataclass(frozen=True)
class _Verdict:
    """A ``solution``, the `evidence` for its paths, and their `credibility`."""

    solution: Solution
    evidence: Tensor
    doubt: Tensor
    worthwhile: Tensor

    @classmethod
    def of(cls, problem: Problem, state: PathState) -> "_Verdict":
        return cls(path_solution(problem, state), evidence(problem, state), *credibility(problem, state))


def _chosen(mask: Tensor) -> list[int]:
    return mask.flatten().nonzero()[:, 0].tolist()


def _needs_restart(problem: Problem, state: PathState) -> Tensor:
    return ~is_found(keep_best(state), geometries(problem)[0])


class PathEM(Receiver):
    """The joint receiver for a large RIS under few settings. It needs ``ris_shape`` or a band, and no path count.

    Unless plane waves plainly explain a frame, curved ones are tried too, and on one subcarrier the better of the two
    are weighed against `ScheduledEM`'s estimate.

    Args:
        max_iterations: the cap on each stage.
        max_paths: the most paths in Hr, and for each user. Any others are left to the diffuse part.
        restarts: how often the search may begin again from another beam, while it leaves more than noise
            and no two starts agree.
        share_band: whether the subcarriers share their paths. False runs it on each alone.
    """

    uses_shape = uses_statistics = fits_impairments = True

    def __init__(
        self, *, max_iterations: int = 100, max_paths: int = 16, restarts: int = 4, share_band: bool = True
    ) -> None:
        super().__init__()
        self.bold, self.strict, self.detector = PathStep(tuned.SEARCH_MARGIN), PathStep(tuned.MARGIN), Detector()
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.max_paths = check_count("max_paths", max_paths)
        self.restarts = check_count("restarts", restarts, least=0)
        self.shares_band = check_switch("share_band", share_band)

    def stages(self, problem: Problem) -> list[Stage]:
        stage = partial(Stage, max_iterations=self.max_iterations, tolerance=0, epsilon=tuned.TOLERANCE)
        searches = min(self.max_iterations, tuned.SEARCH_ITERATIONS)
        stages = [
            stage(
                partial(self._start, attempt),
                partial(self._search, attempt),
                max_iterations=searches,
                provisional=True,
                needed=_needs_restart,
            )
            for attempt in range(1 + self.restarts)
        ]
        stages.append(stage(self._choose, self._refine))
        if problem.data_slots:
            stages.append(stage(self._add_data, self._detect_and_refine))
        return stages

    def _start(self, attempt: int, problem: Problem, state: PathState | None) -> PathState:
        state = first_state(problem, self.max_paths) if state is None else keep_best(state)
        return replace(state, link=start_link(problem, state, attempt), residual=power(problem.y))

    def _choose(self, problem: Problem, state: PathState) -> PathState:
        state = keep_best(state)
        in_doubt = ~is_found(state, geometries(problem)[0]) * bool(self.restarts)
        link = with_earliest_delays(problem, state)
        return replace(state, link=link, disagreement=state.disagreement * in_doubt, residual=power(problem.y))

    def _add_data(self, problem: Problem, state: PathState) -> PathState:
        return replace(
            with_schedule(problem, state, torch.ones_like(problem.schedule.real[..., 0])), residual=power(problem.y)
        )

    def _search(self, attempt: int, problem: Problem, state: PathState, control: Control) -> PathState:
        if not attempt:
            return self._update(problem, state, control, with_diffuse=False)
        # Paths that join Hr before the users' are right can lock in a wrong pair of hops, so a restart waits longer.
        wait = 2 + attempt
        state = self._update(problem, state, control, with_diffuse=False, wait=wait)
        return replace(state, change=state.change + float(control.iteration < wait))

    def _refine(self, problem: Problem, state: PathState, control: Control) -> PathState:
        return self._update(problem, state, control, with_diffuse=True)

    def _detect_and_refine(self, problem: Problem, state: PathState, control: Control) -> PathState:
        link, (y, pilots, is_data) = state.link, band_view(problem)
        # Count the channel's error as noise. In the Gram matrix, it would shrink the symbols and inflate the hops.
        errors = frame_sum(link.cascade_errors) * problem.schedule.shape[2]
        precision = (link.noise_var + errors).reciprocal()[..., None, None]
        channel = problem.by_block(link.channel)
        gram, matched = (channel.mH @ each * precision for each in (channel, split_blocks(y, channel.shape[2])))
        symbols = detect_blocks(self.detector, problem, state.symbols.prior, gram, matched, pilots, is_data)
        measured = Measurements.of(problem, y, symbols, is_data.numel(), on_data=True)
        return self._update(problem, replace(state, symbols=symbols, measured=measured), control, with_diffuse=True)

    def _update(
        self, problem: Problem, state: PathState, control: Control, with_diffuse: bool, wait: int = 0
    ) -> PathState:
        """Update Hb, then Hr unless it has to ``wait`` for more iterations, then the direct path and the noise."""
        before, measured, step = state.link, state.measured, self.strict if with_diffuse else self.bold
        state = replace(state, link=replace(state.link, h_b=fit_h_b_paths(step, problem, state)))
        if with_diffuse:
            state = replace(state, link=replace(state.link, h_b=fit_h_b_diffuse(problem, state)))
        if control.iteration >= wait:
            state = replace(state, link=replace(state.link, h_r=fit_h_r_paths(step, problem, state)))
        h_r = fit_h_r_diffuse(problem, state) if with_diffuse else state.link.h_r
        size = positive(power(h_r.mean)).sqrt()
        h_r, h_b = h_r.scaled(size.reciprocal()), state.link.h_b.scaled(size)

        channel, h_d = effective_channel(h_r.mean, problem.schedule[:, None], h_b.mean.mT), before.h_d
        freedom = h_r.freedom + h_b.freedom + state.symbols.freedom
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
        if with_diffuse:
            change = change.maximum(
                _diffuse_change(before, link) / (1 + (control.iteration / tuned.DIFFUSE_PATIENCE) ** 4)
            )
        return replace(state, link=link, residual=residual, change=change)

    def reobserved(self, problem: Problem, state: PathState) -> PathState:
        return reobserved(problem, state)

    def check_sizes(self, sizes: Sizes) -> None:
        if sizes.phase_blocks == 1:
            raise InputError("path_em needs a schedule of phases, not one setting; use algorithm=auto")
        if sizes.ris_shape is None and sizes.subcarriers is None:
            raise InputError("path_em needs ris_shape (system.ris_shape): (count,) for a line, or (rows, columns)")

    def solution(self, problem: Problem, state: PathState) -> Solution:
        return path_solution(problem, state)

    def _with_curved_waves(self, problem: Problem, state: PathState, flat: _Verdict) -> _Verdict:
        """Return the verdict on curved waves where they explain y better than plane ones, and ``flat`` elsewhere."""
        unexplained = is_limited_by_diffuse(state.link)
        if len(problem.band or [0]) > 1:
            unexplained = unexplained | has_fans(problem, state.link)
        unexplained = unexplained & ~drifts(problem, state)  # Curved waves could absorb a drift, and hide its error.
        if not problem.ris_shape or max(problem.ris_shape) < 3 or not (frames := _chosen(unexplained)):
            return flat
        curved = replace(take_frames(problem, frames), curved=True)
        probe = replace(self.stages(curved)[0], max_iterations=min(tuned.PROBE_ITERATIONS, self.max_iterations))
        if not (bent := _chosen(is_bent(curved, run_stage(probe, curved, None).state))):
            return flat
        curved, frames = take_frames(curved, bent), [frames[each] for each in bent]
        found, _, _, status = self.run_stages(curved, None)
        rival, index = _Verdict.of(curved, found), to_device(frames, problem.y.device)
        wins = (rival.evidence > flat.evidence[index]) & (status != Status.DIVERGED)[:, None, None]
        return map_frames(
            lambda every, these: every.index_copy(0, index, these),
            flat,
            where_frames(wins, rival, take_frames(flat, frames)),
        )

    def final_solution(self, problem: Problem, state: PathState) -> Solution:
        verdict = self._with_curved_waves(problem, state, _Verdict.of(problem, state))
        if len(problem.band or [0]) > 1:
            return verdict.solution
        general = ScheduledEM(max_iterations=2 * self.max_iterations)
        general.detector, worthwhile = self.detector, verdict.worthwhile | (problem.statistics is not None)
        return weighed_against(general, replace(problem, band=None), verdict.solution, verdict.doubt, worthwhile)
