"""The step "explain": list the faults that each frame shows, beyond those that have been fitted already.

The tests here are cheap, and only propose. Each proposal is then solved, and `choose` keeps the best.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.diagnosis.likelihood import PilotLikelihood
from rismp_torch.diagnosis.residual import (
    cannot_absorb_faults,
    fits_anything,
    is_explained,
    is_unexplained,
    shows_direct_path,
    shows_motion,
)
from rismp_torch.impairments.additive import Bursts, DCOffset, Interference
from rismp_torch.impairments.alignment import Alignment
from rismp_torch.impairments.base import Effect, Leftover
from rismp_torch.impairments.carrier import CarrierOffset
from rismp_torch.impairments.hardware import States
from rismp_torch.impairments.registry import DIRECT_PATH, IMPAIRMENTS, LAG, MOTION, SHIFT, SWAPPED, can_fit, in_order
from rismp_torch.impairments.settings import Gain, PhaseNoise, Timing
from rismp_torch.numerics.batches import marked_frames, take_frames, with_frames
from rismp_torch.numerics.tensors import positive, power, slot_phases, to_device, transmit
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.noise import with_noise_unknown
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.features import REFUSES, support
from rismp_torch.receivers.solver import Solver

_MARGIN = 6.0  # Nats that a fault must gain in the pilots' likelihood: a free value's chance gain, plus prior odds.
_DECISIVE = 15.0  # Nats. A fault that gains twice this clearly leads, and weaker signs of others are ignored.
_USELESS = 0.2  # The cascade's NMSE, or the noise's share of y, above which a fit counts as useless.
_RUINED = 0.12  # The share of y in the residual, from which large turns are looked for. Noise leaves less from 9 dB on.
_SHORT = 48  # Settings. With more, turns show in the residual whatever the noise level.
_MOST_SHIFT = 4  # The most slots by which a capture is tested for being early or late. One whole block is tested too.
DRIFT = "drift"
"""The explanation that fits all of `_DRIFTS` together. Each keeps its value only if that is significant."""
_DRIFTS = (Bursts.name, DCOffset.name, CarrierOffset.name, PhaseNoise.name, Gain.name, Timing.name)
_DRIFT_WAITS = "drift waits"
_TURNED_DIRECT_PATH = "turned direct path"
_FEW_UNKNOWNS = 48  # Entries of Hb, up to which motion is cheap enough to be tried on a fit that has merely failed.


@dataclass(frozen=True)
class Explanation:
    """A fault's ``name``, the frames (B, 1, 1) that show it, the ``problem`` that allows for it, and any ``shift``.

    In the frames that ``waits`` marks, it is fitted only if no explanation before it leaves just the noise.
    """

    name: str
    wanted: Tensor
    problem: Problem
    shift: Tensor | None = None
    waits: Tensor | None = None


def _shifted(problem: Problem, values: Tensor, shift: Tensor | int) -> Tensor:
    """Return ``values`` (B, rows, T) as if captured ``shift`` (B, 1, 1) slots sooner, by a cyclic shift."""
    slots = values.shape[2] // problem.subcarrier_count
    order = to_device(problem.slot_order, values.device)
    source = order.argsort()[order - order % slots + (order % slots + shift) % slots]
    return values.gather(2, source.expand_as(values))


def _in_time(problem: Problem, shift: Tensor) -> Problem:
    """Return the frames of a capture that is ``shift`` (B, 1, 1) slots late. The slots that it lacks are not valid."""
    slots = problem.sizes.slots // problem.subcarrier_count
    time = to_device(problem.slot_order, shift.device) % slots + shift
    valid = ((time >= 0) & (time < slots)).expand_as(problem.y)
    valid = valid if problem.valid is None else valid & _shifted(problem, problem.valid, shift)
    return with_noise_unknown(replace(problem, y=_shifted(problem, problem.y, shift) * valid, valid=valid, cells=None))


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
        return has_schedule and any(_is_possible(part, solver, problem) for part in _DRIFTS[2:])
    if name in IMPAIRMENTS:
        return all(other.name != name for other in fitted) and can_fit(IMPAIRMENTS[name](), problem)
    if name == LAG:
        return has_schedule and problem.settings is None and problem.surface is None
    return name == SHIFT or (name == SWAPPED and problem.y.is_complex())


def _leftover(problem: Problem, answer: Answer) -> Leftover:
    """Return ``answer``'s residual. Where a diffuse part could absorb a fault, subtract only the paths."""
    problem, answer = answer.as_fitted(problem)
    if problem.combiners is not None:
        problem = replace(problem, y=transmit(answer.channel, answer.x.mean) + problem.residual(answer), combiners=None)
    if answer.specular is not None and answer.h_r is not None:
        could_absorb = fits_anything(problem, answer.h_r.mean)[..., None]
        answer = replace(answer, channel=answer.channel.where(~could_absorb, answer.specular + answer.direct_channel()))
    weights = None if problem.valid is None else problem.valid.any(1, keepdim=True).to(problem.noise_var)
    return Leftover.of_solution(problem, Effect(weights=weights), answer)


def _best_shift(pilots: PilotLikelihood) -> tuple[Tensor, Tensor]:
    """Return by how many slots (B, 1, 1) the capture is most likely late, and the gain of that."""
    problem = pilots.problem
    sizes = {*range(1, _MOST_SHIFT + 1), problem.sizes.slots // problem.sizes.phase_blocks}
    slots = problem.sizes.slots // problem.subcarrier_count
    shifts = [sign * size for size in sorted(sizes) for sign in (1, -1) if 4 * size <= slots]
    gains = [pilots.of_other_y(_shifted(problem, pilots.beams, shift)) for shift in shifts]
    gain, best = torch.stack([torch.zeros_like(pilots.plain), *gains]).nan_to_num(0).max(0)
    return to_device([0, *shifts], best.device)[best], gain


def _leaves_a_pattern(names: Collection[str], problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether the residual shows any of the faults with these ``names``."""
    left = _leftover(problem, answer)
    signs = [IMPAIRMENTS[name]().shows(left) for name in names if name in IMPAIRMENTS]
    signs += [shows_motion(left), shows_direct_path(left) & (not problem.direct_path)]
    return torch.stack(signs).any(0)


def _frames_in_doubt(names: Collection[str], problem: Problem, answer: Answer) -> list[int]:
    """Return the frames that need all the tests. A fit that can absorb no fault is cleared by its residual alone."""
    in_doubt = ~is_explained(problem, answer)
    if frames := marked_frames(in_doubt & cannot_absorb_faults(problem, answer)):
        has_pattern = _leaves_a_pattern(names, take_frames(problem, frames), answer.of_frames(frames))
        in_doubt = with_frames(in_doubt, to_device(frames, in_doubt.device), has_pattern)
    return marked_frames(in_doubt)


def _large_turns(problem: Problem, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Tell (B, 1, 1) which of the ``wanted`` frames show large turns, and which show them beside a direct path."""
    none = torch.zeros_like(wanted)
    if not (frames := marked_frames(wanted)) or (alignment := Alignment.of(take_frames(problem, frames))) is None:
        return none, none
    kinds = alignment.phases(), alignment.gains(), alignment.frequencies()
    is_turned = torch.stack([turns.nats > 0 for turns in kinds]).any(0)
    has_direct_path = torch.stack([turns.has_direct_path for turns in kinds]).any(0)
    return with_frames((none, none), to_device(frames, none.device), (is_turned, has_direct_path))


def _signs(names: Collection[str], problem: Problem, answer: Answer) -> dict[str, Tensor]:
    """Return, for each of the faults with these ``names``, the frames (B, 1, 1) that show it; for a shift, its size."""
    left = _leftover(problem, answer)
    has_failed = is_unexplained(problem, answer)
    has_schedule = problem.schedule.shape[1] > 1
    signs = defaultdict[str, Tensor](lambda: torch.zeros_like(has_failed))
    signs |= {name: IMPAIRMENTS[name]().shows(left) for name in names if name in IMPAIRMENTS}

    gains = dict.fromkeys((DIRECT_PATH, MOTION, SWAPPED, SHIFT, LAG), torch.zeros_like(left.noise_var))
    shift = lag = torch.zeros_like(has_failed, dtype=torch.long)
    if problem.combiners is None and PilotLikelihood.applies(problem):
        direct = answer.direct_channel()
        pilots = PilotLikelihood(
            left.problem, (power(direct) / positive(power(answer.channel - direct))).clamp_max(1e4)
        )
        if has_schedule:
            gains[MOTION] = pilots.of_motion()
        if has_schedule and not problem.direct_path:
            gains[DIRECT_PATH] = pilots.of_direct_path()
        if SWAPPED in names:
            gains[SWAPPED] = pilots.of_other_y(pilots.beams.conj())
        if SHIFT in names:
            shift, gains[SHIFT] = _best_shift(pilots)
        if LAG in names and pilots.by_setting:
            late, early = pilots.of_lag(1), pilots.of_lag(-1)
            lag = torch.where(late > early, 1, -1)
            gains[LAG] = late.maximum(early)
    # One fault raises the likelihood of the others too. Those with under half its gain wait until it is removed.
    bar = (torch.stack(list(gains.values())).nan_to_num(0).amax(0) / 2).clamp_min(_MARGIN)
    is_open = (bar < _DECISIVE) | (gains[MOTION] > bar)
    # Under few settings the likelihood says little, so where paths were not found, any gain is worth a fit.
    has_no_paths = (answer.predicted_error() > _USELESS) & (answer.specular is not None) & (bar <= _MARGIN)
    least = bar.where(~has_no_paths | (problem.noise_share > _USELESS), 0)
    signs |= {SWAPPED: gains[SWAPPED] > least, SHIFT: shift * (gains[SHIFT] > least), LAG: lag * (gains[LAG] > least)}
    if has_schedule:
        # Faults that look alike at first are all tried, and so are the common ones where a fit has plainly failed.
        drifts = signs[PhaseNoise.name] | signs[Gain.name] | signs[Timing.name]
        changes = (gains[MOTION] > bar) | shows_motion(left) | signs[CarrierOffset.name] | drifts
        is_offset = (gains[DIRECT_PATH] > bar) | (shows_direct_path(left) & is_open & (not problem.direct_path))
        # A fault that clearly leads may still not be the only one, and then its own fit gains nothing.
        # Beside such a fault, paths can absorb a drift and leave no sign of it, so there one is always tried.
        signs[DRIFT] = changes | has_failed | (~is_open & (answer.specular is not None))
        signs[_DRIFT_WAITS] = ~is_open
        # Large turns ruin a fit, and can pass for interference. In a short frame they can pass for an unknown noise.
        may_hide = ~problem.noise_is_known & (problem.schedule.shape[1] <= _SHORT)
        is_ruined = signs[DRIFT] | signs[Interference.name] | (may_hide & (answer.misfit > _RUINED * power(problem.y)))
        is_turned, has_direct_path = _large_turns(left.problem, is_ruined & (DRIFT in names))
        signs[DRIFT] = signs[DRIFT] | is_turned
        signs[_TURNED_DIRECT_PATH] = has_direct_path & (DIRECT_PATH in names)
        changes = changes & is_open
        has_failed = has_failed & is_open
        signs[MOTION] = changes | (has_failed & (problem.sizes.elements * problem.sizes.users <= _FEW_UNKNOWNS))
        signs[CarrierOffset.name] = signs[CarrierOffset.name] & is_open
        # A first fault's drifts are fitted together. On top of another fault, that can fail where one alone succeeds.
        signs |= {name: signs[name] & bool(problem.faults.impairments) for name in _DRIFTS[3:]}
        signs[DIRECT_PATH] = is_offset | has_failed
        for name in (DCOffset.name, States.name):
            signs[name] = signs[name] | is_offset
    return signs


def _allowing_for(name: str, sign: Tensor, problem: Problem) -> Explanation:
    faults = replace(problem.faults, sought=problem.faults.sought - {name})
    parts = [part for part in _DRIFTS if part in faults.sought] if name == DRIFT else [name]
    added = [IMPAIRMENTS[part]() for part in parts if part in IMPAIRMENTS]
    faults = replace(faults, impairments=in_order((*added, *faults.impairments)))
    problem = replace(problem, faults=faults)
    if name == DIRECT_PATH:
        problem = replace(problem, direct_path=True)
    elif name == MOTION:
        problem = with_noise_unknown(replace(problem, doppler="auto"))
    elif name == SWAPPED:
        problem = with_noise_unknown(replace(problem, y=problem.y.conj().resolve_conj(), cells=None))
    elif name in (SHIFT, LAG):
        return Explanation(name, sign != 0, (_in_time if name == SHIFT else _as_switched)(problem, sign), sign)
    return Explanation(name, sign != 0, problem)


@torch.no_grad()
def explain(solver: Solver, problem: Problem, answer: Answer) -> list[Explanation]:
    """Return the explanations that are worth a fit to any of the frames, given their ``answer`` so far."""
    if not problem.faults.sought or is_explained(problem, answer).all():
        return []
    sought = problem.faults.sought | ({DRIFT} if PhaseNoise.name in problem.faults.sought else set())
    names = [name for name in sorted(sought) if _is_possible(name, solver, problem)]
    names.sort(key=lambda name: (name == MOTION, name == DRIFT))
    if not names or not (frames := _frames_in_doubt(names, problem, answer)):
        return []
    signs = _signs(names, take_frames(problem, frames), answer.of_frames(frames))
    none = torch.zeros_like(problem.noise_var, dtype=torch.long)
    index = to_device(frames, problem.y.device)
    found = [_allowing_for(name, with_frames(none, index, signs[name]), problem) for name in names if signs[name].any()]
    if (is_turned := with_frames(none, index, signs[_TURNED_DIRECT_PATH])).any():
        # Large turns and a direct path hide each other, so neither fit gains anything alone.
        found.insert(0, _allowing_for(DIRECT_PATH, is_turned, _allowing_for(DRIFT, is_turned, problem).problem))
    waits = with_frames(none, index, signs[_DRIFT_WAITS]) != 0
    return [replace(explanation, waits=waits) if explanation.name == DRIFT else explanation for explanation in found]
