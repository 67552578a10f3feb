"""Where new paths may be: the peaks of a residual over a grid of waves."""

import math

import torch
from torch import Tensor

from rismp_torch.layers.paths import Geometry, Sounding
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, to_device
from rismp_torch.numerics.waves import Shape, scan, scan_angles, scan_shape, wrap

_BEAMS = 32  # Of the rows' beams, only the strongest are scanned over the RIS.
_LEAST_REACH = 0.01  # Of the mean: `reach` is approximate, and must not divide by nearly nothing.


def power_pattern(rows: Tensor, ris: Shape) -> Tensor:
    """Return Σ |row · b(w)|² over the ``rows`` (B, ..., N), on the scan's grid, (B, 1, points)."""
    return abs2(scan(rows.flatten(1, -2).conj(), ris)).sum(1, keepdim=True)


def reach(phase_pattern: Tensor, other_hop: Tensor, ris: Shape) -> Tensor:
    """Return how strongly each wave is measured, of mean 1, through the settings and ``other_hop`` (B, ..., N).

    It is their two power patterns convolved, which is exact if each row of the other hop is one wave.
    """
    axes, grid = tuple(range(-len(ris), 0)), scan_shape(ris)
    flat_wave = other_hop.new_ones(1, 1, other_hop.shape[-1])
    phases, other, flat = (
        torch.fft.rfftn((each / positive(frame_mean(each))).unflatten(-1, grid), dim=axes, norm="forward")
        for each in (phase_pattern, power_pattern(other_hop, ris), power_pattern(flat_wave, ris))
    )
    # Each pattern holds the array's own taper, which is to count once.
    pattern = torch.fft.irfftn(phases * other / flat.real.clamp_min(0.25 / math.prod(ris)), grid, axes, norm="forward")
    return pattern.flatten(2).clamp_min(_LEAST_REACH)


def row_beams(values: Tensor, geometry: Geometry, oversampling: int = 2) -> tuple[Tensor, Tensor]:
    """Turn (B, F, K, N) to the beams of the band and the rows: (B, beams, N), and their angles (beams, axes)."""
    values, shape, band = values.movedim(-1, 1), geometry.rows, geometry.band
    if band:
        # Subcarriers off the comb hold zeros, so it does not matter where they are added.
        index = [(each - min(band)) // geometry.comb for each in band]
        shape = (max(index) + 1, *shape)
        full = values.new_zeros(*values.shape[:2], shape[0], values.shape[3])
        values = full.index_add_(2, to_device(index, values.device), values)
    values = values.flatten(2) if geometry.rows else values.mT
    beams, angles = scan(values, shape, oversampling), scan_angles(shape, values, oversampling)
    if band:
        # A delay turns the phase backwards.
        latest = math.tau * (1 - geometry.earliest)
        delays = ((angles[:, :1] + latest) % math.tau - latest) / geometry.comb
        angles = torch.cat([delays, angles[:, 1:]], 1)
    beams = beams.flatten(2).mT
    return beams, angles.repeat(beams.shape[1] // len(angles), 1)


def distinct_peaks(heights: Tensor, angles: Tensor, resolution: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the ``count`` highest of (B, candidates) whose ``angles`` (B, candidates, axes) lie on different lobes."""
    found = []
    for _ in range(count):
        height, best = heights.max(1, keepdim=True)
        where = torch.take_along_dim(angles, best[..., None], 1)
        heights = heights.masked_fill((wrap(angles - where).abs() < 1.1 * resolution).all(-1), 0)
        found.append((height, where))
    return torch.cat([height for height, _ in found], 1), torch.cat([where for _, where in found], 1)


def candidates(matched: Tensor, sounding: Sounding, geometry: Geometry, count: int) -> tuple[Tensor, Tensor]:
    """Return the energies (B, ``count``) that new paths would explain, and their angles (B, ``count``, axes).

    ``matched`` is the residual times Aᴴ, (B, F, K, N). An energy is relative to the mean of its beam, or to the noise
    if that is larger, so that whatever is still unexplained counts as noise.
    """
    beams, beam_angles = row_beams(matched if geometry.rows else matched * sounding.free[..., None], geometry)
    strongest = abs2(beams).sum(-1).topk(min(_BEAMS, beams.shape[1])).indices
    beams = torch.take_along_dim(beams, strongest[..., None], 1)
    norm = math.prod(geometry.rows) * sounding.reach * sounding.total[..., None]
    energy = abs2(scan(beams, geometry.ris)) * norm.reciprocal()
    energy = energy * energy.mean(-1, keepdim=True).clamp_min(1).reciprocal()
    points = energy.shape[-1]
    heights, best = energy.flatten(1).topk(min(_BEAMS * count, energy.shape[1] * points))
    angles = [beam_angles[strongest.gather(1, best // points)], scan_angles(geometry.ris, energy)[best % points]]
    return distinct_peaks(heights, torch.cat(angles, -1), geometry.resolution(energy), count)
