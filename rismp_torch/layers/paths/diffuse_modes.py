"""Where a hop's diffuse part lies: scattering comes in clusters, which fill only some of the delays and the beams."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.paths.geometry import Geometry
from rismp_torch.numerics.linalg import eigh, trace
from rismp_torch.numerics.tensors import abs2, positive
from rismp_torch.numerics.waves import Shape, turn

_RUN = 32  # Subcarriers that share one learned basis, so that the cost stays linear in the bandwidth.
_BLUR = 0.15  # The share of a beam's power that each neighbour gets.
_LEAST = 0.003  # The floor on a mode's power, over the mean, so that a mode that was learned as empty can recover.


def _in_runs(values: Tensor) -> Tensor:
    """Cut (B, F, G, n) into (B, runs, G, length, n), padded with zeros."""
    runs = -(-values.shape[1] // _RUN)
    return pad(values, (0, 0, 0, 0, 0, -values.shape[1] % runs)).unflatten(1, (runs, -1)).transpose(2, 3)


def _across_the_comb(covariance: Tensor, geometry: Geometry) -> Tensor:
    """Rebuild ``covariance`` from its power delay profile, so that it also covers subcarriers without pilots."""
    places = _in_runs(geometry.band_places(covariance).view(1, -1, 1, 1))
    count = 4 * covariance.shape[-1]
    share = torch.arange(count, dtype=places.dtype, device=places.device) / count - (1 - geometry.earliest)
    delays = turn(places * share * (math.tau / geometry.comb))
    profile = torch.linalg.vecdot(delays, covariance @ delays, dim=-2).real.sum(1, keepdim=True)
    # Squared, because a periodogram's side lobes would pass for delays.
    smooth = (delays * (profile / positive(profile.amax(-1, keepdim=True))).square()[..., None, :]) @ delays.mH
    return smooth * (trace(covariance) / positive(trace(smooth)))


def _shares(seen: Tensor, noise: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return the variances, of mean 1 over ``axes``, whose estimates in ``noise`` have the powers ``seen``."""
    # The estimate of a variance v has the power v² / (v + noise).
    powers = seen + (seen * (seen + 4 * noise)).sqrt()
    mean = powers.mean(axes, keepdim=True)
    return torch.where(mean > 0, powers / positive(mean) + _LEAST, 1)


def _beams(values: Tensor, ris: Shape, transform: Callable[..., Tensor] = torch.fft.fftn) -> Tensor:
    return transform(values.unflatten(-1, ris), dim=tuple(range(-len(ris), 0)), norm="ortho").flatten(-len(ris))


def _blurred(powers: Tensor, ris: Shape) -> Tensor:
    """Share each beam's power (..., N) with its neighbours, as a wave between two beams does."""
    powers = powers.unflatten(-1, ris)
    for axis in range(-len(ris), 0):
        powers = (1 - 2 * _BLUR) * powers + _BLUR * (powers.roll(1, axis) + powers.roll(-1, axis))
    return powers.flatten(-len(ris))


@dataclass(frozen=True)
class DiffuseModes:
    """An orthonormal basis for each of G groups of rows, and the power in each of its vectors.

    The basis is learned along the subcarriers, and is the DFT's beams across the RIS.

    Attributes:
        vectors: (B, runs, G, length, length); None for a narrowband hop.
        powers: of mean 1 in each row, (B, F', rows or G, N), where F' is F rounded up to whole runs.
    """

    vectors: Tensor | None
    powers: Tensor
    subcarriers: int
    ris: Shape

    @classmethod
    def of(cls, diffuse: Tensor, groups: int, noise: Tensor, geometry: Geometry) -> "DiffuseModes":
        """Learn them from the last estimate ``diffuse`` (B, F, rows, N), which was seen in ``noise`` (B, G, 1)."""
        ris = geometry.ris
        noise = noise[:, None]

        def over_beams(seen: Tensor) -> Tensor:
            return _shares(seen.unflatten(2, (groups, -1)).mean((1, 3))[:, None], noise, (3,))

        if not geometry.band:
            return cls(None, over_beams(_blurred(abs2(_beams(diffuse, ris)), ris)), 1, ris)
        runs = _in_runs(diffuse.reshape(*diffuse.shape[:2], groups, -1))
        covariance = runs @ runs.mH / runs.shape[-1]
        values, vectors = eigh(covariance if geometry.comb == 1 else _across_the_comb(covariance, geometry))
        modes = cls(
            vectors, _shares(values.transpose(2, 3).flatten(1, 2)[..., None], noise, (1,)), diffuse.shape[1], ris
        )
        seen = _blurred(abs2(modes.into(diffuse)), ris)
        # Each cluster has its own delay and beams. Single cells are noisy, so average them with a delay × beam model.
        return replace(modes, powers=(modes.powers * over_beams(seen) + _shares(seen, noise, (1, 3))) / 2)

    def _turned(self, values: Tensor, vectors: Tensor) -> Tensor:
        runs = _in_runs(values.reshape(*values.shape[:2], vectors.shape[2], -1))
        return (vectors @ runs).transpose(2, 3).reshape(len(values), -1, *values.shape[2:])

    def into(self, values: Tensor) -> Tensor:
        """Return (B, F, rows, N) in this basis, (B, F', rows, N)."""
        return _beams(values if self.vectors is None else self._turned(values, self.vectors.mH), self.ris)

    def back(self, values: Tensor) -> Tensor:
        """Undo `into`."""
        values = _beams(values, self.ris, torch.fft.ifftn)
        return values if self.vectors is None else self._turned(values, self.vectors)[:, : self.subcarriers]

    def profile(self, prior: Tensor) -> Tensor:
        """Return the prior variance (B, F', rows, N) in this basis, from each row's mean ``prior`` (B, rows, 1)."""
        return prior[:, None] * self.powers
