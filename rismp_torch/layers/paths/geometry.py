"""A hop as a sum of plane waves, and what is measured of it.

For each of F subcarriers, H = Σ_l g_l d(τ_l) a(u_l) b(w_l)ᵀ, where b is the response of the RIS, a that of the rows'
array and d the turn by the delay. Rows that form no array are free: each has its own gain on each path.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rismp_torch.layers.paths.feed import Feed
from rismp_torch.numerics.apertures import CURVED, FINELY_CURVED, Aperture
from rismp_torch.numerics.linalg import reads_are_free
from rismp_torch.numerics.tensors import abs2, to_device
from rismp_torch.numerics.waves import Shape, turn, wrap
from rismp_torch.problem.solution import FoundPaths


@dataclass(frozen=True)
class Paths:
    """L places for paths, some of them empty.

    Attributes:
        gains: (B, L, C) for C free rows, or C = 1; zero in an empty place.
        angles: (B, L, axes), in the order of `Geometry.sizes`; and then any bends of the rows and of the RIS.
    """

    gains: Tensor
    angles: Tensor

    @cached_property
    def powers(self) -> Tensor:
        """|g|² over the free rows, (B, L)."""
        return abs2(self.gains).sum(-1)

    def strongest_first(self) -> "Paths":
        """Return the paths in that order, so with the empty places last."""
        order = self.powers.argsort(dim=-1, descending=True, stable=True)[..., None]
        return Paths(torch.take_along_dim(self.gains, order, 1), torch.take_along_dim(self.angles, order, 1))

    def without_empty_places(self, used: Tensor | None = None) -> "Paths":
        """Drop the last places, as far as no frame has ``used`` (B, L) them. A GPU keeps them, to save a wait."""
        if not reads_are_free(self.gains):
            return self
        count = max((self.powers > 0 if used is None else used).any(0).nonzero().flatten().tolist(), default=0) + 1
        return Paths(self.gains[:, :count], self.angles[:, :count])


@dataclass(frozen=True)
class Geometry:
    """The axes along which a hop's paths are waves.

    Attributes:
        rows, ris: the shapes of the two arrays; ``rows`` is () for free rows.
        band: the indices of the subcarriers; () for a narrowband hop.
        comb: the step between the subcarriers that are measured, which limits the delays that can be told apart.
        earliest: the share of those delays that is taken to lie before zero.
        curved: whether the waves may be curved.
        curvature_reach: the most radians at the RIS's edge at which such waves are searched for.
    """

    rows: Shape
    ris: Shape
    band: tuple[int, ...] = ()
    comb: int = 1
    earliest: float = 0.5
    curved: bool = False
    curvature_reach: float = 0.0

    @cached_property
    def apertures(self) -> tuple[Aperture, Aperture]:
        """The apertures of the rows' array and of the RIS. The RIS is the larger, so its waves get finer terms."""
        return Aperture(self.rows, CURVED * self.curved), Aperture(self.ris, FINELY_CURVED * self.curved)

    def parts(self, angles: Tensor) -> tuple[Tensor, ...]:
        """Split ``angles`` into the delay, the steps of the rows and of the RIS, and the bends of both."""
        counts = [
            int(bool(self.band)),
            len(self.rows),
            len(self.ris),
            *(len(aperture.kinds) for aperture in self.apertures),
        ]
        return angles.split(counts, -1)

    @property
    def sizes(self) -> Shape:
        """The extent of each axis: the band's if there is one, then the rows', then those of the RIS."""
        return (*[max(self.band) - min(self.band) + 1 for _ in self.band[:1]], *self.rows, *self.ris)

    def no_paths(self, like: Tensor, places: int, free_rows: int = 1) -> Paths:
        """Return empty ``places`` for the frames of ``like``."""
        return Paths(
            like.new_zeros(len(like), places, free_rows),
            like.real.new_zeros(len(like), places, len(self.resolution(like))),
        )

    def band_places(self, like: Tensor) -> Tensor:
        """Return each subcarrier's distance from the middle of the band, (F,)."""
        band = self.band or (0,)
        return to_device(band, like.device, like.real.dtype) - (max(band) + min(band)) / 2

    def delay_waves(self, angles: Tensor) -> Tensor:
        """Return d, (B, L, F)."""
        if not self.band:
            return angles.new_ones(*angles.shape[:-1], 1, dtype=angles.dtype.to_complex())
        return turn(angles[..., :1] * self.band_places(angles))

    def row_waves(self, angles: Tensor) -> Tensor:
        """Return a, (B, L, rows of the array)."""
        _, steps, _, bends, _ = self.parts(angles)
        return self.apertures[0].response(steps, bends)

    def ris_waves(self, angles: Tensor) -> Tensor:
        """Return b, (B, L, N)."""
        _, _, steps, _, bends = self.parts(angles)
        return self.apertures[1].response(steps, bends)

    def hop(self, paths: Paths) -> Tensor:
        """Return H, (B, F, K, N)."""
        paths = paths.without_empty_places()
        return Atoms(self, paths.angles).hop(paths.gains)

    def through(self, paths: Paths, linear: Callable[[Tensor], Tensor]) -> Tensor:
        """Return ``linear`` of H, for a function that maps each row of (B, F, rows, N) alike to (B, F, rows, S).

        If the paths are fewer than the rows, it is applied to their waves instead.
        """
        paths = paths.without_empty_places()
        atoms = Atoms(self, paths.angles)
        weights = atoms.weights(paths.gains)
        _, count, band, rows = weights.shape
        if count >= rows:
            return linear(atoms.hop(paths.gains))
        return weights.permute(0, 2, 3, 1) @ linear(atoms.ris[:, None].expand(-1, band, -1, -1))

    def at_the_ris(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """Return the steps and the bends that are ambiguous between the hops: all at the RIS, except the taper."""
        _, _, steps, _, bends = self.parts(angles)
        return steps, bends * (to_device(self.apertures[1].kinds, angles.device) < 2)

    def moved(self, paths: Paths, shift: Tensor, bend: Tensor | float = 0.0) -> Paths:
        """Return ``paths`` with ``shift`` and ``bend`` added at the RIS, and all steps in [−π, π)."""
        delay, rows, ris, row_bends, ris_bends = self.parts(paths.angles)
        steps = torch.cat([delay, rows, ris + shift], -1)
        # Phases count from an array's centre, so a whole turn along an axis of even length flips the sign.
        centres = (to_device(self.sizes, steps.device, steps.dtype) - 1) / 2
        gains = paths.gains * turn(((steps - wrap(steps)) * centres).sum(-1, keepdim=True))
        return Paths(gains, torch.cat([wrap(steps), row_bends, ris_bends + bend], -1))

    def resolution(self, like: Tensor) -> Tensor:
        """Return, for each of a path's angles, the distance from a wave's peak to its first null."""
        lobes: list[Any] = [math.tau / size for size in self.sizes]
        lobes += [lobe for aperture in self.apertures for lobe in aperture.lobes]
        return to_device(lobes, like.device, like.real.dtype)

    def reported(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """Return the paths' frequencies and curvatures, in cycles; 0 in an empty place."""
        angles = paths.angles * (paths.powers > 0)[..., None]
        curvatures = [
            aperture.curvatures(bends) for aperture, bends in zip(self.apertures, self.parts(angles)[3:], strict=True)
        ]
        return angles[..., : len(self.sizes)] / math.tau, torch.cat(curvatures, -1)


class Atoms:
    """The waves of paths at unit gain and at ``angles`` (B, L, axes), computed once for all who need them.

    Attributes:
        delays, rows, ris: d (B, L, F), a (B, L, rows of the array) and b (B, L, N).
    """

    def __init__(self, geometry: Geometry, angles: Tensor) -> None:
        self.geometry = geometry
        self.angles = angles
        self.delays = geometry.delay_waves(angles)
        _, row_steps, ris_steps, row_bends, ris_bends = geometry.parts(angles)
        self.rows = geometry.apertures[0].response(row_steps, row_bends)
        self.ris = geometry.apertures[1].response(ris_steps, ris_bends)

    def weights(self, gains: Tensor) -> Tensor:
        """Return each path's factor on its wave at the RIS, (B, L, F, K)."""
        return self.delays[..., None] * (gains * self.rows)[:, :, None]

    def hop(self, gains: Tensor) -> Tensor:
        """Return H (B, F, K, N) for these ``gains`` (B, L, C)."""
        weights = self.weights(gains)
        return (weights.flatten(2).mT @ self.ris).unflatten(1, weights.shape[2:])


def report_paths(h_r: Paths, h_b: Paths, geometries: tuple[Geometry, Geometry]) -> FoundPaths:
    """Return Hr's paths (B, L, ...) and the users' (B, M, L, ...) as a caller sees them."""
    (h_r_steps, h_r_bends), (h_b_steps, h_b_bends) = geometries[0].reported(h_r), geometries[1].reported(h_b)
    return FoundPaths(h_r.gains, h_r_steps, h_b.gains[..., 0], h_b_steps, h_r_bends, h_b_bends)


@dataclass(frozen=True)
class Sounding:
    """Z = H A + noise of unit variance on each subcarrier, for a hop H (B, F, K, N).

    Attributes:
        z: (B, F, K, S).
        a: A, which is (B, F, N, S).
        total: ‖A‖², which is the mean of ‖b(w)ᵀ A‖² over all waves, (B, 1).
        spent: the share of Z's values that the paths of both hops have been fitted to, (B, 1).
        reach: how strongly each wave on the grid of `scan_angles` is measured, of mean 1, (B, 1, points).
        free: 1 for each free row that paths may use and 0 for the others, (B, 1, C).
    """

    z: Tensor
    a: Feed
    total: Tensor
    spent: Tensor
    reach: Tensor
    free: Tensor
