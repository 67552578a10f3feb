"""Hops for any array shapes, from a ray tracer's path lists."""

import math
import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import split_source
from rismp_torch.files.path_lists import PathList, read_deepmimo, read_sionna, read_table
from rismp_torch.layers.paths.geometry import Paths
from rismp_torch.numerics.waves import Shape
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import equalising_gains
from rismp_torch.scenario.files import digest
from rismp_torch.scenario.multipath import PathChannel, Rays, array_shapes
from rismp_torch.scenario.validation import Number

_SHIPPED = Path(__file__).parents[1] / "data" / "canyon_paths.npz"
_MEANINGS = {
    "h_r": "the file of the paths between the RIS and the base station",
    "h_b": "the file of the paths between the users and the RIS",
    "format": "sionna, deepmimo or table",
    "h_r_from": "ris or bs, whichever transmits in that file",
    "h_b_from": "users or ris, whichever transmits in that file",
    "ris_axes": "the direction along which each axis of system.ris_shape runs, such as [-z,y]",
    "bs_axes": "the direction along which each axis of system.bs_shape runs, such as [-z,y]",
}

Positive = Annotated[Number, Field(gt=0)]
Axes = list[str | tuple[Number, Number, Number]]


def _unit_vectors(key: str, axes: Axes, shape: Shape) -> Tensor:
    """Return the directions (3, axes) of an array's axes. A line takes the last of those given."""
    vectors = []
    for axis in axes:
        if isinstance(axis, str) and (named := re.fullmatch(r"([+-]?)([xyz])", axis.lower())):
            vectors.append(np.eye(3)["xyz".index(named[2])] * (-1 if named[1] == "-" else 1))
        elif isinstance(axis, str) or not any(axis):
            raise InputError(f"channel.{key} must list x, y, z, their negatives or vectors, not {axis!r}")
        else:
            vectors.append(np.array(axis) / np.linalg.norm(axis))
    if not len(shape) <= len(vectors) <= 2 or np.linalg.matrix_rank(np.array(vectors)) < len(vectors):
        raise InputError(f"channel.{key}={axes} must give another direction for each axis of the shape {list(shape)}")
    return torch.from_numpy(np.array(vectors[-len(shape) :])).T


def _after_first(delays: Tensor, gains: Tensor) -> Tensor:
    return (delays - delays[gains != 0].min()).clamp_min(0)


class TracedChannel(PathChannel):
    """Trial i uses link i of ``h_r``, modulo their number, and users from the links of ``h_b``."""

    h_r: str | None = None
    h_b: str | None = None
    format: Literal["sionna", "deepmimo", "table"] | None = None
    h_r_from: Literal["ris", "bs"] | None = None
    h_b_from: Literal["users", "ris"] | None = None
    ris_axes: Axes | None = None
    bs_axes: Axes | None = None
    ris_spacing: Positive = 0.5
    bs_spacing: Positive = 0.5
    frequency: Positive | None = None
    has_carrier_phase: bool | None = None
    elevations: bool = False
    columns: list[str] | None = None
    separator: str | None = None
    users: Literal["random", "first"] = "random"
    equal_power: bool = False

    def _read(self, source: str, reverse: bool) -> tuple[Tensor, ...]:
        """Return the gains, the delays and the two ends' directions of the links that have a path."""
        name, prefix = split_source(source)
        if self.format == "sionna":
            found = read_sionna(
                f"{_SHIPPED}:{prefix}" if name == "canyon_paths" else source, self.frequency, self.has_carrier_phase
            )
        elif self.format == "deepmimo":
            found = read_deepmimo(source, self.frequency, self.has_carrier_phase, self.elevations)
        else:
            found = read_table(source, self.columns, self.separator)
        found = PathList(found.gains, found.delays, found.arrivals, found.departures) if reverse else found
        return tuple(torch.from_numpy(part[found.gains.any(1)]) for part in vars(found).values())

    @cached_property
    def links(self) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """The paths from the RIS to the base station, and from the users to the RIS."""
        for key, meaning in _MEANINGS.items():
            if getattr(self, key) is None:
                raise InputError(f"channel=paths needs channel.{key}: {meaning}")
        return self._read(str(self.h_r), self.h_r_from == "bs"), self._read(str(self.h_b), self.h_b_from == "ris")

    def _steps(self, sizes: Sizes) -> tuple[Tensor, Tensor]:
        """Return the matrices (3, axes) that turn a direction into phase steps at the base station and at the RIS."""
        bs, ris = array_shapes(sizes)
        return (
            math.tau * self.bs_spacing * _unit_vectors("bs_axes", self.bs_axes or [], bs),
            math.tau * self.ris_spacing * _unit_vectors("ris_axes", self.ris_axes or [], ris),
        )

    def rays(self, sizes: Sizes, rng: np.random.Generator, trial: int) -> Rays:
        h_r, h_b = self.links
        at_bs, at_ris = self._steps(sizes)
        users = rng.permutation(len(h_b[0])) if self.users == "random" else np.arange(sizes.users)
        gains, delays, leaving, arriving = (part[None, trial % len(part)] for part in h_r)
        user_gains, user_delays, _, incident = (part[users[: sizes.users]] for part in h_b)
        rays = Rays(
            Paths(gains[..., None], torch.cat([arriving @ at_bs, leaving @ at_ris], -1)),
            Paths(user_gains[..., None], incident @ at_ris),
            # A receiver is synchronised to the first arrival.
            (_after_first(delays, gains), _after_first(user_delays, user_gains)),
            *array_shapes(sizes),
        )
        return rays.with_user_gains(equalising_gains(*rays.hops())) if self.equal_power else rays

    def largest(self) -> dict[str, int]:
        return {"users": len(self.links[1][0])}

    def check(self, sizes: Sizes, real: bool) -> None:
        super().check(sizes, real)
        self._steps(sizes)

    @cached_property
    def _digest(self) -> str:
        # Rounded, because sines and powers differ in their last digit between machines.
        return digest(
            *((part / part.abs().max().clamp_min(1e-300)).to(torch.complex64) for link in self.links for part in link)
        )

    def fingerprint(self) -> str:
        return self._digest
