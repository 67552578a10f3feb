"""A ray tracer's path lists: Sionna RT's, DeepMIMO's, and text tables."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import ArrayFile, in_any_case, load_array, reading, split_source
from rismp_torch.files.tables import read_columns
from rismp_torch.files.text import read_text
from rismp_torch.numerics.memory import require_memory

_BYTES_A_PATH = 400
_PLANE = 0.02  # Radians by which an antenna's phase may differ from a plane wave's, for rounding in single precision.


@dataclass(frozen=True)
class PathList:
    """The paths of some links. A link with fewer paths than L has gains of 0.

    Attributes:
        gains: at the carrier, its phase included, (links, L).
        delays: in seconds, (links, L).
        departures, arrivals: unit vectors that point from each end along the path, (links, L, 3).
    """

    gains: np.ndarray
    delays: np.ndarray
    departures: np.ndarray
    arrivals: np.ndarray


def _direction(azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)


def _present(source: str, valid: np.ndarray, *parts: np.ndarray) -> PathList:
    """Return the ``valid`` paths of each link, packed to the front."""
    order = np.argsort(~valid, 1, kind="stable")[:, : valid.sum(1).max(initial=0)]
    index = np.arange(len(valid))[:, None], order
    packed = [np.where(valid.reshape(valid.shape + (1,) * (part.ndim - 2)), part, 0)[index] for part in parts]
    if not order.size or not all(np.isfinite(part).all() for part in packed):
        raise InputError(f"{source} holds {'a path with NaN or Inf' if order.size else 'no path'}")
    return PathList(*packed)


def _check_zeniths(zeniths: np.ndarray, what: str, cure: str) -> None:
    if (outside := zeniths[np.abs(zeniths - np.pi / 2) > np.pi / 2 + 1e-3]).size:
        raise InputError(
            f"{what} gives a zenith of {np.degrees(outside[0]):.4g} degrees, but a zenith lies from 0 to 180 and an "
            f"elevation from -90 to 90; {cure}"
        )


def _with_carrier(source: str, gains: np.ndarray, delays: np.ndarray, frequency: float | None) -> np.ndarray:
    if frequency is None or not 0 < frequency < np.inf:
        raise InputError(f"{source} gives no frequency for the carrier's phase; set channel.frequency, in Hz")
    with np.errstate(invalid="ignore", over="ignore"):
        return gains * np.exp(-2j * np.pi * frequency * delays)


def _without_extra_axes(source: str, name: str, values: np.ndarray) -> np.ndarray:
    """Return a field of any release as (receivers, their antennas, transmitters, their antennas, paths)."""
    shape = values.shape
    if name == "a":
        if values.ndim in (6, 7) and len(values) == 2 and not np.iscomplexobj(values):
            values = values[0] + 1j * values[1]
        # Sionna 0.19 has a batch axis in front. It and cir() have a time axis behind, whose first step is taken.
        values = values[0] if values.ndim == 7 and len(values) == 1 else values
        values = values[..., 0] if values.ndim == 6 and values.shape[-1] else values
    elif values.ndim in (4, 6) and len(values) == 1:
        values = values[0]
    if values.ndim not in (3, 5) or not values.size or values.dtype.kind not in "biuf" + "c" * (name == "a"):
        raise InputError(f"{source}: {name} has shape {shape} of {values.dtype}, and is not that field of one Paths")
    return values if values.ndim == 5 else values[:, None, :, None]


def read_sionna(source: str, frequency: float | None, has_carrier: bool | None) -> PathList:
    """Read the fields of Sionna RT's ``Paths`` from ``FILE`` or ``FILE:PREFIX``.

    Their gains lack the carrier's phase, unless they come from ``cir()``. So they need its ``frequency`` in Hz, or a
    variable of that name.
    """
    path, prefix = split_source(source)
    file = ArrayFile(path)
    prefix = prefix or ""
    if frequency is None and "frequency" in file.variables:
        stored = file.read("frequency")
        frequency = float(stored.flat[0]) if stored.size and stored.dtype.kind in "iuf" else None
    masks = [name for name in ("valid", "mask") if prefix + name in file.variables][:1]
    raw = {name: file.read(prefix + name) for name in ("a", "tau", "phi_t", "theta_t", "phi_r", "theta_r", *masks)}
    fields = [_without_extra_axes(source, name, values) for name, values in raw.items()]
    gains, delays, *angles = fields
    if len({field.shape[::2] for field in fields}) > 1:
        raise InputError(f"{source}: the fields of the paths differ in their shapes")
    if has_carrier is None and raw["a"].ndim - (not np.iscomplexobj(raw["a"])) == 6:
        has_carrier = True  # Only cir() has a time axis without a batch axis.
    if has_carrier is None and raw["a"].ndim == 7 and np.iscomplexobj(raw["a"]) and not masks:
        raise InputError(
            f"{source} is from Sionna 0.19, whose Paths and cir() look alike; set channel.has_carrier_phase=true for "
            f"the gains of cir(), and false for those of Paths"
        )
    valid = np.asarray((delays >= 0).all((1, 3)) & (angles.pop().all((1, 3)) if masks else True))
    delays = delays.astype(float)
    gains = gains.astype(complex)
    if delays.shape[1] * delays.shape[3] > 1:
        # Each antenna was traced by itself. Without the carrier's phase their paths are nearly equal, so average them.
        gains = gains * _with_carrier(path, np.ones_like(gains), -delays, frequency) if has_carrier else gains
        gains = gains.mean((1, 3), keepdims=True)
        delays = delays.mean((1, 3), keepdims=True)
        has_carrier = False
    gains = gains if has_carrier else _with_carrier(path, gains, delays, frequency)
    if gains.shape[1] * gains.shape[3] > 1:
        gains = _centred_gains(source, gains, valid)
    ends = (
        _direction(azimuth.astype(float), zenith.astype(float)).mean((1, 3))
        for azimuth, zenith in (angles[:2], angles[2:])
    )
    parts = gains[:, 0, :, 0], delays[:, 0, :, 0], *(end / np.linalg.norm(end, axis=-1, keepdims=True) for end in ends)
    zeniths = np.concatenate([zenith[:, 0, :, 0][valid] for zenith in angles[1::2]])
    _check_zeniths(zeniths, f"{source}: theta", "save it in radians, as it comes")
    return _present(source, *(part.reshape(-1, *part.shape[2:]) for part in (valid, *parts)))


def _centred_gains(source: str, gains: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the gains (receivers, 1, transmitters, 1, paths) between the centres of two evenly spaced arrays.

    Each antenna has its own phase. Sionna numbers them column by column, so that phase advances by one step along a
    column and by another from one column to the next.
    """
    for axis in (1, 3):
        by_antenna = np.moveaxis(gains, axis, -1)
        count = by_antenna.shape[-1]
        shown = by_antenna[:, 0][valid] if axis == 3 else by_antenna[:, :, 0][valid]
        turns = shown[shown[:, 0] != 0] / shown[shown[:, 0] != 0, :1]
        for rows in (size for size in range(count, 0, -1) if count % size == 0):
            column, row = np.divmod(np.arange(count), rows)
            plane = (
                np.exp(1j * (np.angle(turns[:, 1:2]) * row + np.angle(turns[:, min(rows, count - 1), None]) * column))
                if count > 1
                else turns
            )
            if np.abs(plane - turns).max(initial=0) < _PLANE:
                break
        else:
            raise InputError(
                f"{source} was traced with arrays other than even planes of one polarisation; use 1 x 1 arrays"
            )
        steps = [np.angle(by_antenna[..., min(step, count - 1)] * by_antenna[..., 0].conj()) for step in (1, rows)]
        shift = steps[0] * (rows - 1) / 2 + steps[1] * (count // rows - 1) / 2
        gains = np.moveaxis(by_antenna[..., :1] * np.exp(1j * shift)[..., None], -1, axis)
    return gains


def _deepmimo_settings(path: Path) -> dict[str, Any]:
    """Return the ray tracer's settings in a scenario's ``params.json``; nothing if there is no such file."""
    if not path.is_file():
        return {}
    with reading(path):
        traced = dict(json.loads(read_text(path)).get("rt_params", {}))
        return traced | ({"frequency": float(traced["frequency"])} if "frequency" in traced else {})


def read_deepmimo(source: str, frequency: float | None, has_carrier: bool | None, elevations: bool) -> PathList:
    """Read DeepMIMO's files for one transmitter. ``source`` names the one whose name begins with ``power``."""
    path = Path(source).expanduser()
    if not path.name.lower().startswith("power"):
        raise InputError(f"{source} must be DeepMIMO's file of powers, such as power_t000_tx000_r001.mat")
    traced = _deepmimo_settings(in_any_case(path.with_name("params.json")))
    if has_carrier is None and "raytracer_name" in traced:
        has_carrier = "sionna" not in str(traced["raytracer_name"]).lower()
    frequency = frequency or traced.get("frequency")
    names = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")
    files = (in_any_case(path.with_name(name + path.name[len("power") :])) for name in names)
    fields = [np.atleast_2d(load_array(name, str(file))) for name, file in zip(names, files, strict=True)]
    if (
        len({field.shape for field in fields}) > 1
        or fields[0].ndim != 2
        or any(field.dtype.kind not in "iuf" for field in fields)
    ):
        raise InputError(f"{source} and the files beside it must all hold real numbers of the shape (receivers, paths)")
    power, phase, delays, *angles = (field.astype(float) for field in fields)
    valid = ~np.isnan(power)
    gains = 10 ** (power / 20) * np.exp(1j * np.radians(phase))
    gains = _with_carrier(source, gains, delays, frequency) if has_carrier is False else gains
    zeniths = [np.radians(90 - angle if elevations else angle) for angle in angles[1::2]]
    cure = f"set channel.elevations={str(not elevations).lower()}; scenarios converted from AODT hold elevations"
    _check_zeniths(np.concatenate([zenith[valid] for zenith in zeniths]), f"{source}: aod_el or aoa_el", cure)
    if has_carrier is None:
        raise InputError(
            f"{source} has no params.json beside it that names the tracer, so its phases may lack the carrier's; set "
            f"channel.has_carrier_phase=false for a scenario converted from Sionna, and true for any other. "
            f"Check too that its aod_el and aoa_el are zenith angles, since the converter for AODT stores elevations"
        )
    ends = (_direction(np.radians(azimuth), zenith) for azimuth, zenith in zip(angles[::2], zeniths, strict=True))
    return _present(source, valid, gains, delays, *ends)


def read_table(source: str, columns: Sequence[str] | None, separator: str | None) -> PathList:
    """Read one path a line. Links are told apart by lines that read ``separator``, or by a column ``link``."""
    names, rows, links = read_columns(Path(source).expanduser(), columns, separator)

    def column(*kinds: str, needed: bool = True) -> tuple[str, np.ndarray]:
        found = [index for index, name in enumerate(names) if name.startswith(kinds)]
        if len(found) > 1 or (needed and not found):
            whose = f"the header of {source}" if columns is None else "channel.columns"
            raise InputError(f"{whose} needs one column for {' or '.join(kinds)}, not {len(found)}")
        name, values = (names[found[0]], rows[:, found[0]]) if found else ("", np.zeros(len(rows)))
        return name, np.radians(values) if name.endswith("_deg") else values * 1e-9 if name.endswith("_ns") else values

    def direction(end: str) -> np.ndarray:
        name, angle = column(f"{end}_elevation", f"{end}_zenith")
        zenith = angle if "zenith" in name else np.pi / 2 - angle
        _check_zeniths(zenith, f"{source}: {name}", "name the column for the angle and the unit that it holds")
        return _direction(column(f"{end}_azimuth")[1], zenith)

    name, size = column("power", "amplitude")
    with np.errstate(over="ignore", invalid="ignore"):
        size = size if name == "amplitude" else 10 ** ((size - 30 * (name == "power_dbm")) / 20)
        gains = size * np.exp(1j * column("phase")[1])
    parts = gains, column("delay", needed=False)[1], direction("departure"), direction("arrival")
    _, link, counts = np.unique(
        column("link")[1] if "link" in names else links, return_inverse=True, return_counts=True
    )
    require_memory(_BYTES_A_PATH * len(counts) * int(counts.max(initial=0)), f"the links of {source}")
    valid = np.arange(counts.max(initial=0)) < counts[:, None]
    index = np.zeros(valid.shape, int)
    index[valid] = np.argsort(link, kind="stable")
    return _present(source, valid, *(part[index] for part in parts))
