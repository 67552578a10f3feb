"""Estimates of the noise level that need no receiver: from y's rank, from spare pilots, or from a residual."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import eigh, in_range, smaller_gram, whitener
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, split_blocks, to_device, widen
from rismp_torch.problem.arrays import Arrays
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.runs import by_setting

_FEWEST_SAMPLES, _FEWEST_FOR_START = 30, 3  # Samples of pure noise needed for a range of N0, and for a first guess.
_LEAST_SPARE = 0.1  # Any fit is taken to leave at least this share of y's samples for measuring the noise.


def explained_energy(values: Tensor, x: Tensor, settings: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
    """Return the energy of ``values`` (B, P, K, slots) in the span of ``x`` under each setting, and its dimensions."""
    x = widen(x)
    strengths, vectors = eigh(by_setting(x @ x.mH, settings))
    whitening = whitener(strengths, vectors)
    if settings is not None:
        whitening = whitening.index_select(-3, to_device(settings, x.device))
    # Only the orthonormal basis needs double precision.
    basis = (x.mH @ whitening).to(values.dtype)
    energy = frame_sum(abs2(by_setting(values @ basis, settings)))
    return widen(energy), frame_sum(in_range(strengths)).double() * values.shape[2]


def noise_from_residual(residual: Tensor, fitted_share: Tensor) -> Tensor:
    """Return the N0 (B, 1, 1) that a mean squared ``residual`` shows, if a fit has used ``fitted_share`` of y.

    Each degree of freedom absorbs one sample's noise. A fit that uses nearly all of them shows nothing.
    """
    return residual / (1 - fitted_share).clamp_min(_LEAST_SPARE)


def rank_range(y: Tensor, users: int, blocks: int, heard: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return a guess at N0 and the range that holds it, from y (B, K, T); None if its blocks are too small.

    A block's signal has rank M, so its trailing singular values are noise. They run low by a share that
    vanishes as the SNR grows, because the strongest noise passes for signal. ``heard`` (B, 1, T) marks the
    slots that are not lost.
    """
    split = split_blocks(y, blocks)
    short, long = sorted(split.shape[-2:])
    if short <= users or blocks * (short - users) * (long - users) < _FEWEST_SAMPLES:
        return None
    values, _ = eigh(smaller_gram(split))
    slots = split_blocks(torch.ones_like(y.real[:, :1]) if heard is None else heard, blocks).sum(-1)
    samples = (frame_sum((slots - users).clamp_min(0)) * (y.shape[1] - users)).clamp_min(1)
    guess = frame_sum(values[..., : short - users]) / samples
    margin = 1 + 3 / samples**0.5
    return guess, guess / margin, guess * margin * (1 + (3 * guess / positive(power(y))).clamp_max(1))


def noise_range(y: Tensor, frames: Arrays) -> tuple[Tensor, Tensor, Tensor]:
    """Return a guess at N0 and its lower and upper limit, each (B, 1, 1). ``y`` is ``frames.y`` at any scale.

    If the blocks are too small for `rank_range`, it uses the residual of blocks that have more pilots than users.
    """
    sizes = frames.sizes
    total = power(y)
    heard = torch.ones_like(y.real[:, :1]) if frames.valid is None else frames.valid.any(1, keepdim=True).to(y.real)
    if (found := rank_range(y, sizes.users, sizes.phase_blocks, heard)) is not None:
        return found
    slots = to_device(frames.pilot_slots, y.device)
    pilots = widen(frames.pilots)
    x = pilots.new_zeros(*pilots.shape[:2], sizes.slots).index_copy_(-1, slots, pilots / positive(power(pilots)).sqrt())
    dtype = torch.promote_types(x.dtype, y.dtype)
    y_blocks, x_blocks = (split_blocks(array.to(dtype), sizes.phase_blocks) for array in (y, x * heard))
    energy, used = explained_energy(y_blocks, x_blocks, frames.settings)
    samples = sizes.antennas * frame_sum(heard[..., slots]) - used
    guess = (frame_sum(abs2(y[..., slots])) - energy).clamp_min(0) / samples.clamp_min(1)
    margin = (1 + 2 / samples.clamp_min(1).sqrt()).square()
    enough = samples >= _FEWEST_SAMPLES
    # A few samples give no range, but a better start than none.
    start = torch.where(samples >= _FEWEST_FOR_START, guess.minimum(0.5 * total), 0.1 * total)
    return guess.where(enough, start), (guess / margin) * enough, (guess * margin).where(enough, total)


def with_noise_unknown(problem: Problem) -> Problem:
    """Drop the lower limit of a learned N0, once a fault has been taken out of y: that fault had passed for noise."""
    floor = problem.signal_power * torch.finfo(problem.noise_var.dtype).eps ** 1.25
    is_told = problem.noise_is_told
    guess = problem.noise_var.clamp_max(0.1 * problem.signal_power)
    return replace(
        problem, noise_var=problem.noise_var.where(is_told, guess), noise_min=problem.noise_min.where(is_told, floor)
    )
