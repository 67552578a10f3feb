"""Hops that are sums of plane waves, at angles on no grid."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.layers.paths import Geometry, Paths
from rismp_torch.numerics.tensors import abs2
from rismp_torch.numerics.waves import Shape
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import Channel
from rismp_torch.scenario.validation import Count, Number

Share = Annotated[Number, Field(ge=0, le=1)]


def array_shapes(sizes: Sizes) -> tuple[Shape, Shape]:
    """Return the shapes of the base station and of the RIS. An array without one is a line."""
    return sizes.bs_shape or (sizes.antennas,), sizes.ris_shape or (sizes.elements,)


@dataclass(frozen=True)
class Rays:
    """One trial's hops.

    Attributes:
        far, near: the paths of Hr, as one frame, and of Hb, with each user as a frame.
        far_rest, near_rest: the diffuse parts, (K, N) and (N, M), or 0.
    """

    far: Paths
    near: Paths
    bs_shape: Shape
    ris_shape: Shape
    far_rest: Tensor | float = 0.0
    near_rest: Tensor | float = 0.0

    @property
    def geometries(self) -> tuple[Geometry, Geometry]:
        """Of ``far`` and of ``near``."""
        return Geometry(self.bs_shape, self.ris_shape), Geometry((), self.ris_shape)

    def hops(self) -> tuple[Tensor, Tensor]:
        """Return Hr (K, N) and Hb (N, M)."""
        far, near = self.geometries
        return far.hop(self.far)[0, 0] + self.far_rest, near.hop(self.near)[:, 0, 0].T + self.near_rest

    def with_user_gains(self, gains: Tensor) -> "Rays":
        """Return the rays with each user's hop times its real factor in ``gains`` (M,)."""
        near = Paths(self.near.gains * gains[:, None, None], self.near.angles)
        return replace(self, near=near, near_rest=self.near_rest * gains)


class PathChannel(Channel):
    """A model that knows its paths, so that the bound can be linearised at them."""

    def rays(self, sizes: Sizes, rng: np.random.Generator, trial: int) -> Rays:
        """Return the paths of the trial numbered ``trial``, using only ``rng``."""
        raise NotImplementedError

    def draw(self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool) -> tuple[Tensor, Tensor]:
        return self.rays(sizes, rng, trial).hops()

    def densities(self, sizes: Sizes) -> tuple[float, float]:
        return 1.0, 1.0

    def check(self, sizes: Sizes, real: bool) -> None:
        if real:
            raise InputError("plane waves are complex, so this channel cannot be used with system.real=true")


class MultipathChannel(PathChannel):
    """Paths with CN(0, 1) gains, whose direction cosines are uniform in ±1 at half-wavelength spacing.

    Of each hop's power, ``los_share`` is in its first path and ``diffuse_share`` in independent entries. The users'
    powers fall evenly, in dB, over ``power_spread_db``.
    """

    bs_paths: Count = 5
    user_paths: Count = 8
    los_share: Share = 0.0
    diffuse_share: Share = 0.0
    power_spread_db: Annotated[Number, Field(ge=0, le=100)] = 0.0
    on_grid: bool = False

    def _paths(self, hops: int, count: int, shape: Shape, rng: np.random.Generator) -> Paths:
        gains = standard_normal((hops, count, 1), rng)
        angles = torch.from_numpy(rng.uniform(-math.pi, math.pi, (hops, count, len(shape))))
        if self.on_grid:
            step = math.tau / torch.tensor(shape, dtype=torch.float64)
            angles = (angles / step).round() * step
        first = int(self.los_share > 0)
        scattered = gains[:, first:] * abs2(gains[:, first:]).sum(1, keepdim=True).rsqrt()
        share = max(1 - self.los_share - self.diffuse_share, 0)
        return Paths(torch.cat([gains[:, :first].sgn() * self.los_share**0.5, scattered * share**0.5], 1), angles)

    def rays(self, sizes: Sizes, rng: np.random.Generator, trial: int) -> Rays:
        bs, ris = array_shapes(sizes)
        rays = Rays(
            self._paths(1, self.bs_paths, bs + ris, rng), self._paths(sizes.users, self.user_paths, ris, rng), bs, ris
        )
        if self.diffuse_share:
            shapes = (sizes.antennas, sizes.elements), (sizes.elements, sizes.users)
            far, near = (standard_normal(shape, rng) * self.diffuse_share**0.5 for shape in shapes)
            rays = replace(rays, far_rest=far, near_rest=near)
        return rays.with_user_gains(
            10 ** torch.linspace(0, -self.power_spread_db / 20, sizes.users, dtype=torch.float64)
        )

    def check(self, sizes: Sizes, real: bool) -> None:
        super().check(sizes, real)
        if self.los_share + self.diffuse_share > 1 + 1e-9:
            raise InputError("channel.los_share and channel.diffuse_share add up to more than 1")
