"""A file of captured frames, read as the arguments of `rismp_torch.estimate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import ArrayFile
from rismp_torch.problem.statistics import Statistics
from rismp_torch.problem.surface import Surface

REQUIRED = ("y", "pilots", "phases")
ARRAYS = (
    *REQUIRED,
    "known_rows",
    "known_rows_var",
    "pilot_slots",
    "noise_var",
    "density",
    "ris_shape",
    "bs_shape",
    "subcarriers",
    "pilot_subcarriers",
    "combiners",
)
MASKS = ("valid", "data_mask")
SURFACE = ("matrices", "coupling", "transmitted", "behind")
"""Read only if a ``variables.`` key names them, since files often hold something else under such names."""

STATISTICS = ("h_r_mean", "h_r_cov", "h_r_antenna_cov", "h_r_element_cov", "h_b_mean", "h_b_cov", "h_d_cov")
_ORDERS = {"y": "bfkt", "pilots": "bfmt", "phases": "bpn", "known_rows": "bfkn", "combiners": "btkr"}
_LETTERS = "b batch, f subcarrier, k antenna, m user, t slot, p setting, n element, r radio chain, q I and Q"
_WORDS = ("signal", "algorithm", "prior")


def _as_meant(found: dict[str, Any]) -> dict[str, Any]:
    """Undo MATLAB's habit of giving every scalar and vector two axes."""
    for name in ("phases", "pilot_slots", "density", "ris_shape", "bs_shape", "subcarriers", "pilot_subcarriers"):
        if name in found and found[name].ndim <= 2 and found[name].size == max(found[name].shape, default=1):
            found[name] = found[name].reshape(-1)
    if "noise_var" in found:
        batch = found["y"].shape[: -3 if "subcarriers" in found else -2]
        level = found["noise_var"]
        if level.size == 1 or level.squeeze().shape == tuple(size for size in batch if size > 1):
            found["noise_var"] = level.reshape(batch if level.size > 1 else ())
        elif not batch:
            raise InputError(f"noise_var must be one number for one frame, but has shape {level.shape}")
    lengths = {"pilots": np.size(found.get("pilot_slots", 0)), "known_rows": found["phases"].shape[-1]}
    for name, length in (lengths | {"known_rows_var": lengths["known_rows"]}).items():
        if name in found and (found[name].ndim == 1 or found[name].shape == (length, 1)):
            found[name] = found[name].reshape(1, -1)
    # One slot cannot hold several pilots, so a column is one antenna's slots.
    if found["y"].shape[1:] == (1,) and found["pilots"].shape[-1:] > (1,):
        found["y"] = found["y"].T
    return found


def _in_order(name: str, values: np.ndarray, axes: str) -> np.ndarray:
    """Return ``values``, whose axes the letters ``axes`` name, as `estimate` takes them."""
    order = _ORDERS[name]
    plain = axes.replace("q", "", 1)
    if len(set(plain)) < len(plain) or not set(plain) <= set(order) or order[-1] not in plain:
        raise InputError(f"axes.{name} must order the letters {order} ({_LETTERS}), not {axes!r}")
    shape = values.shape
    values = values.squeeze() if values.ndim > len(axes) else values
    if values.ndim > len(axes):
        raise InputError(
            f"{name} has shape {shape}, which does not fit axes.{name}={axes}; give one letter for each axis"
        )
    # MATLAB drops trailing axes of length 1.
    values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
    if "q" in axes:
        if values.shape[axes.index("q")] != 2 or np.iscomplexobj(values):
            raise InputError(f"{name} has shape {shape}, but the axis q in axes.{name}={axes} must be real I and Q")
        real, imaginary = np.moveaxis(values, axes.index("q"), 0)
        values = real + 1j * imaginary
    # Add a missing axis of rows, or `estimate` would read the batch as the rows.
    values, plain = (values, plain) if order[-2] in plain else (values[None], order[-2] + plain)
    return values.transpose([plain.index(letter) for letter in order if letter in plain])


def from_zero(arguments: dict[str, Any], first_slot: int | None, is_matlab: bool) -> list[np.ndarray]:
    """Return each reading of a file's ``pilot_slots`` that is possible, counted from 0. The one as stored is first."""
    slots = arguments["pilot_slots"]
    is_mask = slots.size > 2 and np.isin(slots, (0, 1)).all()
    if is_mask or slots.dtype.kind not in "iuf":
        return [slots]
    if first_slot and slots.min() < first_slot:
        raise InputError(f"first_slot={first_slot}, but pilot_slots holds {slots.min():g}; set first_slot=0")
    if first_slot is None and slots.min() >= 1:
        first_slot = 1 if slots.max() == np.shape(arguments["y"])[-1] else None if is_matlab else 0
        if first_slot is None:
            return [slots, slots.astype(float) - 1]
    return [slots.astype(float) - (first_slot or 0)]


def read_statistics(
    file: ArrayFile, struct: str | None, names: Mapping[str, str]
) -> tuple[Statistics | None, list[str]]:
    """Return the `Statistics` that ``file`` or its ``struct`` holds, if any, and the variables that they came from."""
    variables = {key: (f"{struct}." if struct else "") + names.get(key, key) for key in STATISTICS}
    for key, name in variables.items():
        if key in names and name not in file.variables:
            raise InputError(f"{key} is missing: {file.contents()}; name it with variables.{key}=NAME")
    arrays: dict[str, Any] = {key: file.read(name) for key, name in variables.items() if name in file.variables}
    arrays = {key: values for key, values in arrays.items() if values.size}
    used = [variables[key] for key in arrays]
    if "h_r_antenna_cov" in arrays or "h_r_element_cov" in arrays:
        if "h_r_cov" in arrays:
            raise InputError(f"{file.path} holds h_r_cov and also one of its factors; give it one way")
        arrays["h_r_cov"] = arrays.pop("h_r_antenna_cov", 1.0), arrays.pop("h_r_element_cov", 1.0)
    return Statistics(**arrays) if arrays else None, used


def _named(file: ArrayFile, struct: str | None, key: str, name: str) -> Any:
    if (name := (f"{struct}." if struct else "") + name) not in file.variables:
        raise InputError(f"{key} is missing: {file.contents()}; name it with variables.{key}=NAME")
    return file.read(name)


def read_frames(
    file: ArrayFile,
    struct: str | None,
    names: Mapping[str, str],
    axes: Mapping[str, str],
    given: Mapping[str, np.ndarray] | None = None,
) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments that ``file`` or its ``struct`` holds, and the variables that were not used.

    ``names`` maps an argument to a variable that is called otherwise, and ``axes`` to the order of its axes. An empty
    array counts as not given. Arrays that are ``given`` take the place of the file's.
    """
    found: dict[str, Any] = dict(given or {})
    unused = dict.fromkeys(file.variables)
    surface = {key: _named(file, struct, key, names[key]) for key in SURFACE if key in names}
    for key in surface:
        unused.pop((f"{struct}." if struct else "") + names[key], None)
    found |= {"phases": surface["matrices"]} if "matrices" in surface else {}
    for argument in (*ARRAYS, *_WORDS, "direct_path", *MASKS):
        name = (f"{struct}." if struct else "") + names.get(argument, argument)
        if argument in found:
            continue
        if not file.has(name):
            if argument in REQUIRED or argument in names:
                raise InputError(f"{argument} is missing: {file.contents()}; name it with variables.{argument}=NAME")
            continue
        values = file.read(name)
        unused = {other: None for other in unused if other != name and not other.startswith(f"{name}.")}
        if values.size == 0 and argument not in REQUIRED:
            continue
        if argument in (*ARRAYS, *MASKS) or (argument == "signal" and values.dtype.kind in "iufc"):
            # A mask of all of y's axes has their order.
            is_like_y = argument == "valid" and values.ndim == len(axes.get("y", "")) > 1 and "q" not in axes["y"]
            like = "y" if is_like_y else argument
            found[argument] = _in_order(like, values, axes[like]) if like in axes else values
        elif values.size > 1:
            raise InputError(f"{argument} must be one value, but has shape {values.shape}")
        elif argument in _WORDS:
            found[argument] = str(values.astype(str).item()).strip()
        else:
            found[argument] = {0: False, 1: True}.get(values.item(), values.item())
    kinds = {name: file.variables[name].unreadable for name in unused}
    found = _as_meant(found)
    if surface:
        surface["behind"] = np.ravel(surface.get("behind", [])).tolist()
        found["phases"] = Surface(None if "matrices" in surface else found["phases"], **surface)
    return found, [name if kind is None else f"{name} ({kind})" for name, kind in kinds.items()]
