"""Channels from a user's files."""

import hashlib
from collections.abc import Sequence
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
from rismp_torch.scenario.channels import Channel, Drawn, equalising_gains
from rismp_torch.scenario.validation import Whole

_SHIPPED = {"street_canyon": Path(__file__).parents[1] / "data" / "street_canyon.npz"}
_LETTERS = "b realization, k antenna, n element, m user, f subcarrier, i indexed by channel.index"
_ORDERS = {"h_r": "bkn", "h_b": "bnm", "h_d": "bkm"}


def digest(*tensors: Tensor) -> str:
    """Return a short digest of the tensors' shapes and values."""
    summary = hashlib.sha256()
    for tensor in tensors:
        summary.update(repr(tuple(tensor.shape)).encode())
        summary.update(tensor.contiguous().numpy().data)
    return summary.hexdigest()[:16]


def _arrange(key: str, values: Tensor, axes: str, order: str, index: Sequence[int]) -> Tensor:
    """Return ``values``, whose axes the letters ``axes`` name, as (realizations, subcarriers, rows, columns).

    ``order`` is the array's usual three letters. Each ``i`` takes the next of ``index``.
    """
    plain = axes.replace("i", "")
    full = f"bf{order[1:]}"
    if len(set(plain)) < len(plain) or not set(order) - set("bkm") <= set(plain) <= set(full):
        raise InputError(
            f"{key}_axes must order the letters {order} ({_LETTERS}; all but n may be left out), not {axes!r}"
        )
    shape = tuple(values.shape)
    if values.ndim > len(axes):
        values = values.squeeze()
    elif values.ndim == 2 and axes == order:
        axes = order[1:]
    # MATLAB drops trailing axes of length 1.
    if values.ndim > len(axes) or "n" in axes[values.ndim :]:
        raise InputError(
            f"{key} has shape {shape}, which does not fit {key}_axes={axes}; give one letter for each axis ({_LETTERS})"
        )
    values = values.reshape((*values.shape, *[1] * (len(axes) - values.ndim)))
    if len(index) < axes.count("i"):
        raise InputError(f"{key}_axes={axes} needs channel.index: one number, from 0, for each i")
    for position in index[: axes.count("i")]:
        if position >= (length := values.shape[axes.index("i")]):
            raise InputError(
                f"channel.index={position}, but that axis of {key} {shape} has {length} entries, counted from 0"
            )
        values, axes = values.select(axes.index("i"), position), axes.replace("i", "", 1)
    axes += "".join(letter for letter in full if letter not in axes)
    return values.reshape((*values.shape, *[1] * (4 - values.ndim))).permute(*map(axes.index, full))


class FileChannel(Channel):
    """Trials take the realizations in turn. Without ``h_b``, both hops are in ``h_r``'s file.

    With ``spread_seeds``, each seed but 0 takes them in an order of its own.
    """

    h_r: str | None = None
    h_b: str | None = None
    h_d: str | None = None
    h_r_axes: str = "bkn"
    h_b_axes: str = "bnm"
    h_d_axes: str = "bkm"
    index: Whole | list[Whole] | None = None
    equal_power: bool = False
    density: Any = 1.0
    spread_seeds: bool = True

    def _load(self, name: str, source: str) -> tuple[Tensor, tuple[int, ...]]:
        """Return an array as `_arrange` does, and its shape in the file."""
        key = f"channel.{name}"
        index = [self.index] if isinstance(self.index, int) else self.index or []
        values = widen(as_tensor(key, load_array(key, str(_SHIPPED.get(source, source)))))
        if values.numel() == 0:
            raise InputError(f"{key} is empty: it has shape {tuple(values.shape)}")
        return _arrange(key, values, getattr(self, f"{name}_axes"), _ORDERS[name], index), tuple(values.shape)

    @cached_property
    def arrays(self) -> tuple[Tensor, ...]:
        """Hr, Hb and any direct path, each (realizations, subcarriers, rows, columns)."""
        if self.h_r is None:
            raise InputError("channel=file needs channel.h_r=FILE or FILE:VARIABLE, and likewise channel.h_b")
        if self.index is not None and "i" not in self.h_r_axes + self.h_b_axes + self.h_d_axes:
            raise InputError("channel.index needs an axis i in channel.h_r_axes, channel.h_b_axes or channel.h_d_axes")
        h_r, h_r_shape = self._load("h_r", self.h_r)
        h_b, h_b_shape = self._load("h_b", self.h_b or f"{_SHIPPED.get(self.h_r, split_source(self.h_r)[0])}:h_b")
        shapes = f"channel.h_r has shape {h_r_shape} and channel.h_b {h_b_shape}"
        request = f"set channel.h_r_axes and channel.h_b_axes ({_LETTERS})"
        if h_r.shape[3] != h_b.shape[2] or not _agree(h_r, h_b):
            raise InputError(
                f"{shapes}, which as {self.h_r_axes} and {self.h_b_axes} differ in their elements, subcarriers or "
                f"realizations; {request}"
            )
        for shape, axes in ((h_r_shape, self.h_r_axes), (h_b_shape, self.h_b_axes)):
            if axes in ("bkn", "bnm") and shape == (h_r.shape[3],) * 2 and shape != (1, 1):
                raise InputError(f"{shapes}, so the elements could be on either axis; {request}")
        for key, hop in (("channel.h_r", h_r), ("channel.h_b", h_b)):
            if not (alive := (hop != 0).flatten(1).any(1)).all():
                raise InputError(f"{key} is all zero in realization {int(alive.long().argmin())}, counted from 0")
        if self.h_d is None:
            return h_r, h_b
        h_d, shape = self._load("h_d", self.h_d)
        if h_d.shape[2:] != (h_r.shape[2], h_b.shape[3]) or not (_agree(h_d, h_r) and _agree(h_d, h_b)):
            raise InputError(
                f"channel.h_d has shape {shape}, which as {self.h_d_axes} does not fit: {shapes}; set channel.h_d_axes"
            )
        return h_r, h_b, h_d

    @property
    def has_direct_path(self) -> bool:
        return self.h_d is not None

    def realization(self, seed: int, trial: int) -> int:
        if not (seed and self.spread_seeds):
            return trial
        count = max(map(len, self.arrays))
        return int(np.random.default_rng(seed).permutation(count)[trial % count])

    def draw_link(
        self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool, tones: np.ndarray | None
    ) -> Drawn:
        h_r, h_b, *direct = (array[trial % len(array), : 1 if tones is None else len(tones)] for array in self.arrays)
        h_r, h_b = h_r[:, : sizes.antennas, : sizes.elements], h_b[:, : sizes.elements, : sizes.users]
        gains = equalising_gains(h_r, h_b) if self.equal_power else 1
        return h_r, h_b * gains, direct[0][:, : sizes.antennas, : sizes.users] * gains if direct else None

    def densities(self, sizes: Sizes) -> tuple[float | None, float | None]:
        return check_densities(self.density, "channel.density")

    def largest(self) -> dict[str, int]:
        h_r, h_b, *_ = self.arrays
        return {"antennas": h_r.shape[2], "elements": h_r.shape[3], "users": h_b.shape[3]}

    def check(self, sizes: Sizes, real: bool) -> None:
        if real and any(array.is_complex() for array in self.arrays):
            raise InputError("system.real=true, but the channel in the file is complex")

    def check_band(self, subcarriers: int | None) -> None:
        count = max(array.shape[1] for array in self.arrays)
        if subcarriers is None and count > 1:
            raise InputError(
                f"the channel has {count} subcarriers; set system.subcarriers, or pick one with channel.index"
            )
        if (subcarriers or 1) > count:
            raise InputError(f"system.subcarriers={subcarriers}, but the channel has only {count} on its axis f")

    @cached_property
    def _digest(self) -> str:
        return digest(*(array.squeeze(1) for array in self.arrays))

    def fingerprint(self) -> str:
        return self._digest


def _agree(one: Tensor, other: Tensor) -> bool:
    """Tell whether two arrays have as many realizations and subcarriers, or just one that serves for all."""
    return all(a == b or 1 in (a, b) for a, b in zip(one.shape[:2], other.shape[:2], strict=True))
