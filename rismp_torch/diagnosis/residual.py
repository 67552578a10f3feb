"""What the residual of a finished fit says of the model."""

import torch
from torch import Tensor

from rismp_torch.impairments.base import Leftover
from rismp_torch.numerics.linalg import smaller_gram, trace
from rismp_torch.numerics.scattering import Scattering
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, split_blocks
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.description import departs_from_hops, heard_samples
from rismp_torch.problem.noise import explained_energy
from rismp_torch.problem.problem import Problem

_CHANCE = 4.0  # A statistic is significant from this many standard deviations.
_NOISE_DOUBT = 0.02  # A residual up to this share above its expected value still counts as pure noise.
_PLAIN_EXCESS = 0.3  # A residual this share above it is too large for miscounted degrees of freedom.
_CHECKED = 0.6  # With fewer unknowns than this share of the samples, a fit leaves any fault in its residual.
_GOOD = 0.05  # A fit is good below this NMSE of the cascade, or this share of y's power in the residual.
_FEWEST_SETTINGS = 8  # With fewer, no trend stands out from chance.


def fits_anything(problem: Problem, h_r: Tensor) -> Tensor:
    """Tell (B, 1, 1) whether the hops' unknowns are most of the samples in the beams that ``h_r`` fills."""
    gram = smaller_gram(h_r)
    sizes = problem.sizes
    beams = trace(gram).square() / positive(frame_sum(abs2(gram)))
    columns = min(sizes.users * problem.schedule.shape[1], sizes.slots // problem.subcarrier_count)
    samples = (beams * columns).clamp_max(heard_samples(problem) / problem.subcarrier_count)
    return sizes.elements * (beams + sizes.users - 1) > _CHECKED * samples


def _exceeds_noise(problem: Problem, answer: Answer, doubt: float) -> Tensor:
    heard = heard_samples(problem)
    spare = heard if answer.freedom is None else (heard - answer.freedom).maximum(heard * doubt)
    allowed = spare * (1 + doubt) + _CHANCE * spare.sqrt()
    return answer.misfit * problem.y[0].numel() > allowed * problem.noise_max


def is_unexplained(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether a fit is poor, or leaves clearly more than the most noise that the frame can have."""
    is_misled = False if answer.shown_noise is None else answer.shown_noise > 0
    return answer.has_failed | is_misled | _exceeds_noise(problem, answer, _PLAIN_EXCESS)


def leaves_only_noise(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether the noise level is told or closely bounded, and the fit leaves no more than that."""
    return problem.noise_is_known & ~_exceeds_noise(problem, answer, _NOISE_DOUBT) & ~is_unexplained(problem, answer)


def is_explained(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether a fit `leaves_only_noise`, and has had enough spare samples for that to prove it."""
    # A level that was not told may itself hold a fault.
    is_quiet = leaves_only_noise(problem, answer) & problem.noise_is_told
    if answer.h_r is None or problem.schedule.shape[1] == 1:
        return is_quiet
    return is_quiet & ~fits_anything(problem, answer.h_r.mean) & ~departs_from_hops(problem, answer)


def cannot_absorb_faults(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether a fit is good, and has so few free values that any fault would show in its residual."""
    if answer.h_r is None or problem.schedule.shape[1] == 1:
        return torch.zeros_like(answer.has_failed)
    is_lean = ~fits_anything(problem, answer.h_r.mean)
    if answer.specular is not None:
        diffuse = answer.channel - answer.direct_channel() - answer.specular
        # A fault could hide in the diffuse part, but does no harm if that is weaker than the fit's own error.
        harmless = (_GOOD**2 * power(answer.specular)).maximum(answer.predicted_error() * problem.sizes.elements)
        is_lean = is_lean | (power(diffuse) < harmless)
    # A gross fault would pass for noise where the noise is learned, but then for a large share of y.
    is_quiet = leaves_only_noise(problem, answer) | (answer.misfit < _GOOD * power(problem.y))
    is_good = answer.predicted_error() < _GOOD * answer.cascade_power()
    return is_lean & is_quiet & is_good & ~is_unexplained(problem, answer) & ~departs_from_hops(problem, answer)


def shows_direct_path(left: Leftover) -> Tensor:
    """Tell (B, 1, 1) whether the residual holds a channel that no setting changes."""
    count = left.problem.subcarrier_count
    energy, dimensions = explained_energy(split_blocks(left.residual, count), split_blocks(left.x, count))
    # The residual may fill only a few beams, so its own spread over them gives the scatter of that energy.
    spread = smaller_gram(left.residual) / frame_sum(left.used)
    columns = dimensions / left.residual.shape[1]
    return energy > columns * trace(spread) + 3 * _CHANCE * (columns * frame_sum(abs2(spread))).sqrt()


def steady_change(left: Leftover) -> Tensor:
    """Return how clearly (B, 1, 1) the residual shows a steady change of Hb. It is significant from 1."""
    problem = left.problem
    if left.hops is None or problem.band is not None or problem.schedule.shape[1] < _FEWEST_SETTINGS:
        return torch.zeros_like(left.noise_var)
    blocks = left.channel.shape[1]
    matched = split_blocks(left.residual * left.air.times, blocks) @ split_blocks(left.x, blocks).mH
    heard = torch.einsum("bkn,bpkm->bpnm", left.hops[0].conj(), problem.by_setting(matched))
    slopes = (problem.surface or Scattering.of_phases(problem.schedule)).arriving(heard)
    # Without motion the settings' slopes are independent, so their sum has the energy of its terms.
    ratio = frame_sum(abs2(slopes.sum(1))) / positive(frame_sum(abs2(slopes)))
    # Paths make neighbouring elements' slopes alike, which widens that ratio's scatter.
    scatter = (1 if left.paths is None else 2) / slopes[0, 0].numel() ** 0.5
    return (ratio - 1) / (_CHANCE * scatter)


def is_loud_in_beams(left: Leftover) -> Tensor:
    """Tell (B, 1, 1) whether the signal's own beams hold more residual than a learned noise, which fills all alike."""
    return (left.level > (1 + _PLAIN_EXCESS) * left.noise_var) & ~left.problem.noise_is_told
