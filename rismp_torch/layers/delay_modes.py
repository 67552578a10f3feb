"""What neighbouring subcarriers share of a hop's Gaussian rest: its few delays span only part of their dimensions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.paths import Geometry
from rismp_torch.numerics.linalg import eigh, trace
from rismp_torch.numerics.tensors import positive
from rismp_torch.numerics.waves import turn

_RUN = 32  # Subcarriers that are taken together, so that the cost stays linear in the band.
_LEAST = 0.003  # Of the mean power: a mode that is learned to be empty can still come back.


def _in_runs(values: Tensor) -> Tensor:
    """Cut (B, F, G, n) into (B, runs, G, length, n), padded with zeros."""
    runs = -(-values.shape[1] // _RUN)
    return pad(values, (0, 0, 0, 0, 0, -values.shape[1] % runs)).unflatten(1, (runs, -1)).transpose(2, 3)


def _across_the_comb(covariance: Tensor, geometry: Geometry) -> Tensor:
    """Return the covariance of the delays that ``covariance`` shows, which also ties in subcarriers without pilots."""
    places, count = _in_runs(geometry.band_places(covariance).view(1, -1, 1, 1)), 4 * covariance.shape[-1]
    share = torch.arange(count, dtype=places.dtype, device=places.device) / count - (1 - geometry.earliest)
    delays = turn(places * share * (math.tau / geometry.comb))
    profile = torch.linalg.vecdot(delays, covariance @ delays, dim=-2).real.sum(1, keepdim=True)
    # Squared, because a periodogram's side lobes would pass for delays.
    smooth = (delays * (profile / positive(profile.amax(-1, keepdim=True))).square()[..., None, :]) @ delays.mH
    return smooth * (trace(covariance) / positive(trace(smooth)))


@dataclass(frozen=True)
class DelayModes:
    """An orthonormal basis along the subcarriers for each of G groups of rows, and the power in each of its vectors.

    Attributes:
        vectors: (B, runs, G, length, length); None for a narrowband hop.
        powers: of mean 1, (B, F', G, 1), where F' is F rounded up to whole runs.
    """

    vectors: Tensor | None
    powers: Tensor
    subcarriers: int

    @classmethod
    def of(cls, rest: Tensor, groups: int, noise: Tensor, geometry: Geometry) -> "DelayModes":
        """Learn them from the last estimate ``rest`` (B, F, rows, N), which was seen in ``noise`` (B, G, 1)."""
        if not geometry.band:
            return cls(None, noise.new_ones(len(rest), 1, groups, 1), 1)
        runs = _in_runs(rest.reshape(*rest.shape[:2], groups, -1))
        covariance = runs @ runs.mH / runs.shape[-1]
        values, vectors = eigh(covariance if geometry.comb == 1 else _across_the_comb(covariance, geometry))
        # The estimate of a variance v has the power v² / (v + noise).
        powers = (values + (values * (values + 4 * noise[:, None])).sqrt()).transpose(2, 3).flatten(1, 2)[..., None]
        mean = powers.mean(1, keepdim=True)
        return cls(vectors, torch.where(mean > 0, powers / positive(mean) + _LEAST, 1), rest.shape[1])

    def _turned(self, values: Tensor, vectors: Tensor) -> Tensor:
        runs = _in_runs(values.reshape(*values.shape[:2], vectors.shape[2], -1))
        return (vectors @ runs).transpose(2, 3).reshape(len(values), -1, *values.shape[2:])

    def into(self, values: Tensor) -> Tensor:
        """Return (B, F, rows, N) in this basis, (B, F', rows, N)."""
        return values if self.vectors is None else self._turned(values, self.vectors.mH)

    def back(self, values: Tensor) -> Tensor:
        """Undo `into`."""
        return values if self.vectors is None else self._turned(values, self.vectors)[:, : self.subcarriers]

    def profile(self, prior: Tensor) -> Tensor:
        """Return each row's prior variance in each vector, (B, rows, F'), from its mean ``prior`` (B, rows, 1)."""
        return prior * self.powers[..., 0].mT
