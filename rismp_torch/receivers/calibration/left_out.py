"""Cross-validation between the settings. It shows what a fit has missed, whatever the cause.

With about as many settings as elements, a fit can match any frame, so its residual proves nothing. But some
combinations of the settings hardly reach the channel, and what those hold is noise. The likelihood here is that of
each setting as all earlier ones predict it, under a linear model whose noise level is free.
"""

import torch
from torch import Tensor

from rismp_torch.diagnosis.residual import fits_anything
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, smaller_gram
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, power, split_blocks, widen
from rismp_torch.problem.design import MOST_SETTINGS, PilotFit
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution

_FEWEST_SETTINGS = 8
_MOST_BEAMS, _SETTINGS_A_BEAM = 8, 4  # More beams would be fitted to the weak combinations, and so seem to hold noise.
_WEAK = 0.5  # Use combinations below this share of the mean gain. Stronger ones show the linear model's own mismatch.
_HARMLESS = 2.0  # Up to this many times the assumed noise is accepted: the predicted error is at most 3 dB too low.
_MAGNIFYING = 0.1  # A fit amplifies errors only if a gain is below this. With P = N / 2 settings, none is.
# The likelihood that a higher noise level must gain in all, beyond 1.3 nats in each beam. Under 1% of clean frames do.
_NATS, _NATS_A_BEAM = 2.5, 1.3
_GRID = 48  # Ratios of noise to signal that are tried, 2 dB apart.


class _Design:
    """Orthonormal combinations of the settings.

    Attributes:
        combinations: (B, P, P), each weighted as `PilotFit` says, or 0 if it does not count.
        gains: the power of the channel in each, (B, P, 1).
        counts: which of them count, (B, P, 1). The one that holds a direct path does not.
        magnifies: whether one is so weak that a fit amplifies its errors, (B, 1, 1).
    """

    def __init__(self, problem: Problem) -> None:
        self.fit = PilotFit(problem)
        weights = self.fit.weights
        phases = widen(problem.schedule[:, :MOST_SETTINGS]) * weights
        gram = phases @ phases.mH
        common = weights * problem.direct_path
        kept = weights[..., 0].sign().diag_embed() - common * common.mT / positive(frame_sum(common.square()))
        gram = gram / positive(frame_sum(diagonal(gram)) / frame_sum(weights > 0).clamp_min(1))
        values, vectors = eigh(kept.to(gram) @ add_diagonal(gram, 1.0) @ kept.to(gram))
        self.gains = (values - 1).clamp_min(0)[..., None]
        self.counts = values[..., None] > 0.5
        self.combinations = vectors.mH * weights.mT * self.counts
        self.magnifies = (self.counts & (self.gains < _MAGNIFYING)).any(1, keepdim=True)


def _excess(energies: Tensor, gains: Tensor, counts: Tensor, harmless: Tensor) -> tuple[Tensor, Tensor]:
    """Return the likeliest noise in each beam (B, R, 1), and the nats that it gains on one that is ``harmless``.

    A combination's mean energy, among ``energies`` (B, R, P, 1), is the noise plus its gain times a free signal power.
    """
    ratios = 10 ** (1 - torch.arange(_GRID, device=gains.device, dtype=gains.dtype) / 5)
    shapes = gains / ratios + 1
    count = frame_sum(counts).clamp_min(1)
    levels = positive((energies / shapes * counts).sum(2) / count)
    spread = (shapes.log() * counts).sum(2)
    held = levels.minimum(harmless)
    free, best = (count * (levels.log() + 1) + spread).min(2, keepdim=True)
    return levels.gather(2, best), (count * (held.log() + levels / held) + spread).amin(2, keepdim=True) - free


def noise_left_out(problem: Problem, solution: Solution) -> Tensor:
    """Return the noise (B, 1, 1) that the settings show in y's own beams; 0 unless that is more than ``solution``'s."""
    sizes = problem.sizes
    y = widen(problem.y)
    settings = problem.schedule.shape[1]
    is_plain = problem.surface is None and solution.motion is None
    if solution.h_r is None or not is_plain or settings < _FEWEST_SETTINGS:
        return torch.zeros_like(solution.noise_var)
    # Two tests can each clear the frames. With few settings, that of the design is the cheaper, and mostly does.
    design = _Design(problem) if 2 * settings <= sizes.elements else None
    if design is not None and not design.magnifies.any():
        return torch.zeros_like(solution.noise_var)
    # A model mismatch before the antennas lies in y's strong beams. The other beams would only dilute it.
    beams = eigh(y @ y.mH)[1][..., -min(settings // _SETTINGS_A_BEAM, _MOST_BEAMS) :].mH
    is_loud = power(beams @ widen(problem.residual(solution))) > problem.bound_noise(solution.noise_var)
    if not (in_doubt := is_loud | fits_anything(problem, solution.h_r.mean)).any():
        return torch.zeros_like(solution.noise_var)
    if solution.specular is not None:
        y = y - join_blocks(widen(solution.specular @ split_blocks(problem.spread_pilots()[0], sizes.phase_blocks)))
    design = design or _Design(problem)
    rows = torch.einsum("bqp,bfprm->brqfm", design.combinations, design.fit.channels(beams @ y)).flatten(3)
    energies = abs2(rows).sum(3, keepdim=True)
    count = frame_sum(design.counts)
    # Users and subcarriers count as further samples as far as they are uncorrelated.
    alike = abs2(smaller_gram(rows * positive(energies).rsqrt())).sum((2, 3))[..., None] - count
    samples = (count * (count - 1) / positive(alike)).clamp(1, rows.shape[3])
    # The beams were found in the noise too, and so hold more of it.
    harmless = _HARMLESS * (1 + sizes.antennas / sizes.slots) * problem.bound_noise(solution.noise_var)
    is_weak = design.counts & (design.gains < _WEAK) & design.magnifies
    levels, nats = _excess(energies, design.gains[:, None], is_weak[:, None], harmless)
    nats = nats * samples
    shows = in_doubt & (frame_sum((nats - _NATS_A_BEAM).clamp_min(0)) > _NATS)
    return ((levels * (nats >= nats.amax(1, keepdim=True) / 2)).amax(1, keepdim=True) * shows).to(solution.noise_var)
