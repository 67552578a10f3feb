"""The step "explain": list the faults that each frame shows, beyond those that have been fitted already.

The tests, in ``diagnosis/signs.py``, are cheap, and only propose. Each proposal is then solved, and `choose` keeps
the best.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.diagnosis.residual import (
    is_explained,
)
from rismp_torch.diagnosis.signs import DRIFT, DRIFTS, frames_in_doubt, outside_frame, shifted, signs_of
from rismp_torch.impairments.additive import Bursts
from rismp_torch.impairments.registry import DIRECT_PATH, IMPAIRMENTS, LAG, MOTION, SHIFT, SWAPPED, can_fit, in_order
from rismp_torch.impairments.settings import PhaseNoise
from rismp_torch.numerics.batches import map_frames, take_frames, with_frames
from rismp_torch.numerics.tensors import slot_phases, to_device
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.noise import with_noise_unknown
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.features import REFUSES, support
from rismp_torch.receivers.solver import Solver


@dataclass(frozen=True)
class Explanation:
    """A fault that is worth a fit. Each tensor is (B, 1, 1).

    Attributes:
        wanted: the frames that show it.
        problem: the frames, with the fault allowed for.
        shift: its size, for a late capture or a late surface.
        waits: the frames in which it is fitted only if no explanation before it leaves just the noise.
        control: ``problem`` without the fault, but under the same model and with the same samples left out.
        is_favoured: the frames in which it wins against any fit that is ahead only by chance.
    """

    name: str
    wanted: Tensor
    problem: Problem
    shift: Tensor | None = None
    waits: Tensor | None = None
    control: Problem | None = None
    is_favoured: Tensor | bool = False


def _keeping(problem: Problem, kept: Tensor) -> Problem:
    """Return the frames with only the slots that ``kept`` (B, 1, T) marks."""
    valid = kept.expand_as(problem.y) if problem.valid is None else kept & problem.valid
    return replace(problem, y=problem.y * valid, valid=valid)


def _late_capture(problem: Problem, shift: Tensor) -> Explanation:
    """Explain the frames by a capture that is ``shift`` (B, 1, 1) slots late. Slots from outside the frame are lost."""
    control = with_noise_unknown(replace(_keeping(problem, ~outside_frame(problem, shift)), cells=None))
    assert control.valid is not None
    in_time = replace(control, y=shifted(problem, control.y, shift), valid=shifted(problem, control.valid, shift))
    return Explanation(SHIFT, shift != 0, in_time, shift, control=control)


def _late_surface(problem: Problem, lag: Tensor) -> Explanation:
    """Explain the frames by a surface that switches ``lag`` (B, 1, 1) settings late. One block's setting is unknown."""
    blocks = problem.phases.shape[1]
    told = torch.arange(blocks, device=lag.device)[:, None] - lag
    phases = problem.phases.gather(1, (told % blocks).expand_as(problem.phases))
    is_known = slot_phases((told >= 0) & (told < blocks), problem.sizes.slots // problem.subcarrier_count)
    control = _keeping(problem, is_known.tile(problem.subcarrier_count))
    return Explanation(LAG, lag != 0, replace(control, phases=phases), lag, control=control)


def _is_possible(name: str, solver: Solver, problem: Problem) -> bool:
    """Tell whether ``solver`` could fit this fault to such frames, and has not been asked to already."""
    fitted = problem.faults.impairments
    has_schedule = problem.schedule.shape[1] > 1
    if name == DIRECT_PATH:
        return has_schedule and not problem.direct_path and support(solver)["direct_path"] is not REFUSES
    if name == MOTION:
        is_free = (
            problem.doppler is None and problem.band is None and getattr(problem.statistics, "h_b_mean", None) is None
        )
        can_follow = support(solver)["doppler"] is not REFUSES and not any(other.needs_schedule for other in fitted)
        return has_schedule and is_free and can_follow and problem.y.is_complex()
    if name == DRIFT:
        return has_schedule and any(_is_possible(part, solver, problem) for part in DRIFTS[2:])
    if name in IMPAIRMENTS:
        return all(other.name != name for other in fitted) and can_fit(IMPAIRMENTS[name](), problem)
    if name == LAG:
        return has_schedule and problem.settings is None and problem.surface is None
    return name == SHIFT or (name == SWAPPED and problem.y.is_complex())


def _allowing_for(name: str, sign: Tensor, problem: Problem) -> Explanation:
    faults = replace(problem.faults, sought=problem.faults.sought - {name})
    parts = [part for part in DRIFTS if part in faults.sought] if name == DRIFT else [name]
    added = [IMPAIRMENTS[part]() for part in parts if part in IMPAIRMENTS]
    faults = replace(faults, impairments=in_order((*added, *faults.impairments)))
    problem = replace(problem, faults=faults)
    if name == DIRECT_PATH:
        problem = replace(problem, direct_path=True)
    elif name == MOTION:
        still = with_noise_unknown(replace(problem, doppler=(0.0,) * problem.sizes.users))
        return Explanation(name, sign != 0, replace(still, doppler="auto"), control=still)
    elif name == SWAPPED:
        problem = with_noise_unknown(replace(problem, y=problem.y.conj().resolve_conj(), cells=None))
    elif name == SHIFT:
        return _late_capture(problem, sign)
    elif name == LAG:
        return _late_surface(problem, sign)
    return Explanation(name, sign != 0, problem)


@torch.no_grad()
def explain(solver: Solver, problem: Problem, answer: Answer) -> list[Explanation]:
    """Return the explanations that are worth a fit to any of the frames, given their ``answer`` so far."""
    if not problem.faults.sought or (is_clear := is_explained(problem, answer)).all():
        return []
    sought = problem.faults.sought | ({DRIFT} if PhaseNoise.name in problem.faults.sought else set())
    names = [name for name in sorted(sought) if _is_possible(name, solver, problem)]
    names.sort(key=lambda name: (name == MOTION, name == DRIFT, name != SHIFT))
    if not names or not (frames := frames_in_doubt(names, problem, answer, ~is_clear)):
        return []
    some = signs_of(names, take_frames(problem, frames), answer.of_frames(frames))
    none = map_frames(lambda sign: sign.new_zeros(len(problem.y), 1, 1), some)
    signs = with_frames(none, to_device(frames, problem.y.device), some)
    found = [
        _allowing_for(name, sign, problem)
        for name in names
        if (sign := signs.of_fault.get(name)) is not None and sign.any()
    ]
    if (is_turned := signs.has_turned_direct_path).any():
        # Large turns and a direct path hide each other, so neither fit gains anything alone.
        found.insert(0, _allowing_for(DIRECT_PATH, is_turned, _allowing_for(DRIFT, is_turned, problem).problem))
    found = [replace(one, is_favoured=signs.has_silent_edge) if one.name == SHIFT else one for one in found]
    return [replace(one, waits=signs.has_leader) if one.name in (DRIFT, Bursts.name) else one for one in found]
