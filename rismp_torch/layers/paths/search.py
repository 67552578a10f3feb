"""Where new paths may be: the peaks of a residual over a grid of waves."""

import math
from functools import cached_property, lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from rismp_torch.layers.paths.feed import Feed
from rismp_torch.layers.paths.geometry import Geometry, Sounding
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, to_device
from rismp_torch.numerics.waves import Shape, scan, scan_angles, scan_shape, waves, wrap

_SIDELOBE = 0.1  # The share of the main lobe's energy below which a peak may be a sidelobe. The highest has 0.05.
_BEAMS = 16  # Of the rows' beams, only the strongest are scanned over the RIS; over a band, twice as many.
_CURVED_BEAMS = 12  # The same for curved waves, each of which takes several scans.
_PEAK_POINTS = 32  # The most points of the grid that one path's peak covers.
_LEAST_REACH = 0.01  # The floor on `reach`, whose mean is 1. It is approximate, and is used as a divisor.


class Matched:
    """A ``residual`` (B, F, K, S) taken back through A."""

    def __init__(self, residual: Tensor, a: Feed) -> None:
        self.residual = residual
        self.a = a

    @cached_property
    def whole(self) -> Tensor:
        """The residual times Aᴴ, (B, F, K, N)."""
        return self.a.back(self.residual)

    def in_beams(self, beams: Tensor) -> Tensor:
        """Return `whole` in these ``beams`` (B, 1 or F, n, K), as (B, F, n, N). If few, they go through A alone."""
        if 2 * beams.shape[2] < beams.shape[3]:
            return self.a.back(beams.conj() @ self.residual)
        return beams.conj() @ self.whole


def power_pattern(rows: Tensor, ris: Shape) -> Tensor:
    """Return Σ |row · b(w)|² over the ``rows`` (B, ..., N), on the scan's grid, (B, 1, points)."""
    return abs2(scan(rows.flatten(1, -2).conj(), ris)).sum(1, keepdim=True)


def _spectrum(pattern: Tensor, ris: Shape) -> Tensor:
    """Return the Fourier transform of a power ``pattern`` (B, 1, points), scaled to a mean of 1."""
    on_grid = (pattern / positive(frame_mean(pattern))).unflatten(-1, scan_shape(ris))
    return torch.fft.rfftn(on_grid, dim=tuple(range(-len(ris), 0)), norm="forward")


@lru_cache(16)
def _own_spectrum(ris: Shape) -> np.ndarray:
    """Return `_spectrum` for the array's own pattern. It is the share of its elements that overlap at each shift."""
    shares = [
        1 - abs(np.fft.fftfreq(points, 1 / points)) / size for size, points in zip(ris, scan_shape(ris), strict=True)
    ]
    return reduce(np.multiply.outer, shares)[..., : scan_shape(ris)[-1] // 2 + 1].clip(0.25 / math.prod(ris))


def reach(phase_pattern: Tensor, other_hop: Tensor, ris: Shape) -> Tensor:
    """Return how strongly each wave is measured, of mean 1, through the settings and ``other_hop`` (B, ..., N).

    It is their two power patterns convolved, which is exact if each row of the other hop is one wave.
    """
    # Both patterns contain the array's own pattern, so divide it out once.
    own = torch.from_numpy(_own_spectrum(tuple(ris))).to(phase_pattern.device, phase_pattern.dtype, non_blocking=True)
    spectrum = _spectrum(phase_pattern, ris) * _spectrum(power_pattern(other_hop, ris), ris) / own
    pattern = torch.fft.irfftn(spectrum, scan_shape(ris), tuple(range(-len(ris), 0)), norm="forward")
    return pattern.flatten(2).clamp_min(_LEAST_REACH)


@lru_cache(16)
def _distances(rows: Shape, grid: Shape) -> np.ndarray:
    """Return the point of the ``grid`` (K K,) at the distance between each pair of an array's antennas."""
    antennas = np.indices(rows).reshape(len(rows), -1)
    return np.ravel_multi_index(tuple(antennas[:, :, None] - antennas[:, None]), grid, mode="wrap").ravel()


def row_beams(residual: Tensor, rows: Shape, count: int, oversampling: int = 2) -> tuple[Tensor, Tensor]:
    """Return the energies (B, ``count``) of the strongest beams in ``residual`` (B, F, K, S), and their angles."""
    grid = scan_shape(rows, oversampling)
    # A beam's energy is the Fourier transform of the covariance, summed over the pairs of antennas at each distance.
    distances = torch.from_numpy(_distances(tuple(rows), grid)).to(residual.device, non_blocking=True)
    covariance = (residual @ residual.mH).sum(1).flatten(1)
    by_distance = covariance.new_zeros(len(residual), math.prod(grid))
    by_distance.index_add_(1, distances, covariance)
    energies, best = scan(by_distance, grid, oversampling=1).real.topk(min(count, math.prod(grid)))
    return energies, scan_angles(rows, residual, oversampling)[best]


def delay_beams(values: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Turn (B, F, beams, N) to (B, beams, delays, N), and return the delays' angles (delays, 1)."""
    step = math.gcd(*(subcarrier - geometry.band[0] for subcarrier in geometry.band)) or 1
    index = [(subcarrier - min(geometry.band)) // step for subcarrier in geometry.band]
    (points,) = scan_shape((max(index) + 1,))
    # Of the delays that alias under the pilots' comb, keep the earliest. A delay turns the phase backwards.
    count = max(points * step // geometry.comb, 1)
    places = torch.arange(count, device=values.device) - round(count * (1 - geometry.earliest))
    full = values.new_zeros(len(values), values.shape[2], points, values.shape[3])
    beams = torch.fft.fft(full.index_copy_(2, to_device(index, values.device), values.transpose(1, 2)), dim=2)
    delays = (places * (math.tau / (points * step))).to(values.real.dtype)
    return beams.index_select(2, places % points), delays[:, None]


def distinct_peaks(heights: Tensor, angles: Tensor, resolution: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the ``count`` highest of (B, candidates) whose ``angles`` (B, candidates, axes) lie on different lobes."""
    found = []
    for _ in range(count):
        height, best = heights.max(1, keepdim=True)
        where = torch.take_along_dim(angles, best[..., None], 1)
        heights = heights.masked_fill(
            (wrap(angles - where)[..., : len(resolution)].abs() < 1.1 * resolution).all(-1), 0
        )
        found.append((height, where))
    return torch.cat([height for height, _ in found], 1), torch.cat([where for _, where in found], 1)


def candidates(
    matched: Matched, sounding: Sounding, geometry: Geometry, count: int, least: float
) -> tuple[Tensor, Tensor]:
    """Return the energies (B, ``count``) that new paths would explain, and their angles (B, ``count``, axes).

    Each energy is given over the noise, or over the mean in its beam if that is larger: whatever is still unexplained
    counts as noise. ``least`` is the detection threshold.
    """
    most = _BEAMS * (2 if geometry.band else 1)
    if geometry.rows:
        where = row_beams(matched.residual, geometry.rows, most)[1]
        beams = matched.in_beams(waves(where, geometry.rows)[:, None])
    else:
        beams = matched.whole * sounding.free[..., None]
        where = sounding.free.new_zeros(len(beams), beams.shape[2], 0)
    beams, delays = delay_beams(beams, geometry) if geometry.band else (beams.movedim(1, 2), where.new_zeros(1, 0))
    norm = math.prod(geometry.rows) * sounding.total[..., None]
    energies = abs2(beams).sum(-1)
    # Average the noise over all delays, or a path alone at its delay would count as its own noise.
    levels = (energies.mean(-1, keepdim=True) / norm).clamp_min(1)
    most = _CURVED_BEAMS if geometry.curved else most
    strongest = energies.flatten(1).topk(min(most, energies[0].numel())).indices[..., None]
    beams = torch.take_along_dim(beams.flatten(1, 2), strongest, 1)
    row = strongest // len(delays)
    scanned, steps, bends = geometry.apertures[1].search(beams, geometry.curvature_reach)
    energy, bend = abs2(scanned).max(2) if geometry.curved else (abs2(scanned[:, :, 0]), None)
    energy = energy * (norm * sounding.reach).reciprocal()
    standing = energy * torch.minimum(levels.gather(1, row), energy.mean(-1, keepdim=True).clamp_min(1)).reciprocal()
    # A path's sidelobes have the same ratio to their beam's mean as its main lobe. So in each direction at the RIS,
    # ignore the beams that are far weaker than the strongest.
    # Without an array's shape, the rows are modes and a path is in all of them, so the strongest alone counts.
    share = _SIDELOBE if geometry.rows else 1
    energy = standing.where(energy >= share * energy.where(standing > least, 0).amax(1, keepdim=True), 0)
    points = energy.shape[-1]
    heights, best = energy.flatten(1).topk(min(_PEAK_POINTS * count, energy.shape[1] * points), sorted=False)
    beam = strongest[..., 0].gather(1, best // points)
    in_rows = where[torch.arange(len(beam), device=beam.device)[:, None], beam // len(delays)]
    angles = [delays[beam % len(delays)], in_rows, steps[best % points]]
    if bend is not None:
        angles += [
            steps.new_zeros(*best.shape, len(geometry.apertures[0].kinds)),
            bends[bend.flatten(1).gather(1, best)],
        ]
    return distinct_peaks(heights, torch.cat(angles, -1), geometry.resolution(energy)[: len(geometry.sizes)], count)
