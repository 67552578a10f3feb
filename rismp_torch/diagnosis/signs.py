"""The cheap tests of a finished fit, and of its pilots, that say which faults are worth a fit of their own."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.diagnosis.likelihood import PilotLikelihood
from rismp_torch.diagnosis.residual import (
    cannot_absorb_faults,
    fits_anything,
    is_loud_in_beams,
    is_unexplained,
    shows_direct_path,
    steady_change,
)
from rismp_torch.impairments.additive import Bursts, DCOffset, Interference
from rismp_torch.impairments.alignment import Alignment
from rismp_torch.impairments.base import Effect, Leftover
from rismp_torch.impairments.carrier import CarrierOffset
from rismp_torch.impairments.hardware import States
from rismp_torch.impairments.registry import DIRECT_PATH, IMPAIRMENTS, LAG, MOTION, SHIFT, SWAPPED
from rismp_torch.impairments.settings import Gain, PhaseNoise, Timing
from rismp_torch.impairments.wave_turns import offsets_from_waves
from rismp_torch.numerics.batches import marked_frames, take_frames, with_frames
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, to_device, transmit
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.description import departs_from_hops
from rismp_torch.problem.problem import Problem

_MARGIN = 6.0  # Nats that a fault must gain in the pilots' likelihood: a free value's chance gain, plus prior odds.
_DECISIVE = 15.0  # Nats. A fault that gains twice this clearly leads, and weaker signs of others are ignored.
_TIE = 0.1  # Nats. Two likelihoods that differ by less are equal but for rounding.
_USELESS = 0.2  # The cascade's NMSE, or the noise's share of y, above which a fit counts as useless.
_FEW_PATHS_FOUND = 0.03  # The predicted NMSE from which a search for paths may have missed a user's.
_RUINED = 0.12  # The share of y in the residual, from which large turns are looked for. Noise leaves less from 9 dB on.
_CLEAR_CHANGE = 2.0  # A weaker `steady_change`, as about 1% of small clean frames show, is tried only as motion.
_SHORT = 48  # Settings. With more, turns show in the residual whatever the noise level.
_SILENT = 0.1  # Of the median slot's power.
_SILENT_GAP = 5.0  # Where several slots are that quiet, those that count as silent are this much quieter still.
_PROVEN_SILENCE = 9.0  # Nats. The prior odds against a late capture, about 8,000 to 1.
_MOST_SHIFT = 4  # The most slots by which a capture is tested for being early or late. One whole block is tested too.
_FEW_UNKNOWNS = 48  # Entries of Hb, up to which motion is cheap enough to be tried on a fit that has merely failed.
DRIFT = "drift"
"""The explanation that fits all of `DRIFTS` together. Each keeps its value only if that is significant."""
DRIFTS = (Bursts.name, DCOffset.name, CarrierOffset.name, PhaseNoise.name, Gain.name, Timing.name)


@dataclass(frozen=True)
class Signs:
    """What the frames show. Each tensor is (B, 1, 1).

    Attributes:
        of_fault: for each fault's name, the frames that show it; for a shift or a lag, its size.
        has_leader: whether one fault clearly leads, as a shift does beside a silent edge. Bursts and drifts, which can
            mimic it, are then fitted only if it leaves more than noise.
        has_turned_direct_path: whether large turns show beside a direct path. Each hides the other.
        has_silent_edge: whether the slots that the shift leaves out are quieter than the channel leaves any by chance.
    """

    of_fault: dict[str, Tensor]
    has_leader: Tensor
    has_turned_direct_path: Tensor
    has_silent_edge: Tensor


def shifted(problem: Problem, values: Tensor, shift: Tensor | int) -> Tensor:
    """Return ``values`` (B, rows, T) as if captured ``shift`` (B, 1, 1) slots sooner, by a cyclic shift."""
    slots = values.shape[2] // problem.subcarrier_count
    order = to_device(problem.slot_order, values.device)
    source = order.argsort()[order - order % slots + (order % slots + shift) % slots]
    return values.gather(2, source.expand_as(values))


def outside_frame(problem: Problem, shift: Tensor) -> Tensor:
    """Mark (B, 1, T) the slots of a capture, ``shift`` (B, 1, 1) slots late, that lie before or after the frame."""
    slots = problem.sizes.slots // problem.subcarrier_count
    time = to_device(problem.slot_order, shift.device) % slots - shift
    return (time < 0) | (time >= slots)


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
    gains = [pilots.of_other_y(shifted(problem, pilots.beams, shift)) for shift in shifts]
    nats = torch.cat([torch.zeros_like(pilots.plain), *gains], 1).nan_to_num(0)
    tried = to_device([0, *shifts], nats.device)
    # Under DFT settings, several shifts fit alike. A silent edge then tells which is right.
    silence = _silent_edge(problem)
    best = (nats + 2 * _DECISIVE * ((tried[:, None] == silence) & (silence != 0))).argmax(1, keepdim=True)
    gain = nats.gather(1, best)
    # A small gain that another shift matches is chance: both merely turn the frame into that of another channel.
    is_tied = (gain - nats.scatter(1, best, 0).amax(1, keepdim=True)).abs() < _TIE
    return tried[best], gain.where(~is_tied | (gain > 2 * _DECISIVE), 0)


def _silent_edge(problem: Problem) -> Tensor:
    """Return the shift (B, 1, 1) of a capture whose only silent slots are its first or its last; else 0.

    Under DFT settings and pilots, a shifted frame is that of another channel, so the silence is the only sign.
    """
    by_slot = abs2(problem.in_caller_order(problem.y)).sum(1, keepdim=True)
    levels = by_slot.unflatten(2, (problem.subcarrier_count, -1)).sum(2)
    levels = levels / positive(levels.median(2, keepdim=True).values)
    # A channel of low rank has quiet slots of its own, so silence ends at the widest gap between the quiet levels.
    quieter = levels.sort(2).values
    louder = quieter.roll(-1, 2)
    gaps = louder / positive(quieter)
    gaps = gaps * ((quieter < _SILENT) & ((louder > _SILENT) | (gaps > _SILENT_GAP)))
    is_silent = (levels <= quieter.gather(2, gaps.argmax(2, keepdim=True))) & (levels < _SILENT)
    first, last = (frame_sum(edge.cumprod(2)) for edge in (is_silent, is_silent.flip(2)))
    count = frame_sum(is_silent)
    return (first * (first == count) - last * (last == count)) * (4 * count <= levels.shape[2])


def _proven(problem: Problem, silence: Tensor) -> Tensor:
    """Return a `_silent_edge` if it is too quiet for the channel, else 0. A low rank leaves many a slot quiet."""
    if not silence.any():
        return silence
    powers, beams = eigh(problem.y @ problem.y.mH / problem.y.shape[2])
    is_silent = outside_frame(problem, silence)
    energies = (abs2(beams.mH @ problem.y) * is_silent).sum(2, keepdim=True) / frame_sum(is_silent).clamp_min(1)
    # The log-likelihood of those slots as white noise of their own level, less that as slots like the others.
    level = frame_mean(energies).maximum(problem.noise_min)
    powers = powers[..., None].maximum(level)
    nats = silence.abs() * frame_sum((powers / level).log() + energies / powers - energies / level)
    return silence * (nats > _PROVEN_SILENCE)


def _leaves_a_pattern(names: Collection[str], problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether the residual shows any of the faults with these ``names``."""
    left = _leftover(problem, answer)
    signs = [IMPAIRMENTS[name]().shows(left) for name in names if name in IMPAIRMENTS]
    signs += [steady_change(left) > 1, shows_direct_path(left) & (not problem.direct_path), _silent_edge(problem) != 0]
    return torch.stack(signs).any(0)


def frames_in_doubt(names: Collection[str], problem: Problem, answer: Answer, in_doubt: Tensor) -> list[int]:
    """Return the frames still ``in_doubt`` once the residual has cleared the fits that can absorb no fault."""
    if frames := marked_frames(in_doubt & cannot_absorb_faults(problem, answer)):
        has_pattern = _leaves_a_pattern(names, take_frames(problem, frames), answer.of_frames(frames))
        in_doubt = with_frames(in_doubt, to_device(frames, in_doubt.device), has_pattern)
    return marked_frames(in_doubt)


def _pilot_gains(
    names: Collection[str], left: Leftover, answer: Answer, hears_all: bool
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """Return the nats by which each fault raises the pilots' likelihood, and the likeliest shift and lag: (B, 1, 1)."""
    problem = left.problem
    gains = dict.fromkeys((DIRECT_PATH, MOTION, SWAPPED, SHIFT, LAG), torch.zeros_like(left.noise_var))
    shift = lag = torch.zeros_like(left.noise_var, dtype=torch.long)
    if not (hears_all and PilotLikelihood.applies(problem)):
        return gains, shift, lag
    direct = answer.direct_channel()
    pilots = PilotLikelihood(problem, (power(direct) / positive(power(answer.channel - direct))).clamp_max(1e4))
    if problem.schedule.shape[1] > 1:
        gains[MOTION] = pilots.of_motion()
        if not problem.direct_path:
            gains[DIRECT_PATH] = pilots.of_direct_path()
    if SWAPPED in names:
        gains[SWAPPED] = pilots.of_other_y(pilots.beams.conj())
    if SHIFT in names:
        shift, gains[SHIFT] = _best_shift(pilots)
    if LAG in names and pilots.by_setting:
        late, early = pilots.of_lag(1), pilots.of_lag(-1)
        lag = torch.where(late > early, 1, -1)
        gains[LAG] = late.maximum(early)
    return gains, shift, lag


def _large_turns(problem: Problem, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Tell (B, 1, 1) which of the ``wanted`` frames show large turns, and which show them beside a direct path."""
    none = torch.zeros_like(wanted)
    if not (frames := marked_frames(wanted)):
        return none, none
    problem = take_frames(problem, frames)
    is_turned = has_direct_path = none[frames]
    if problem.y.is_complex():
        is_turned = (offsets_from_waves(problem, torch.zeros_like(problem.pilots.real[..., :1])) != 0).any(1, True)
    if (alignment := Alignment.of(problem)) is not None:
        for turns in (alignment.phases(), alignment.gains(), alignment.frequencies()):
            is_turned = is_turned | (turns.nats > 0)
            has_direct_path = has_direct_path | turns.has_direct_path
    return with_frames((none, none), to_device(frames, none.device), (is_turned, has_direct_path))


def _may_hide_turns(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether large turns could have passed for an unknown noise, or for a channel without paths."""
    is_short = problem.schedule.shape[1] <= _SHORT
    as_noise = ~problem.noise_is_known & is_short & (answer.misfit > _RUINED * power(problem.y))
    return as_noise | ((answer.predicted_error() > _FEW_PATHS_FOUND) & (answer.specular is not None))


def signs_of(names: Collection[str], problem: Problem, answer: Answer) -> Signs:
    """Test the frames, given their ``answer`` so far, for the faults with these ``names``."""
    left = _leftover(problem, answer)
    has_failed = is_unexplained(problem, answer)
    none = torch.zeros_like(has_failed)
    signs = defaultdict[str, Tensor](lambda: none)
    signs |= {name: IMPAIRMENTS[name]().shows(left) for name in names if name in IMPAIRMENTS}

    gains, shift, lag = _pilot_gains(names, left, answer, problem.combiners is None)
    # One fault raises the likelihood of the others too. Those with under half its gain wait until it is removed.
    bar = (torch.stack(list(gains.values())).nan_to_num(0).amax(0) / 2).clamp_min(_MARGIN)
    is_open = (bar < _DECISIVE) | (gains[MOTION] > bar)
    # Under few settings the likelihood says little, so where paths were not found, any gain is worth a fit.
    has_no_paths = (answer.predicted_error() > _USELESS) & (answer.specular is not None) & (bar <= _MARGIN)
    least = bar.where(~has_no_paths | (problem.noise_share > _USELESS), 0)
    signs |= {SWAPPED: gains[SWAPPED] > least, LAG: lag * (gains[LAG] > least)}
    silence = _proven(problem, _silent_edge(problem))
    signs[SHIFT] = shift.where(gains[SHIFT] > least.where(silence == 0, 2 * _DECISIVE), silence)
    # Exact zeros may as well be a dropout, so they are worth a fit but prove nothing.
    has_silent_edge = (silence == signs[SHIFT]) & (frame_sum(abs2(problem.y) * outside_frame(problem, silence)) > 0)
    if problem.schedule.shape[1] == 1:
        return Signs(dict(signs), none, none, has_silent_edge)

    # Faults that look alike at first are all tried, and so are the common ones where a fit has plainly failed.
    drifts = signs[PhaseNoise.name] | signs[Gain.name] | signs[Timing.name]
    change = steady_change(left)
    changes = (gains[MOTION] > bar) | (change > _CLEAR_CHANGE) | signs[CarrierOffset.name] | drifts
    is_offset = (gains[DIRECT_PATH] > bar) | (shows_direct_path(left) & is_open & (not problem.direct_path))
    # Beside a fault that clearly leads, paths can absorb a drift and leave no sign of it, so there one is always tried.
    departs = departs_from_hops(problem, answer)
    may_drift = departs | changes | has_failed | (~is_open if answer.specular is not None else is_loud_in_beams(left))
    # Large turns ruin a fit, and can pass for interference.
    is_ruined = may_drift | signs[Interference.name] | _may_hide_turns(problem, answer)
    is_turned, has_direct_path = _large_turns(left.problem, is_ruined & (DRIFT in names))
    signs[DRIFT] = may_drift | is_turned
    unknowns = problem.sizes.elements * problem.sizes.users
    is_affordable = (has_failed & (unknowns <= _FEW_UNKNOWNS)) | (departs & (unknowns <= 2 * _FEW_UNKNOWNS))
    signs[MOTION] = (changes | (change > 1) | is_affordable) & is_open
    signs[CarrierOffset.name] = signs[CarrierOffset.name] & is_open
    # A first fault's drifts are fitted together. On top of another fault, that can fail where one alone succeeds.
    signs |= {name: signs[name] & bool(problem.faults.impairments) for name in DRIFTS[3:]}
    signs[DIRECT_PATH] = is_offset | (has_failed & is_open)
    for name in (DCOffset.name, States.name):
        signs[name] = signs[name] | is_offset
    return Signs(dict(signs), ~is_open | has_silent_edge, has_direct_path & (DIRECT_PATH in names), has_silent_edge)
