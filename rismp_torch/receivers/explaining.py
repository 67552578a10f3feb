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
from rismp_torch.diagnosis.signs import DRIFT, DRIFTS, frames_in_doubt, shifted, signs_of
from rismp_torch.impairments.additive import Bursts
from rismp_torch.impairments.registry import DIRECT_PATH, IMPAIRMENTS, LAG, MOTION, SHIFT, SWAPPED, can_fit, in_order
from rismp_torch.impairments.settings import PhaseNoise
from rismp_torch.numerics.batches import map_frames, take_frames, with_frames
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, slot_phases, to_device
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.noise import with_noise_unknown
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.features import REFUSES, support
from rismp_torch.receivers.solver import Solver


@dataclass(frozen=True)
class Explanation:
    """A fault's ``name``, the frames (B, 1, 1) that show it, the ``problem`` that allows for it, and any ``shift``.

    In the frames that ``waits`` marks, it is fitted only if no explanation before it leaves just the noise. It has
    ``saved`` so many nats on samples that its ``problem`` leaves out.
    """

    name: str
    wanted: Tensor
    problem: Problem
    shift: Tensor | None = None
    waits: Tensor | None = None
    saved: Tensor | float = 0.0


def _in_time(problem: Problem, shift: Tensor) -> Problem:
    """Return the frames of a capture that is ``shift`` (B, 1, 1) slots late. The slots that it lacks are not valid."""
    slots = problem.sizes.slots // problem.subcarrier_count
    time = to_device(problem.slot_order, shift.device) % slots + shift
    valid = ((time >= 0) & (time < slots)).expand_as(problem.y)
    valid = valid if problem.valid is None else valid & shifted(problem, problem.valid, shift)
    return with_noise_unknown(replace(problem, y=shifted(problem, problem.y, shift) * valid, valid=valid, cells=None))


def _saved_by_silence(problem: Problem, shift: Tensor) -> Tensor:
    """Return the nats (B, 1, 1) by which the slots that a ``shift`` drops cost less as noise than as signal."""
    slots = problem.sizes.slots // problem.subcarrier_count
    time = to_device(problem.slot_order, shift.device) % slots - shift
    is_dropped = ((time < 0) | (time >= slots)) & (problem.y != 0)
    count = frame_sum(is_dropped)
    level = (frame_sum(abs2(problem.y) * is_dropped) / count.clamp_min(1)).maximum(problem.noise_min)
    return count * (power(problem.y) / positive(level)).log().clamp_min(0)


def _as_switched(problem: Problem, lag: Tensor) -> Problem:
    """Return the frames of a surface that switches ``lag`` (B, 1, 1) settings late. One block's setting is unknown."""
    blocks = problem.phases.shape[1]
    told = torch.arange(blocks, device=lag.device)[:, None] - lag
    phases = problem.phases.gather(1, (told % blocks).expand_as(problem.phases))
    is_known = slot_phases((told >= 0) & (told < blocks), problem.sizes.slots // problem.subcarrier_count)
    valid = is_known.tile(problem.subcarrier_count).expand_as(problem.y)
    valid = valid if problem.valid is None else valid & problem.valid
    return replace(problem, y=problem.y * valid, phases=phases, valid=valid)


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
        problem = with_noise_unknown(replace(problem, doppler="auto"))
    elif name == SWAPPED:
        problem = with_noise_unknown(replace(problem, y=problem.y.conj().resolve_conj(), cells=None))
    elif name == SHIFT:
        return Explanation(name, sign != 0, _in_time(problem, sign), sign, saved=_saved_by_silence(problem, sign))
    elif name == LAG:
        return Explanation(name, sign != 0, _as_switched(problem, sign), sign)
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
    return [replace(one, waits=signs.has_leader) if one.name in (DRIFT, Bursts.name) else one for one in found]
