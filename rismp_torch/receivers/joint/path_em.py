"""`PathEM`: the joint receiver for hops that are a few paths, and the rivals that those are weighed against."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import take_frames, where_frames, with_frames
from rismp_torch.numerics.tensors import to_device
from rismp_torch.problem import Problem, Solution, Status
from rismp_torch.problem.checks import check_count, check_switch, surface_shapes
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers.base import Receiver, Rivals
from rismp_torch.receivers.calibration import calibrate
from rismp_torch.receivers.calibration.errors import predicted_error
from rismp_torch.receivers.choice import chosen, weighed_against
from rismp_torch.receivers.joint.driver import JointReceiver, JointState, Model
from rismp_torch.receivers.joint.scheduled_em import ScheduledEM
from rismp_torch.receivers.loop import run_stage
from rismp_torch.receivers.models.moving import width_for
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.model import PathModel
from rismp_torch.receivers.models.paths.moving import MovingPaths
from rismp_torch.receivers.models.paths.result import (
    credibility,
    drifts,
    evidence,
    has_fans,
    is_bent,
    is_limited_by_diffuse,
    specular_channel,
)
from rismp_torch.receivers.models.paths.several import SeveralFit, SeveralSurfaces
from rismp_torch.receivers.models.paths.state import PathState
from rismp_torch.receivers.wrappers.band import EachSubcarrier


@dataclass(frozen=True)
class _Verdict:
    """A ``solution``, the `evidence` for its paths, and their `credibility`."""

    solution: Solution
    evidence: Tensor
    specular: Tensor
    doubt: Tensor
    worthwhile: Tensor

    @classmethod
    def of(cls, solution: Solution, *surfaces: PathState) -> "_Verdict":
        parts = [(evidence(s.problem, s), specular_channel(s), *credibility(s.problem, s)) for s in surfaces]
        nats, specular, doubt, worthwhile = map(torch.stack, zip(*parts, strict=True))
        return cls(solution, nats.sum(0), specular.sum(0), doubt.amax(0), worthwhile.any(0))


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

    uses_shape = uses_statistics = True

    def __init__(
        self, *, max_iterations: int = 100, max_paths: int = 16, restarts: int = 4, share_band: bool = True
    ) -> None:
        super().__init__(max_iterations=max_iterations)
        self.max_paths = check_count("max_paths", max_paths)
        self.restarts = check_count("restarts", restarts, least=0)
        self.shares_band = check_switch("share_band", share_band)

    def model_for(self, problem: Problem) -> Model:
        if problem.doppler is not None:
            if not follows_paths(problem.sizes, problem.direct_path):
                raise InputError("under a doppler, path_em takes one surface and no direct_path; use algorithm=auto")
            return MovingPaths(self.max_paths, self.restarts, problem, width_for(problem))
        paths, count = PathModel(self.max_paths, self.restarts, problem), len(surface_shapes(problem.ris_shape))
        return SeveralSurfaces(paths, count) if count > 1 else paths

    def check_sizes(self, sizes: Sizes) -> None:
        if sizes.ris_shape is None and sizes.subcarriers is None:
            raise InputError("path_em needs ris_shape (system.ris_shape): (count,) for a line, or (rows, columns)")

    def _with_curved_waves(self, problem: Problem, state: PathState, flat: _Verdict, rivals: Rivals) -> _Verdict:
        """Return the verdict on curved waves where they explain y better than plane ones, and ``flat`` elsewhere."""
        unexplained = is_limited_by_diffuse(state.link)
        if len(problem.band or [0]) > 1:
            unexplained = unexplained | has_fans(problem, state.link)
        unexplained = unexplained & ~drifts(problem, state)  # Curved waves could absorb a drift, and hide its error.
        if not problem.ris_shape or max(problem.ris_shape) < 3 or not (frames := chosen(unexplained)):
            return flat
        curved = replace(take_frames(problem, frames), curved=True)
        probe = replace(self.stages(curved)[0], max_iterations=min(tuned.PROBE_ITERATIONS, self.max_iterations))
        probed = run_stage(
            probe,
            curved,
            None,
            lambda rows, batch: rivals.count([frames[i] for i in rows], batch.read("pacing").damping),
        )
        if not (bent := chosen(is_bent(curved, probed.state.fit))):
            return flat
        curved, frames = take_frames(curved, bent), [frames[each] for each in bent]
        found, _, _, status = self.run_stages(curved, rivals.following(frames))
        rival, index = _Verdict.of(self.final_solution(curved, found), found.fit), to_device(frames, problem.y.device)
        wins = (rival.evidence > flat.evidence[index]) & (status != Status.DIVERGED)[:, None, None]
        return with_frames(flat, index, where_frames(wins, rival, take_frames(flat, frames)))

    def weigh_rivals(self, problem: Problem, state: JointState, solution: Solution, rivals: Rivals) -> Solution:
        if problem.doppler is not None:
            return self._or_moving_hops(problem, _Verdict.of(solution, state.fit), rivals)
        if isinstance(state.fit, SeveralFit):
            verdict = _Verdict.of(solution, *state.fit.parts)
        else:
            verdict = self._with_curved_waves(problem, state.fit, _Verdict.of(solution, state.fit), rivals)
        return replace(self._against_the_hops(problem, verdict, rivals), specular=verdict.specular)

    def _or_moving_hops(self, problem: Problem, verdict: _Verdict, rivals: Rivals) -> Solution:
        """Choose one of the two models: a mixture would have no weights on one set of functions of time."""
        if not (frames := chosen(verdict.worthwhile | bool(problem.statistics or problem.sizes.known_rows))):
            return verdict.solution
        some, ours = take_frames((replace(problem, names_prior=False), verdict), frames)
        paths = calibrate(some, ours.solution)
        hops = ScheduledEM(max_iterations=2 * self.max_iterations).solve(some, rivals.following(frames))[0]
        wins = predicted_error(paths) + ours.doubt < predicted_error(hops)
        index = to_device(frames, problem.y.device)
        return with_frames(calibrate(problem, verdict.solution), index, where_frames(wins, paths, hops))

    def _against_the_hops(self, problem: Problem, verdict: _Verdict, rivals: Rivals) -> Solution:
        if problem.band is not None and problem.band.is_comb:
            return verdict.solution
        general: Receiver = ScheduledEM(max_iterations=2 * self.max_iterations)
        general = general if problem.band is None else EachSubcarrier(general)
        worthwhile = verdict.worthwhile | (problem.statistics is not None)
        return weighed_against(
            general, replace(problem, names_prior=False), verdict.solution, rivals, verdict.doubt, worthwhile
        )
