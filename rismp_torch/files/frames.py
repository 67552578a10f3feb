"""A file of captured frames, read as the arguments of `rismp_torch.estimate`."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.files.arrays import ArrayFile

REQUIRED = ("y", "pilots", "phases")
ARRAYS = (*REQUIRED, "known_rows", "known_rows_var", "pilot_slots", "noise_var", "density", "ris_shape", "bs_shape")
_WORDS = ("signal", "algorithm", "prior")


def _as_meant(found: dict[str, Any]) -> dict[str, Any]:
    """Undo MATLAB's habit of giving every scalar and vector two axes."""
    for name in ("phases", "pilot_slots", "density", "ris_shape", "bs_shape"):
        if name in found and found[name].ndim <= 2 and found[name].size == max(found[name].shape, default=1):
            found[name] = found[name].reshape(-1)
    if "noise_var" in found:
        batch, level = found["y"].shape[:-2], found["noise_var"]
        if level.size == 1 or level.squeeze().shape == tuple(size for size in batch if size > 1):
            found["noise_var"] = level.reshape(batch if level.size > 1 else ())
        elif not batch:
            raise InputError(f"noise_var must be one number for one frame, but has shape {level.shape}")
    lengths = {"pilots": np.size(found.get("pilot_slots", 0)), "known_rows": found["phases"].shape[-1]}
    for name, length in (lengths | {"known_rows_var": lengths["known_rows"]}).items():
        if name in found and (found[name].ndim == 1 or found[name].shape == (length, 1)):
            found[name] = found[name].reshape(1, -1)
    return found


def read_frames(file: ArrayFile, struct: str | None, names: Mapping[str, str]) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments that ``file`` or its ``struct`` holds, and the variables that were not used.

    ``names`` maps an argument to a variable that is called otherwise. An empty array counts as not given.
    """
    found: dict[str, Any] = {}
    unused = dict.fromkeys(file.variables)
    for argument in (*ARRAYS, *_WORDS, "direct_path"):
        name = (f"{struct}." if struct else "") + names.get(argument, argument)
        if name not in file.variables:
            if argument in REQUIRED or argument in names:
                raise InputError(f"{argument} is missing: {file.contents()}; name it with variables.{argument}=NAME")
            continue
        values = file.read(name)
        unused.pop(name, None)
        if values.size == 0 and argument not in REQUIRED:
            continue
        if argument in ARRAYS:
            found[argument] = values
        elif values.size > 1:
            raise InputError(f"{argument} must be one value, but has shape {values.shape}")
        elif argument in _WORDS:
            found[argument] = str(values.astype(str).item()).strip()
        else:
            found[argument] = {0: False, 1: True}.get(values.item(), values.item())
    slots = found.get("pilot_slots")
    if slots is not None and file.path.suffix.lower() == ".mat" and slots.dtype.kind in "iuf" and slots.min() == 1:
        warnings.warn(
            "pilot_slots starts at 1, but slots count from 0; subtract 1 from MATLAB's indices",
            SetupWarning,
            stacklevel=1,
        )
    return _as_meant(found), list(unused)
