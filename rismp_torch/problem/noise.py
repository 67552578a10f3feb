"""What y says of the noise level, and of the model, before and beside any receiver."""

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import eigh, pseudo_inverse, smaller_gram, trace
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, split_blocks, to_device, widen
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.types import Problem, Solution

_FEWEST_SAMPLES, _FEWEST_FOR_START = 30, 3
_NOISE_DOUBT = 0.05  # The share by which a noise level may be off without it mattering.
_LEAST_SPARE = 0.1  # Of y's samples, that are taken to be left over by any fit.
_MISMATCH = 2.0  # Times what noise and the predicted errors account for.


def explained_energy(values: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the energy of ``values`` (B, P, K, slots) in the span of each block's ``x``, and its dimensions."""
    values, x = widen(values), widen(x).to(widen(values).dtype)
    inverse, matched = pseudo_inverse(x @ x.mH), values @ x.mH
    rank = frame_sum(trace(inverse @ x @ x.mH)).round()
    return frame_sum((matched.conj() * (matched @ inverse)).real), rank * values.shape[2]


def noise_from_residual(residual: Tensor, fitted_share: Tensor) -> Tensor:
    """Return the N0 (B, 1, 1) that a mean squared ``residual`` shows, if a fit has used ``fitted_share`` of y.

    Each degree of freedom absorbs one sample's noise. A fit that uses nearly all of them shows nothing.
    """
    return residual / (1 - fitted_share).clamp_min(_LEAST_SPARE)


def rank_range(y: Tensor, users: int, blocks: int) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return a guess at N0 and the range that holds it, from y (B, K, T); None if its blocks are too small.

    A block's signal has rank M, so its trailing singular values are noise. They run low by a share that
    vanishes as the SNR grows, because the strongest noise passes for signal.
    """
    split = split_blocks(y, blocks)
    short, long = sorted(split.shape[-2:])
    samples = blocks * (short - users) * (long - users)
    if short <= users or samples < _FEWEST_SAMPLES:
        return None
    values, _ = eigh(smaller_gram(split))
    guess = frame_mean(values[..., : short - users]) / (long - users)
    margin = 1 + 3 / samples**0.5
    return guess, guess / margin, guess * margin * (1 + (3 * guess / positive(power(y))).clamp_max(1))


def noise_range(y: Tensor, frames: Frames) -> tuple[Tensor, Tensor, Tensor]:
    """Return a guess at N0 and the range that holds it, each (B, 1, 1), for ``y``, which is the frames' at any scale.

    Where the rank does not show it, pilots may: in a block with more of them than users.
    """
    sizes, total = frames.sizes, power(y)
    if (found := rank_range(y, sizes.users, sizes.phase_blocks)) is not None:
        return found
    slots, pilots = to_device(frames.pilot_slots, y.device), widen(frames.pilots)
    x = pilots.new_zeros(*pilots.shape[:2], sizes.slots).index_copy_(-1, slots, pilots / positive(power(pilots)).sqrt())
    dtype = torch.promote_types(x.dtype, y.dtype)
    energy, used = explained_energy(
        split_blocks(y.to(dtype), sizes.phase_blocks), split_blocks(x.to(dtype), sizes.phase_blocks)
    )
    samples = sizes.antennas * sizes.pilots - used
    guess = (frame_sum(abs2(y[..., slots])) - energy).clamp_min(0) / samples.clamp_min(1)
    margin, enough = (1 + 2 / samples.clamp_min(1).sqrt()).square(), samples >= _FEWEST_SAMPLES
    # A few samples give no range, but a better start than none.
    start = torch.where(samples >= _FEWEST_FOR_START, guess.minimum(0.5 * total), 0.1 * total)
    return guess.where(enough, start), (guess / margin) * enough, (guess * margin).where(enough, total)


def check_schedule(problem: Problem, solution: Solution, residual: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """Test the hops of a frame with a schedule against their ``residual`` (B, K, T). Both results are (B, 1, 1).

    Returns:
        Whether each block, left to itself, would choose a channel far from what the hops give it. Then the schedule
        is not the one that the surface followed.
        By how much the hops' errors exceed their variances, as far as the pilots show. Wrong symbols can fit a wrong
        channel, but the pilots cannot.
    """
    sizes, h_r, h_b, x = problem.sizes, solution.h_r, solution.h_b, solution.x
    if sizes.phase_blocks == 1 or h_r is None or h_b is None:
        return torch.zeros_like(noise_var, dtype=torch.bool), torch.ones_like(noise_var)
    energy, used = explained_energy(
        split_blocks(residual, sizes.phase_blocks), split_blocks(x.mean, sizes.phase_blocks)
    )
    # Where the blocks have slots to spare, those show the noise even if the level given is too low.
    spare = residual[0].numel() - used
    level = ((frame_sum(abs2(residual)) - energy) / spare.clamp_min(1) * (spare >= _FEWEST_SAMPLES)).maximum(noise_var)
    h_r_error, h_b_error = h_r.var.sum(1), h_b.var.sum(2)
    error = frame_sum(abs2(h_r.mean).sum(1) * h_b_error + h_r_error * (abs2(h_b.mean).sum(2) + h_b_error))
    error = error / (sizes.antennas * len(problem.band or [0]))
    symbol_errors = frame_mean(x.var).square() * frame_sum(abs2(problem.y))
    allowed = (
        _MISMATCH * (level * (used + 3 * used.sqrt()) + symbol_errors) + error * power(x.mean) * residual[0].numel()
    )
    on_pilots = power(residual[..., to_device(problem.pilot_slots, residual.device)])
    excess = on_pilots - level * (1 + _NOISE_DOUBT + 4 / (sizes.antennas * sizes.pilots) ** 0.5)
    return energy > allowed, (excess / positive(error * power(problem.pilots))).clamp(1, 1e6).to(noise_var.dtype)
