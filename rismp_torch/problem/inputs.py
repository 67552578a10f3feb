"""Turning what a caller passes into checked, batched tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.memory import require_memory
from rismp_torch.problem.arrays import Arrays
from rismp_torch.problem.checks import check_ris_shape, check_shape
from rismp_torch.problem.runs import find_runs

_SURELY_FITS = 10**7  # An array of up to this many entries is copied without a check of the free memory.
_AXES = {
    "y": "(..., K, T)",
    "pilots": "(..., M, Tp)",
    "phases": "(N,) or (..., P, N)",
    "known_rows": "(..., Kp, N)",
}


@dataclass(frozen=True, kw_only=True)
class Frames(Arrays):
    """The caller's checked arrays, in the caller's units and with the batch flattened to one axis.

    Attributes:
        noise_var: (B, 1, 1), or None if it is to be learned.
        batch_shape: the caller's leading axes.
    """

    noise_var: Tensor | None
    batch_shape: tuple[int, ...]

    def with_shapes(self, ris_shape: Any, bs_shape: Any) -> "Frames":
        """Return the frames with these shapes of the two arrays, checked against the sizes."""
        frames = replace(
            self, ris_shape=check_ris_shape("ris_shape", ris_shape), bs_shape=check_shape("bs_shape", bs_shape)
        )
        frames.sizes.check()
        return frames

    def in_blocks(self, one_setting: bool = False) -> "Frames":
        """Return the frames with each run of equal rows of ``phases`` joined into a block, where all frames share it.

        If all rows are equal, they become a single block only with ``one_setting``.
        """
        if self.surface is not None or self.band is not None:
            return self
        is_one = one_setting and (self.phases == self.phases[:, :1]).all()
        rows, settings = (self.phases.shape[1], None) if is_one else find_runs(self.phases)
        if rows == 1 and settings == self.settings:
            return self
        return replace(self, phases=self.phases[:, ::rows], settings=settings, rows_in_block=self.rows_in_block * rows)

    def layouts(self) -> Tensor:
        """Return flags (B, ...) for where each frame switches and how it is masked. Equal rows can run as one batch."""
        flags = [(self.phases[:, 1:] != self.phases[:, :-1]).any(2), self.has_holes[:, 0]]
        flags += [mask.flatten(1).all(1, keepdim=True) for mask in (self.valid, self.data_mask) if mask is not None]
        return torch.cat(flags, 1)

    def unflatten(self, values: Tensor) -> Tensor:
        """Return ``values`` (B, ...) with the caller's batch axes."""
        return values.reshape((*self.batch_shape, *values.shape[1:]))

    def arguments(self) -> dict[str, Any]:
        """Return copies of the arrays by the names of `estimate`'s arguments, without those that are not given."""
        arrays = {name: getattr(self, name) for name in ("y", "pilots", "phases", "known_rows", "known_rows_var")}
        arrays["noise_var"] = None if self.noise_var is None else self.noise_var.flatten()
        given = {name: array.clone() for name, array in arrays.items() if array is not None and array.numel()}
        shapes = {name: shape for name in ("ris_shape", "bs_shape") if (shape := getattr(self, name))}
        if (band := self.band) is None:
            return given | shapes | {"pilot_slots": list(self.pilot_slots)}
        given = {name: band.unfold(name, array) for name, array in given.items()}
        comb = {"pilot_subcarriers": [band.subcarriers[place] for place in band.pilot_places]} if band.is_comb else {}
        return given | shapes | comb | {"pilot_slots": list(band.pilot_slots), "subcarriers": list(band.subcarriers)}


def as_tensor(name: str, value: Any, device: torch.device | None = None, keep_graph: bool = False) -> Tensor:
    """Return ``value`` as a finite floating-point tensor, without losing precision.

    With ``keep_graph``, gradients reach ``value``, unless under ``torch.no_grad()``.
    """
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) > _SURELY_FITS:
        # A broadcast array takes no memory until it is copied.
        needed = math.prod(value.shape) * value.itemsize
        where = value.device if isinstance(value, Tensor) else None
        require_memory(needed, f"{name} of shape {tuple(value.shape)}", where)
    if isinstance(value, Tensor):
        tensor = (value if keep_graph and torch.is_grad_enabled() else value.detach()).resolve_conj()
        if tensor.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float64)
    else:
        try:
            array = np.asarray(value)
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must be an array of numbers, not {type(value).__name__} of {array.dtype}")
        wide = np.complex128 if array.dtype.kind == "c" else np.float64
        # A copy: torch cannot share read-only, reversed or big-endian memory.
        tensor = torch.from_numpy(array.astype(array.dtype if array.dtype in ("f4", "c8") else wide, order="C"))
    # The sum is a cheap first test; it can overflow, so it alone proves nothing.
    if not tensor.sum().isfinite() and (bad := int((~tensor.isfinite()).sum())):
        cure = "; if those samples were lost, leave them out with valid" * (name == "y")
        raise InputError(f"{name} has non-finite values (NaN or Inf): {bad} of {tensor.numel()}{cure}")
    return tensor.to(device)


def as_matrix(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Return one of a frame's arrays with at least two axes, checked not to be empty or all zero."""
    tensor = as_tensor(name, value, device, keep_graph=True)
    if tensor.ndim == 1:
        tensor = tensor[None]
    if tensor.ndim < 2:
        raise InputError(f"{name} must have shape {_AXES[name]}, not {tuple(tensor.shape)}")
    may_be_empty = name == "known_rows" and tensor.shape[-2] == 0
    if tensor.numel() == 0 and not may_be_empty:
        raise InputError(f"{name} is empty: it has shape {tuple(tensor.shape)}, for {_AXES[name]}")
    if name != "y" and not may_be_empty and not (tensor != 0).flatten(-2).any(-1).all():
        raise InputError(f"{name} is all zero in at least one frame; check how it was filled, or drop that frame")
    return tensor


def _variance(name: str, value: Any, device: torch.device) -> Tensor:
    tensor = as_tensor(name, value, device, keep_graph=True)
    if tensor.is_complex():
        raise InputError(f"{name} must be real: it is a variance, the mean of the squared modulus")
    if (tensor < 0).any():
        raise InputError(f"{name} must not be negative, but has {tensor.min().item():g}; if in dB, convert it")
    return tensor.double()


def checked_slots(pilot_slots: Any, users: int, pilots: int, slots: int) -> tuple[int, ...]:
    """Return the slots of the pilots, from a list, a mask or None."""

    def hint(count: int) -> str:
        return "; is pilots transposed? It is (M, Tp)" * (count == users)

    if pilot_slots is None:
        return tuple(range(pilots))
    index = as_tensor("pilot_slots", pilot_slots)
    index = index.flatten() if index.numel() == max(index.shape, default=1) else index
    if index.shape == (slots,) and ((index == 0) | (index == 1)).all() and (slots != pilots or (index == 1).all()):
        if (marked := index.nonzero()[:, 0]).numel() != pilots:
            raise InputError(
                f"pilot_slots is a mask of {len(marked)} slots, but pilots has {pilots}{hint(len(marked))}"
            )
        return tuple(marked.tolist())
    if index.shape != (pilots,):
        raise InputError(
            f"pilot_slots must list the {pilots} slots of the pilots, but has shape {tuple(index.shape)}"
            + hint(index.numel())
        )
    if index.is_complex() or (index != index.round()).any() or index.min() < 0 or index.max() >= slots:
        raise InputError(f"pilot_slots must be whole numbers from 0 to {slots - 1}: slots count from 0")
    if len(index.unique()) < pilots:
        raise InputError("pilot_slots names a slot twice; list each slot once, even if all users send in it")
    return tuple(index.long().tolist())


def _check_sizes(y: Tensor, pilots: Tensor, phases: Tensor, known_rows: Tensor) -> None:
    (antennas, slots), (blocks, elements) = y.shape[-2:], phases.shape[-2:]
    if pilots.shape[-1] > slots:
        raise InputError(
            f"pilots has {pilots.shape[-1]} slots, but y has only {slots}; "
            "is one of them transposed? y is (K, T) and pilots (M, Tp)"
        )
    if known_rows.shape[-1] != elements:
        raise InputError(
            f"known_rows has {known_rows.shape[-1]} columns, but phases has {elements} elements; "
            "is one of them transposed? known_rows is (Kp, N) and phases (N,) or (P, N)"
        )
    if known_rows.shape[-2] > antennas:
        raise InputError(
            f"known_rows has {known_rows.shape[-2]} rows, but y has only {antennas} antennas; "
            "is one of them transposed? y is (K, T) and known_rows (Kp, N)"
        )
    if slots % blocks:
        raise InputError(
            f"phases has {blocks} settings, which do not divide y's {slots} slots; "
            "is one of them transposed? y is (K, T) and phases (P, N); for a file, set axes.y or axes.phases"
        )


def check_frames(
    y: Any, pilots: Any, phases: Any, known_rows: Any, known_rows_var: Any, pilot_slots: Any, noise_var: Any
) -> Frames:
    """Check the arrays of `rismp_torch.estimate` against each other and broadcast them, on y's device."""
    y = as_matrix("y", y)
    pilots, phases = as_matrix("pilots", pilots, y.device), as_matrix("phases", phases, y.device)
    if _is_paired(y) and (
        pilots.shape[-1] > 2 or (_is_paired(pilots) and pilots.shape[-2] > 2 and phases.is_complex())
    ):
        # Two slots cannot hold these pilots, so the last axis is I and Q.
        y, pilots = (torch.complex(raw[..., 0], raw[..., 1]) if _is_paired(raw) else raw for raw in (y, pilots))
    try:
        return _joined(y, pilots, phases, known_rows, known_rows_var, pilot_slots, noise_var)
    except InputError as error:
        about_shapes = "pilots has", "phases has", "known_rows has", "the batch", "pilot_slots must"
        if str(error).startswith(about_shapes) and y.ndim > 2:
            raise InputError(
                f"{error}. y has shape {tuple(y.shape)}: batch axes come first, and I and Q as one complex number"
            ) from None
        raise


def _is_paired(array: Tensor) -> bool:
    return not array.is_complex() and array.ndim > 2 and array.shape[-1] == 2


def _joined(
    y: Tensor, pilots: Tensor, phases: Tensor, known_rows: Any, known_rows_var: Any, pilot_slots: Any, noise_var: Any
) -> Frames:
    if known_rows is None:
        if known_rows_var is not None:
            raise InputError("known_rows_var is given without known_rows; pass those rows too, or leave it out")
        known_rows = y.real.new_zeros(0, phases.shape[-1])
    known_rows = as_matrix("known_rows", known_rows, y.device)
    _check_sizes(y, pilots, phases, known_rows)

    arrays = {"y": y, "pilots": pilots, "phases": phases, "known_rows": known_rows}
    if noise_var is not None:
        arrays["noise_var"] = _variance("noise_var", noise_var, y.device)[..., None, None]
    if known_rows_var is not None:
        var = _variance("known_rows_var", known_rows_var, y.device)
        shape = _broadcast("known_rows_var", var.shape, known_rows.shape, "known_rows")
        if shape[-2:] != tuple(known_rows.shape[-2:]):
            raise InputError(
                f"known_rows_var has shape {tuple(var.shape)}, which is larger than known_rows; give one number, or "
                f"(Kp, N)"
            )
        arrays["known_rows_var"] = var.expand(shape)
    batch: tuple[int, ...] = ()
    for name, array in arrays.items():
        batch = _broadcast(f"the batch of {name}", array.shape[:-2], batch, "the other arguments' batch")
    count = int(np.prod(batch))
    flat = {name: a.expand(*batch, *a.shape[-2:]).reshape(count, *a.shape[-2:]) for name, a in arrays.items()}
    return Frames(
        y=flat["y"],
        pilots=flat["pilots"],
        phases=flat["phases"],
        pilot_slots=checked_slots(pilot_slots, pilots.shape[-2], pilots.shape[-1], y.shape[-1]),
        known_rows=flat["known_rows"],
        known_rows_var=flat.get("known_rows_var"),
        noise_var=flat.get("noise_var"),
        batch_shape=batch,
    )


def _broadcast(name: str, shape: Sequence[int], other: Sequence[int], other_name: str) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(tuple(shape), tuple(other))
    except ValueError:
        raise InputError(f"{name} has shape {tuple(shape)}, which does not fit {other_name}, {tuple(other)}") from None


def check_densities(density: Any, name: str = "density") -> tuple[float | None, float | None]:
    """Return the densities of Hr and Hb from one value or a pair, in which None is a density to be learned."""
    if density is None:
        return None, None
    if isinstance(density, list | tuple) and len(density) == 2 and any(share is None for share in density):
        return check_densities(density[0], name)[0], check_densities(density[1], name)[1]
    values = as_tensor(name, density).flatten()
    if len(values) not in (1, 2) or values.is_complex() or not ((values > 0) & (values <= 1)).all():
        raise InputError(f"{name} must be one number or a pair (h_r, h_b), above 0 and at most 1")
    return values[0].item(), values[-1].item()
