"""A ray tracer's path lists: Sionna RT's, DeepMIMO's, and text tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import ArrayFile, load_array, split_source
from rismp_torch.files.text import read_text

_ANGLES = [
    f"{end}_{kind}_{unit}"
    for end in ("departure", "arrival")
    for kind in ("azimuth", "elevation", "zenith")
    for unit in ("deg", "rad")
]
COLUMNS = (
    "power_dbm",
    "power_dbw",
    "amplitude",
    "phase_deg",
    "phase_rad",
    "delay_s",
    "delay_ns",
    "link",
    "skip",
    *_ANGLES,
)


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


def read_sionna(source: str, frequency: float | None) -> PathList:
    """Read the fields of Sionna RT's ``Paths`` from ``FILE`` or ``FILE:PREFIX``, for each end's first antenna.

    Their gains lack the carrier's phase, so its ``frequency`` in Hz is needed, or a variable of that name.
    """
    path, prefix = split_source(source)
    file = ArrayFile(path)
    if frequency is None and "frequency" not in file.variables:
        raise InputError(f"{path} has no variable frequency; set channel.frequency to the carrier's, in Hz")

    def field(name: str) -> np.ndarray:
        values = file.read((prefix or "") + name)
        if name == "a" and values.ndim == 6 and len(values) == 2 and not np.iscomplexobj(values):
            values = values[0] + 1j * values[1]
        if values.ndim not in (3, 5):
            raise InputError(f"{source}: {name} has shape {values.shape}, not that of a field of Sionna RT's Paths")
        values = values[:, 0, :, 0] if values.ndim == 5 else values
        return values.reshape(len(values) * values.shape[1], -1).astype(complex if name == "a" else float)

    fields = gains, delays, *angles = [field(name) for name in ("a", "tau", "phi_t", "theta_t", "phi_r", "theta_r")]
    if len({each.shape for each in fields}) > 1:
        raise InputError(f"{source}: the fields of the paths differ in their shapes")
    valid = (delays >= 0) & (field("valid") != 0 if f"{prefix or ''}valid" in file.variables else True)
    turn = np.exp(-2j * np.pi * (frequency or float(file.read("frequency").ravel()[0])) * delays)
    return _present(source, valid, gains * turn, delays, _direction(*angles[:2]), _direction(*angles[2:]))


def read_deepmimo(source: str) -> PathList:
    """Read DeepMIMO's files for one transmitter. ``source`` names the one whose name begins with ``power``."""
    path = Path(source)
    if not path.name.startswith("power"):
        raise InputError(f"{source} must be DeepMIMO's file of powers, such as power_t000_tx000_r001.mat")
    names = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")
    files = (path.with_name(name + path.name.removeprefix("power")) for name in names)
    fields = [np.atleast_2d(load_array(name, str(file))).astype(float) for name, file in zip(names, files, strict=True)]
    if len({each.shape for each in fields}) > 1 or fields[0].ndim != 2:
        raise InputError(f"{source} and the files beside it must all have the shape (receivers, paths)")
    power, phase, delays, *angles = fields
    gains = 10 ** (power / 20) * np.exp(1j * np.radians(phase))
    ends = (_direction(*np.radians(pair)) for pair in (angles[:2], angles[2:]))
    return _present(source, ~np.isnan(power), gains, delays, *ends)


def _numbers(line: str) -> list[float] | None:
    try:
        return [float(cell.strip("\"'")) for cell in re.split(r"\s*[,;]\s*|\s+", line.strip(" \t,;"))]
    except ValueError:
        return None


def _table_rows(source: str, width: int, separator: str | None) -> tuple[np.ndarray, list[int]]:
    """Return a table's rows (paths, ``width``), and the link of each. Text above the first row is a header."""
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}")
    rows, links, link = [], [], 0
    for number, line in enumerate(read_text(path).split("\n"), 1):
        row = _numbers(line)
        if line.strip() == separator:
            link += 1
        elif row is not None and len(row) == width:
            rows.append(row)
            links.append(link)
        elif row is not None:
            raise InputError(
                f"{path}, line {number}, has {len(row)} numbers for {width} channel.columns; decimals need a point"
            )
        elif (
            line.strip(" \t,;")
            and not line.lstrip().startswith("#")
            and (rows or (_numbers(line.split()[0]) and len(line.split()) >= width))
        ):
            raise InputError(f"{path}, line {number}: {line.strip()[:40]!r} is not numbers, nor channel.separator")
    return np.array(rows).reshape(-1, width), links


def read_table(source: str, columns: Sequence[str], separator: str | None) -> PathList:
    """Read one path a line. Links are told apart by lines that read ``separator``, or by a column ``link``."""
    if unknown := [name for name in columns if name not in COLUMNS]:
        raise InputError(f"channel.columns has {unknown[0]!r}, which is not one of {', '.join(COLUMNS)}")
    rows, links = _table_rows(source, len(columns), separator)

    def column(*kinds: str, needed: bool = True) -> tuple[str, np.ndarray]:
        found = [index for index, name in enumerate(columns) if name.startswith(kinds)]
        if len(found) > 1 or (needed and not found):
            raise InputError(f"channel.columns needs one column for {' or '.join(kinds)}, not {len(found)}")
        name, values = (columns[found[0]], rows[:, found[0]]) if found else ("", np.zeros(len(rows)))
        return name, np.radians(values) if name.endswith("_deg") else values * 1e-9 if name.endswith("_ns") else values

    def direction(end: str) -> np.ndarray:
        name, angle = column(f"{end}_elevation", f"{end}_zenith")
        return _direction(column(f"{end}_azimuth")[1], angle if "zenith" in name else np.pi / 2 - angle)

    name, size = column("power", "amplitude")
    size = size if name == "amplitude" else 10 ** ((size - 30 * (name == "power_dbm")) / 20)
    parts = (
        size * np.exp(1j * column("phase")[1]),
        column("delay", needed=False)[1],
        direction("departure"),
        direction("arrival"),
    )
    _, link, counts = np.unique(
        column("link")[1] if "link" in columns else links, return_inverse=True, return_counts=True
    )
    valid = np.arange(counts.max(initial=0)) < counts[:, None]
    index = np.zeros(valid.shape, int)
    index[valid] = np.argsort(link, kind="stable")
    return _present(source, valid, *(part[index] for part in parts))
