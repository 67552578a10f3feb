"""A cell in metres: a base station, a surface and users, with a loss law and a Rician factor for each link."""

import math
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import Channel, Correlation, Drawn, correlate
from rismp_torch.scenario.multipath import array_shapes
from rismp_torch.scenario.validation import Number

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
    scattered one. An array's rows and columns run along the last of its axes.
    """

    station: Point = (100, -100, 0)
    ris: Point = (0, 0, 0)
    users: tuple[Point, Point] = (5, -35, -20), (35, 35, -20)
    bs_axes: Axes = "zx"
    ris_axes: Axes = "zy"
    h_r_loss: Loss = (30, 2.2)
    h_b_loss: Loss = (30, 2.2)
    h_d_loss: Loss | None = (32.6, 3.67)
    h_r_rician: Factor = 10
    h_b_rician: Factor = 10
    h_d_rician: Factor = 0
    antenna_correlation: Correlation = 0
    element_correlation: Correlation = 0

    @property
    def has_direct_path(self) -> bool:
        return self.h_d_loss is not None

    def draw_link(
        self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool, tones: np.ndarray | None
    ) -> Drawn:
        (bs_shape, ris_shape), station, ris = array_shapes(sizes), np.array(self.station), np.array(self.ris)
        corners = np.array(self.users)
        users = corners[0] + rng.random((sizes.users, 3)) * (corners[1] - corners[0])

        def rician(
            sight: Tensor, metres: np.ndarray, loss: tuple[float, float], factor: float, *correlations: float
        ) -> Tensor:
            scattered = standard_normal(tuple(sight.shape), rng)
            for dim, correlation in enumerate(correlations):
                scattered = correlate(scattered, correlation, dim) if correlation else scattered
            gain = torch.from_numpy(10 ** (-loss[0] / 20) * metres ** (-loss[1] / 2))
            return (gain * (math.sqrt(factor) * sight + scattered) / math.sqrt(1 + factor))[None]

        (far, to_ris), (near, to_users) = _apart(station, ris), _apart(ris, users)
        sight = _response(bs_shape, self.bs_axes, to_ris).T * _response(ris_shape, self.ris_axes, -to_ris)
        h_r = rician(sight, far, self.h_r_loss, self.h_r_rician, self.antenna_correlation, self.element_correlation)
        sight = _response(ris_shape, self.ris_axes, to_users).T
        h_b = rician(sight, near, self.h_b_loss, self.h_b_rician, self.element_correlation)
        if self.h_d_loss is None:
            return h_r, h_b, None
        metres, to_users = _apart(station, users)
        sight = _response(bs_shape, self.bs_axes, to_users).T
        return h_r, h_b, rician(sight, metres, self.h_d_loss, self.h_d_rician, self.antenna_correlation)

    def densities(self, sizes: Sizes) -> tuple[float, float]:
        return 1.0, 1.0

    def check(self, sizes: Sizes, real: bool) -> None:
        if real:
            raise InputError("channel=placed is complex, so it cannot be used with system.real=true")
        for name, shape in zip(("bs", "ris"), array_shapes(sizes), strict=True):
            if len(getattr(self, f"{name}_axes")) < len(shape):
                raise InputError(f"system.{name}_shape is a plane, so channel.{name}_axes must name two axes")
