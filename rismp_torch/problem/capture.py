"""What a caller says of a capture besides its arrays: which samples count, where data are sent, and the converter."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.problem.inputs import Frames, as_tensor
from rismp_torch.problem.quantiser import read_converter


def checked_mask(name: str, given: Any, shape: tuple[int, ...], device: torch.device | None) -> Tensor:
    """Return the mask that a caller has ``given``, broadcast to ``shape``."""
    mask = as_tensor(name, given, device)
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError(f"{name} must be a mask of true and false")
    try:
        return (mask != 0).expand(shape)
    except RuntimeError:
        raise InputError(f"{name} has shape {tuple(mask.shape)}, which does not broadcast to {shape}") from None


def without_invalid(y: Any, valid: Any) -> Any:
    """Return ``y`` with zeros for the samples that are not ``valid``, which may hold NaN."""
    if valid is None:
        return y
    if isinstance(y, Tensor):
        return torch.where(checked_mask("valid", valid, tuple(y.shape), y.device), y, 0)
    values = np.asarray(y)
    if values.dtype.kind not in "iufc":
        return y
    return np.where(checked_mask("valid", valid, values.shape, torch.device("cpu")).numpy(), values, 0)


def _folded(name: str, given: Any, frames: Frames, rows: int) -> Tensor | None:
    """Return the mask (B, ``rows``, T), folded over any band; None if it is not given, or true everywhere."""
    if given is None:
        return None
    band = frames.band
    core = (rows, frames.y.shape[2]) if band is None else (len(band), rows, band.slots)
    mask = checked_mask(name, given, (*frames.batch_shape, *core), frames.y.device).reshape(len(frames.y), *core)
    return None if mask.all() else mask if band is None else band.fold("y", mask)


def with_capture(frames: Frames, valid: Any, data_mask: Any, adc: Any) -> Frames:
    """Return ``frames`` with `estimate`'s arguments of these names."""
    kept = _folded("valid", valid, frames, frames.sizes.antennas)
    if kept is not None and not kept[..., list(frames.pilot_slots)].flatten(1).any(1).all():
        raise InputError("valid leaves no pilot slot in at least one frame; it must be true for the samples to keep")
    frames = replace(frames, valid=kept, data_mask=_folded("data_mask", data_mask, frames, frames.sizes.users))
    if adc is None:
        return frames
    y, cells = read_converter(frames.y, adc, kept)
    noise_var = None if frames.noise_var is None else frames.noise_var + cells.distortion
    return replace(frames, y=y if kept is None else y * kept, cells=cells, noise_var=noise_var)
