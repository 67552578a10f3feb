"""A cell in metres: a base station, a surface and users, with a loss law and a Rician factor for each link."""

import math
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.checks import surface_shapes
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import Channel, Correlation, Drawn, correlate
from rismp_torch.scenario.fading import Fading, Fadings
from rismp_torch.scenario.validation import Number

_LIGHT = 299_792_458

Point = tuple[Number, Number, Number]
Loss = tuple[Number, Annotated[Number, Field(ge=0, le=10)]]
Factor = Annotated[Number, Field(ge=0)]
Axes = Annotated[str, Field(pattern="^(x|y|z|xy|xz|yx|yz|zx|zy)$")]


def _response(shape: tuple[int, ...], axes: str, towards: np.ndarray) -> Tensor:
    """Return (count, size) for unit vectors ``towards`` (count, 3), with ``shape`` along the last of the ``axes``."""
    cosines = towards[:, ["xyz".index(axis) for axis in axes[-len(shape) :]]]
    return torch.from_numpy(np.exp(1j * np.pi * cosines @ np.indices(shape).reshape(len(shape), -1)))


def _apart(here: np.ndarray, there: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances (count,) and the unit vectors (count, 3) from ``here`` to ``there``."""
    offsets = np.atleast_2d(there - here)
    if not (distances := np.linalg.norm(offsets, axis=1)).all():
        raise InputError("channel.station, channel.ris and channel.users must be in different places")
    return distances, offsets / distances[:, None]


class PlacedChannel(Channel):
    """Rician links in the far field of half-wavelength arrays.

    ``users`` are two opposite corners of the box that each trial's users are uniform in. A loss is [dB at 1 m,
    exponent], and without ``h_d_loss`` there is no direct path. A Rician factor is the line of sight's power over the
    scattered one. An array's rows and columns run along the last of its axes. Several surfaces each have a place.
    The users move at ``doppler`` cycles a slot, or at ``speed`` m/s on a carrier of ``frequency`` Hz.
    """

    station: Point = (100, -100, 0)
    ris: Point | tuple[Point, ...] = (0, 0, 0)
    users: tuple[Point, Point] = (5, -35, -20), (35, 35, -20)
    bs_axes: Axes = "zx"
    ris_axes: Axes | tuple[Axes, ...] = "zy"
    h_r_loss: Loss = (30, 2.2)
    h_b_loss: Loss = (30, 2.2)
    h_d_loss: Loss | None = (32.6, 3.67)
    h_r_rician: Factor = 10
    h_b_rician: Factor = 10
    h_d_rician: Factor = 0
    antenna_correlation: Correlation = 0
    element_correlation: Correlation = 0
    doppler: Factor = 0
    speed: Factor = 0
    frequency: Factor = 3.5e9
    slot_seconds: Factor = 1e-5

    @property
    def has_direct_path(self) -> bool:
        return self.h_d_loss is not None

    def largest_shift(self) -> float:
        return self.doppler or self.speed * self.frequency / _LIGHT * self.slot_seconds

    def _surfaces(self, sizes: Sizes) -> list[tuple[tuple[int, ...], np.ndarray, str]]:
        """Return each surface's shape, place and axes."""
        shapes = surface_shapes(sizes.ris_shape) or ((sizes.elements,),)
        places = np.atleast_2d(self.ris)
        axes = [self.ris_axes] * len(shapes) if isinstance(self.ris_axes, str) else self.ris_axes
        if not len(shapes) == len(places) == len(axes):
            raise InputError(
                f"channel.ris, and channel.ris_axes if it is a list, must have an entry for each of the {len(shapes)} "
                f"surfaces in system.ris_shape"
            )
        return list(zip(shapes, places, axes, strict=True))

    def _users(self, sizes: Sizes, rng: np.random.Generator) -> np.ndarray:
        corners = np.array(self.users)
        return corners[0] + rng.random((sizes.users, 3)) * (corners[1] - corners[0])

    def _link(self, sizes: Sizes, users: np.ndarray, scatter: np.random.Generator | None, sighted: bool) -> Drawn:
        """Return the hops of ``users`` (M, 3): their lines of sight if ``sighted``, plus what ``scatter`` draws."""
        bs_shape = sizes.bs_shape or (sizes.antennas,)
        station = np.array(self.station)

        def rician(
            sight: Tensor, metres: np.ndarray, loss: tuple[float, float], factor: float, *correlations: float
        ) -> Tensor:
            scattered = 0 * sight if scatter is None else standard_normal(tuple(sight.shape), scatter)
            for dim, correlation in enumerate(correlations):
                scattered = correlate(scattered, correlation, dim) if correlation else scattered
            gain = torch.from_numpy(10 ** (-loss[0] / 20) * metres ** (-loss[1] / 2))
            return (gain * (math.sqrt(factor * sighted) * sight + scattered) / math.sqrt(1 + factor))[None]

        h_r, h_b, h_d = [], [], None
        antennas, elements = self.antenna_correlation, self.element_correlation
        for shape, ris, axes in self._surfaces(sizes):
            (far, to_ris), (near, to_users) = _apart(station, ris), _apart(ris, users)
            sight = _response(bs_shape, self.bs_axes, to_ris).T * _response(shape, axes, -to_ris)
            h_r.append(rician(sight, far, self.h_r_loss, self.h_r_rician, antennas, elements))
            h_b.append(rician(_response(shape, axes, to_users).T, near, self.h_b_loss, self.h_b_rician, elements))
        if self.h_d_loss is not None:
            metres, to_users = _apart(station, users)
            sight = _response(bs_shape, self.bs_axes, to_users).T
            h_d = rician(sight, metres, self.h_d_loss, self.h_d_rician, antennas)
        return torch.cat(h_r, 2), torch.cat(h_b, 1), h_d

    def draw_link(
        self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool, tones: np.ndarray | None
    ) -> Drawn:
        return self._link(sizes, self._users(sizes, rng), rng, sighted=True)

    def fading(self, sizes: Sizes, rng: np.random.Generator, trial: int, motion: np.random.Generator) -> Fadings:
        # The users keep their places for a frame, and their lines of sight turn as paths do.
        users = self._users(sizes, rng)

        def hop(place: int) -> Fading:
            def draw(sighted: bool = False) -> Any:
                return self._link(sizes, users, None if sighted else motion, sighted)[place][0]  # type: ignore[index]

            return Fading.of_paths(draw(sighted=True)[None], motion) + Fading.scattered(draw, motion)

        return hop(1), hop(2) if self.has_direct_path else None

    def densities(self, sizes: Sizes) -> tuple[float, float]:
        return 1.0, 1.0

    def check(self, sizes: Sizes, real: bool) -> None:
        if real:
            raise InputError("channel=placed is complex, so it cannot be used with system.real=true")
        if self.doppler and self.speed:
            raise InputError("channel.doppler and channel.speed both say how fast the users move; set one of them")
        arrays = [("bs", sizes.bs_shape or (), self.bs_axes), *(("ris", s, a) for s, _, a in self._surfaces(sizes))]
        for name, shape, axes in arrays:
            if len(axes) < len(shape):
                raise InputError(f"system.{name}_shape is a plane, so channel.{name}_axes must name two axes")
