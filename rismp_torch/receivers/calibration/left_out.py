"""How well the settings predict each other. It shows what a fit has missed, whatever the cause.

With about as many settings as elements, a fit can match any frame, so its residual proves nothing. But some
combinations of the settings hardly reach the channel, and what those hold is noise. The likelihood here is that of
each setting as all earlier ones predict it, under a linear model whose noise level is free.
"""

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, in_range, invert_on_range
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks, widen
from rismp_torch.problem import Problem, Solution

_FEWEST_SETTINGS = 8
_MOST_SETTINGS = 600  # Further ones are not looked at, or the check would outlast the fit.
_HARMLESS = 2.0  # Times the noise level. A frame with no more is at most 3 dB too sure.
_NATS = 7.0  # By which more noise must predict the settings better. Chance gives that about once in 5,000 frames.
_GRID = 48  # Ratios of noise to signal that are tried, 2 dB apart.


def _by_setting(problem: Problem, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return each setting's channel (B, F, P, K, M) by least squares on its pilots in ``y``, and a weight (B, P, 1).

    That weight gives all settings the same noise, summed over users and subcarriers. It is 0 if a user is missing.
    """
    x, y = (
        split_blocks(widen(each), problem.sizes.phase_blocks).unflatten(1, (len(problem.band or [0]), -1))
        for each in (problem.spread_pilots()[0], y)
    )
    gram, matched = (problem.by_setting(each @ x.mH)[:, :, :_MOST_SETTINGS] for each in (x, y))
    values, vectors = eigh(gram)
    inverse = invert_on_range(values, vectors)
    is_whole = (in_range(values).sum(-1) == in_range(eigh(gram.sum(2, keepdim=True))[0]).sum(-1)).all(1)
    return matched @ inverse, (is_whole * positive(diagonal(inverse).sum((1, 3))).rsqrt())[..., None]


def _directions(problem: Problem, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return orthonormal combinations (B, P, P) of the settings, their gains (B, P, 1), and which of them count.

    One that holds a direct path does not.
    """
    phases = widen(problem.schedule[:, :_MOST_SETTINGS]) * weights
    gram, common = phases @ phases.mH, weights * problem.direct_path
    kept = (weights[..., 0].sign().diag_embed() - common * common.mT / positive(frame_sum(common.square()))).to(gram)
    gram = gram / positive(frame_sum(diagonal(gram)) / frame_sum(weights > 0).clamp_min(1))
    gains, vectors = eigh(kept @ add_diagonal(gram, 1.0) @ kept)
    return vectors.mH, (gains - 1).clamp_min(0)[..., None], gains[..., None] > 0.5


def noise_left_out(problem: Problem, solution: Solution) -> Tensor:
    """Return the noise (B, 1, 1) that the settings show in y's own beams; 0 unless that is more than ``solution``'s."""
    sizes, y = problem.sizes, widen(problem.y)
    is_plain = problem.surface is None and problem.doppler is None
    if solution.h_r is None or not is_plain or problem.schedule.shape[1] < _FEWEST_SETTINGS:
        return torch.zeros_like(solution.noise_var)
    if solution.specular is not None:
        y = y - join_blocks(widen(solution.specular @ split_blocks(problem.spread_pilots()[0], sizes.phase_blocks)))
    channels, weights = _by_setting(problem, y)
    directions, gains, counts = _directions(problem, weights)
    # What goes wrong on the way to the antennas lies where the signal does. Beams without any would only dilute it.
    powers, modes = eigh(widen(problem.y) @ widen(problem.y).mH)
    beams = (modes * (powers / positive(powers.sum(1, keepdim=True))).sqrt()[:, None]).mH
    rows = directions @ ((beams[:, None, None] @ channels).movedim(2, 1).flatten(2) * weights) * counts
    energies = abs2(rows).sum(2, keepdim=True)
    unit = rows * positive(energies).rsqrt()
    pairs = frame_sum(counts) * (frame_sum(counts) - 1)
    independent = (pairs / positive(frame_sum(abs2(unit @ unit.mH)) - frame_sum(counts))).clamp(1, rows.shape[2])

    counts = counts & (gains < 1)
    ratios = 10 ** (1 - torch.arange(_GRID, device=gains.device, dtype=gains.dtype) / 5)
    shapes, count = gains / ratios + 1, frame_sum(counts).clamp_min(1)
    levels = positive((energies / shapes * counts).sum(1, keepdim=True) / count)
    spread = (shapes.log() * counts).sum(1, keepdim=True)
    # The beams were found in the noise too, and so hold more of it.
    harmless = _HARMLESS * (1 + sizes.antennas / sizes.slots) * problem.bound_noise(solution.noise_var)
    held = levels.minimum(harmless)
    free, best = (count * (levels.log() + 1) + spread).min(2, keepdim=True)
    nats = independent * ((count * (held.log() + levels / held) + spread).amin(2, keepdim=True) - free)
    return (levels.gather(2, best) * (nats > _NATS)).to(solution.noise_var)
