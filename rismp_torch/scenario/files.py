"""Channels from a user's files."""

import hashlib
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import load_array, split_source
from rismp_torch.numerics.tensors import widen
from rismp_torch.problem.inputs import as_tensor, check_densities
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import Channel, equalising_gains

_SHIPPED = {"street_canyon": Path(__file__).parents[1] / "data" / "street_canyon.npz"}
_LETTERS = "b realization, k antenna, n element, m user"


def digest(*tensors: Tensor) -> str:
    """Return a short digest of the tensors' shapes and values."""
    summary = hashlib.sha256()
    for tensor in tensors:
        summary.update(repr(tuple(tensor.shape)).encode())
        summary.update(tensor.contiguous().numpy().data)
    return summary.hexdigest()[:16]


def _arrange(key: str, values: Tensor, axes: str, order: str) -> Tensor:
    """Return ``values``, whose axes the letters ``axes`` name, with the three axes of ``order``."""
    if len(set(axes)) < len(axes) or not set(order) - set("bm") <= set(axes) <= set(order):
        raise InputError(
            f"{key}_axes must order the letters {order} ({_LETTERS}; b and m may be left out), not {axes!r}"
        )
    shape = tuple(values.shape)
    if values.ndim > len(axes):
        values = values.squeeze()
    elif values.ndim == 2 and axes == order:
        axes = order[1:]
    # MATLAB drops trailing axes of length 1.
    if values.ndim > len(axes) or not set(axes[values.ndim :]) <= set("bm"):
        raise InputError(
            f"{key} has shape {shape}, which does not fit {key}_axes={axes}; give one letter for each axis ({_LETTERS})"
        )
    axes += "".join(letter for letter in order if letter not in axes)
    return values.reshape(*values.shape, *[1] * (3 - values.ndim)).permute(*map(axes.index, order))


class FileChannel(Channel):
    """Trial i uses realization i modulo their number. Without ``h_b``, both hops are in ``h_r``'s file."""

    h_r: str | None = None
    h_b: str | None = None
    h_r_axes: str = "bkn"
    h_b_axes: str = "bnm"
    equal_power: bool = False
    density: Any = 1.0

    def _load(self, key: str, source: str) -> Tensor:
        values = widen(as_tensor(key, load_array(key, str(_SHIPPED.get(source, source)))))
        if values.numel() == 0:
            raise InputError(f"{key} is empty: it has shape {tuple(values.shape)}")
        return values

    @cached_property
    def hops(self) -> tuple[Tensor, Tensor]:
        """Hr (realizations, K, N) and Hb (realizations, N, M)."""
        if self.h_r is None:
            raise InputError("channel=file needs channel.h_r=FILE or FILE:VARIABLE, and likewise channel.h_b")
        stored_h_r = self._load("channel.h_r", self.h_r)
        stored_h_b = self._load("channel.h_b", self.h_b or f"{_SHIPPED.get(self.h_r, split_source(self.h_r)[0])}:h_b")
        h_r = _arrange("channel.h_r", stored_h_r, self.h_r_axes, "bkn")
        h_b = _arrange("channel.h_b", stored_h_b, self.h_b_axes, "bnm")
        shapes = f"channel.h_r has shape {tuple(stored_h_r.shape)} and channel.h_b {tuple(stored_h_b.shape)}"
        request = f"set channel.h_r_axes and channel.h_b_axes ({_LETTERS})"
        if h_r.shape[2] != h_b.shape[1] or (len(h_r) != len(h_b) and 1 not in (len(h_r), len(h_b))):
            raise InputError(
                f"{shapes}, which as {self.h_r_axes} and {self.h_b_axes} differ in their elements or realizations; "
                f"{request}"
            )
        for stored, axes in ((stored_h_r, self.h_r_axes), (stored_h_b, self.h_b_axes)):
            if axes in ("bkn", "bnm") and stored.shape == (h_r.shape[2],) * 2 and stored.numel() > 1:
                raise InputError(f"{shapes}, so the elements could be on either axis; {request}")
        for key, hop in (("channel.h_r", h_r), ("channel.h_b", h_b)):
            if not (alive := (hop != 0).flatten(1).any(1)).all():
                raise InputError(f"{key} is all zero in realization {int(alive.long().argmin())}, counted from 0")
        return h_r, h_b

    def draw(self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool) -> tuple[Tensor, Tensor]:
        h_r, h_b = (hop[trial % len(hop)] for hop in self.hops)
        h_r, h_b = h_r[: sizes.antennas, : sizes.elements], h_b[: sizes.elements, : sizes.users]
        return h_r, h_b * equalising_gains(h_r, h_b) if self.equal_power else h_b

    def densities(self, sizes: Sizes) -> tuple[float | None, float | None]:
        return check_densities(self.density, "channel.density")

    def largest(self) -> dict[str, int]:
        h_r, h_b = self.hops
        return {"antennas": h_r.shape[1], "elements": h_r.shape[2], "users": h_b.shape[2]}

    def check(self, sizes: Sizes, real: bool) -> None:
        if real and any(hop.is_complex() for hop in self.hops):
            raise InputError("system.real=true, but the channel in the file is complex")

    @cached_property
    def _digest(self) -> str:
        return digest(*self.hops)

    def fingerprint(self) -> str:
        return self._digest
