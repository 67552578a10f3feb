"""Hops that are sums of plane waves, at angles on no grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.errors import InputError
from rismp_torch.layers.paths.geometry import Geometry, Paths
from rismp_torch.numerics.tensors import abs2
from rismp_torch.numerics.waves import Shape, places, turn
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.checks import surface_shapes
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import Channel, Drawn
from rismp_torch.scenario.fading import Fading, Fadings
from rismp_torch.scenario.validation import Count, Number

_DIFFUSE_TAPS = 16

Share = Annotated[Number, Field(ge=0, le=1)]


def array_shapes(sizes: Sizes) -> tuple[Shape, Shape]:
    """Return the shapes of the base station and of the RIS. An array without one is a line."""
    if len(surface_shapes(sizes.ris_shape)) > 1:
        raise InputError("system.ris_shape lists several surfaces, which needs channel=placed or channel=rayleigh")
    return sizes.bs_shape or (sizes.antennas,), sizes.ris_shape or (sizes.elements,)


@dataclass(frozen=True)
class Rays:
    """One trial's hops.

    Attributes:
        h_r, h_b: the paths of Hr, as one frame, and of Hb, with each user as a frame. Gains are at the carrier.
        delays: of both, in seconds, (1, L) and (M, L).
        diffuse_taps: any diffuse parts, as taps (taps, K, N) and (taps, N, M) at the ``diffuse_delays`` (taps,).
        distances: of the sources from the arrays, in wavelengths, (1, L, 2) and (M, L, 1); None for plane waves.
        facing: whether Hr's first path is a near-field line of sight, with a distance for each antenna and element.
        visible: 1 for the elements that each user sees, (M, N); None if all do.
    """

    h_r: Paths
    h_b: Paths
    delays: tuple[Tensor, Tensor]
    bs_shape: Shape
    ris_shape: Shape
    diffuse_taps: tuple[Tensor, Tensor] | None = None
    diffuse_delays: Tensor | None = None
    distances: tuple[Tensor, Tensor] | None = None
    facing: bool = False
    visible: Tensor | None = None

    def over(self, band: Sequence[int], spacing: float) -> tuple[tuple[Paths, Geometry], ...]:
        """Return both hops' paths and geometries, with a delay axis if ``band`` lists any subcarriers."""
        geometries = Geometry(self.bs_shape, self.ris_shape, tuple(band)), Geometry((), self.ris_shape, tuple(band))
        if not band:
            return tuple(zip((self.h_r, self.h_b), geometries, strict=True))
        middle = (min(band) + max(band)) / 2
        found = []
        for paths, delays, geometry in zip((self.h_r, self.h_b), self.delays, geometries, strict=True):
            step = -math.tau * spacing * delays[..., None]
            found.append((Paths(paths.gains * turn(step * middle), torch.cat([step, paths.angles], -1)), geometry))
        return tuple(found)

    def responses(self, hop: int, nearer: float = 1.0) -> tuple[Tensor, Tensor]:
        """Return the rows' and the RIS's responses in Hr (0) or Hb (1), for sources so many times ``nearer``."""
        paths, geometry = self.over((), 0)[hop]
        if self.distances is None:
            at_rows, at_ris = geometry.row_waves(paths.angles), geometry.ris_waves(paths.angles)
        else:
            distances = self.distances[hop] / nearer
            rows, ris = geometry.apertures
            steps = geometry.parts(paths.angles)
            at_rows, at_ris = rows.spherical(steps[1], distances[..., :1]), ris.spherical(steps[2], distances[..., -1:])
        return at_rows, at_ris if self.visible is None or not hop else at_ris * self.visible[:, None]

    def _line_of_sight(self) -> Tensor:
        """Return (K, N) from each pair's distance, for arrays that see each other at the angles of Hr's first path."""
        assert self.distances is not None
        ends = []
        distance = self.distances[0][0, 0, 0]
        for shape, steps in zip(
            (self.bs_shape, self.ris_shape),
            self.h_r.angles[0, 0].split([len(self.bs_shape), len(self.ris_shape)]),
            strict=True,
        ):
            cosines = pad(steps / math.pi, (0, 2 - len(shape)))
            towards = torch.cat([cosines, (1 - cosines.square().sum()).clamp_min(0).sqrt()[None]])
            # Mirrored so that the other array lies along the third axis.
            mirror = towards / towards.norm() + towards.new_tensor([0, 0, 1])
            where = pad(places(shape, steps) / 2, (0, 3 - len(shape)))
            ends.append(2 * (where @ mirror).outer(mirror) / mirror.square().sum() - where)
        across, along = torch.cdist(ends[0][:, :2], ends[1][:, :2]), distance - ends[0][:, 2:] - ends[1][:, 2]
        length = (across.square() + along.square()).sqrt()
        return turn(-math.tau * (length - distance)) * (distance / length)

    def hops(self, tones: np.ndarray | None = None) -> tuple[Tensor, Tensor]:
        """Return Hr (F, K, N) and Hb (F, N, M) at ``tones`` (F,) Hz from the carrier; by default at the carrier."""
        steps = -math.tau * torch.from_numpy(np.zeros(1) if tones is None else tones)
        parts = []
        for hop, (paths, delays) in enumerate(zip((self.h_r, self.h_b), self.delays, strict=True)):
            rows, ris = self.responses(hop)
            parts.append((turn(steps[:, None, None] * delays)[..., None] * (paths.gains * rows)).mT @ ris)
        h_r, h_b = parts[0][:, 0], parts[1][:, :, 0].mT
        if self.facing:
            rows, ris = (response[0, 0] for response in self.responses(0))
            gain = self.h_r.gains[0, 0] * turn(steps * self.delays[0][0, 0])
            h_r = h_r + gain[:, None, None] * (self._line_of_sight() - rows.outer(ris))
        if self.diffuse_taps is None or self.diffuse_delays is None:
            return h_r, h_b
        turns = turn(steps[:, None] * self.diffuse_delays)
        h_r_taps, h_b_taps = self.diffuse_taps
        return h_r + torch.tensordot(turns, h_r_taps, 1), h_b + torch.tensordot(turns, h_b_taps, 1)

    def with_user_gains(self, gains: Tensor) -> "Rays":
        """Return the rays with each user's hop times its real factor in ``gains`` (M,)."""
        h_b = Paths(self.h_b.gains * gains[:, None, None], self.h_b.angles)
        return replace(
            self,
            h_b=h_b,
            diffuse_taps=None if self.diffuse_taps is None else (self.diffuse_taps[0], self.diffuse_taps[1] * gains),
        )


class PathChannel(Channel):
    """A model that knows its paths, so that the bound can be linearised at them."""

    def rays(self, sizes: Sizes, rng: np.random.Generator, trial: int) -> Rays:
        """Return the paths of the trial numbered ``trial``, using only ``rng``."""
        raise NotImplementedError

    def draw_link(
        self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool, tones: np.ndarray | None
    ) -> Drawn:
        return *self.rays(sizes, rng, trial).hops(tones), None

    def check_band(self, subcarriers: int | None) -> None:
        """Paths have delays, so any band will do."""

    def densities(self, sizes: Sizes) -> tuple[float, float]:
        return 1.0, 1.0

    def check(self, sizes: Sizes, real: bool) -> None:
        if real:
            raise InputError("plane waves are complex, so this channel cannot be used with system.real=true")
        array_shapes(sizes)


class MultipathChannel(PathChannel):
    """Paths with CN(0, 1) gains, whose direction cosines are uniform in ±``max_cosine`` at half-wavelength spacing.

    Of each hop's power, ``los_share`` is in its first path and ``diffuse_share`` in independent entries. The users'
    powers fall evenly, in dB, over ``power_spread_db``. Each hop's delays are uniform up to ``max_delay`` seconds.
    Each user sees a rectangle of its own, which is the share ``visible`` of the surface.
    With a ``distance``, each path's sources lie from that to ``distance_ratio`` times as many wavelengths away.
    """

    bs_paths: Count = 5
    user_paths: Count = 8
    los_share: Share = 0.0
    diffuse_share: Share = 0.0
    power_spread_db: Annotated[Number, Field(ge=0, le=100)] = 0.0
    on_grid: bool = False
    max_delay: Annotated[Number, Field(ge=0, le=1e-3)] = 1e-7
    max_cosine: Annotated[Number, Field(gt=0, le=1)] = 1.0
    distance: Annotated[Number, Field(gt=0, le=1e9)] | None = None
    visible: Annotated[Number, Field(gt=0, le=1)] = 1.0
    distance_ratio: Annotated[Number, Field(ge=1, le=1e6)] = 1.0
    doppler: Annotated[Number, Field(ge=0)] = 0

    def largest_shift(self) -> float:
        return self.doppler

    def fading(self, sizes: Sizes, rng: np.random.Generator, trial: int, motion: np.random.Generator) -> Fadings:
        rays = self.rays(sizes, rng, trial)
        found = Fading.of_paths((rays.h_b.gains * rays.responses(1)[1]).permute(1, 2, 0), motion)
        if rays.diffuse_taps is None:
            return found, None
        size = abs2(rays.diffuse_taps[1][0]).mean(0).sqrt()
        shape = sizes.elements, sizes.users
        size = size if rays.visible is None else size * rays.visible.T / rays.visible.mean(1).sqrt()
        return found + Fading.scattered(lambda: standard_normal(shape, motion) * size, motion), None

    def _paths(self, hops: int, count: int, shape: Shape, rng: np.random.Generator) -> Paths:
        gains = standard_normal((hops, count, 1), rng)
        angles = torch.from_numpy(rng.uniform(-math.pi, math.pi, (hops, count, len(shape)))) * self.max_cosine
        if self.on_grid:
            step = math.tau / torch.tensor(shape, dtype=torch.float64)
            angles = (angles / step).round() * step
        first = int(self.los_share > 0)
        scattered = gains[:, first:] * abs2(gains[:, first:]).sum(1, keepdim=True).rsqrt()
        share = max(1 - self.los_share - self.diffuse_share, 0)
        return Paths(torch.cat([gains[:, :first].sgn() * self.los_share**0.5, scattered * share**0.5], 1), angles)

    def _region(self, shape: Shape, rng: np.random.Generator) -> Tensor:
        """Return a mask (N,) of one rectangle, or one run of a line, at a random place."""
        first = max(round(shape[0] * self.visible ** (1 / len(shape))), 1)
        sides = [first, *(min(max(round(self.visible * shape[0] * size / first), 1), size) for size in shape[1:])]
        starts = [rng.integers(size - side + 1) for size, side in zip(shape, sides, strict=True)]
        mask = torch.zeros(shape, dtype=torch.float64)
        mask[tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))] = 1
        return mask.flatten()

    def rays(self, sizes: Sizes, rng: np.random.Generator, trial: int) -> Rays:
        bs, ris = array_shapes(sizes)
        h_r, h_b = self._paths(1, self.bs_paths, bs + ris, rng), self._paths(sizes.users, self.user_paths, ris, rng)
        shapes = [(sizes.antennas, sizes.elements), (sizes.elements, sizes.users)] * bool(self.diffuse_share)
        flat = [standard_normal(shape, rng) for shape in shapes]
        h_r_delays, h_b_delays = (
            torch.from_numpy(rng.uniform(0, self.max_delay, hop.gains.shape[:2])) for hop in (h_r, h_b)
        )
        rays = Rays(h_r, h_b, (h_r_delays, h_b_delays), bs, ris)
        if flat:
            # Independent taps, drawn so that at the carrier they add up to the narrowband draw.
            count = _DIFFUSE_TAPS if sizes.subcarriers else 1
            others = [standard_normal((count, *shape), rng) for shape in shapes]
            h_r_taps, h_b_taps = (
                (total / count + (taps - taps.mean(0)) / count**0.5) * self.diffuse_share**0.5
                for total, taps in zip(flat, others, strict=True)
            )
            rays = replace(
                rays,
                diffuse_taps=(h_r_taps, h_b_taps),
                diffuse_delays=torch.from_numpy(rng.uniform(0, self.max_delay, count)),
            )
        if self.distance is not None:
            h_r_distances, h_b_distances = (
                torch.from_numpy(self.distance * rng.uniform(1, self.distance_ratio, (*hop.gains.shape[:2], ends)))
                for hop, ends in ((h_r, 2), (h_b, 1))
            )
            if self.los_share:
                h_r_distances[0, 0, 1] = h_r_distances[0, 0, 0]
            rays = replace(rays, distances=(h_r_distances, h_b_distances), facing=self.los_share > 0)
        if self.visible < 1:
            visible = torch.stack([self._region(ris, rng) for _ in range(sizes.users)])
            taps = rays.diffuse_taps and (rays.diffuse_taps[0], rays.diffuse_taps[1] * visible.T)
            rays = replace(rays, visible=visible, diffuse_taps=taps)
        return rays.with_user_gains(
            10 ** torch.linspace(0, -self.power_spread_db / 20, sizes.users, dtype=torch.float64)
        )

    def check(self, sizes: Sizes, real: bool) -> None:
        super().check(sizes, real)
        if self.distance is None and self.distance_ratio != 1:
            raise InputError("channel.distance_ratio needs channel.distance")
        radii = sum(math.hypot(*shape) for shape in array_shapes(sizes)) / 4
        if self.distance is not None and self.distance < radii:
            raise InputError(
                f"channel.distance={self.distance:g} is within the arrays, which need {radii:.1f} wavelengths"
            )
        if self.los_share + self.diffuse_share > 1 + 1e-9:
            raise InputError("channel.los_share and channel.diffuse_share add up to more than 1")
