"""Tables of paths, as people and spreadsheets save them. A line is read right, or refused with its number."""

import array
import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.files.text import read_text
from rismp_torch.numerics.memory import require_memory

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
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MINUS = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
_QUOTES = "\"'\u2018\u2019\u201c\u201d "
_BYTES_A_CHARACTER = 24
_MOST_TITLE_LINES = 1000


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip(_QUOTES) for cell in line.split()]
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip().strip(_QUOTES) for cell in cells]


def _numbers_in(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _delimiter(lines: Sequence[str]) -> str | None:
    """Return the delimiter that splits the lines into numbers; None for spaces.

    The comma is tried last, as it may be a decimal mark.
    """
    counts = {mark: sum(_numbers_in(_cells(line, mark)) for line in lines) for mark in ("\t", ";", "|", None, ",")}
    most = max(counts.values())
    return next(mark for mark, count in counts.items() if count > 0.6 * most or not most)


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _columns(where: str, header: list[str] | None, given: Sequence[str] | None) -> list[str]:
    """Return each column's name. A ``header`` with names from `COLUMNS` must agree with any that are ``given``."""
    if given is None:
        if header is None:
            raise InputError(
                f"{where} has no header with our names, so it needs channel.columns, such as [phase_deg,power_dbm,...]"
            )
        return [name if name in COLUMNS else "skip" for name in header]
    for place, (ours, theirs) in enumerate(zip(given, header or (), strict=False), 1):
        if ours not in (theirs, "skip") and (theirs in COLUMNS or ours in (header or ())):
            raise InputError(
                f"{where}: the header has {theirs!r} in column {place}, where channel.columns has {ours!r}; leave that "
                f"key out to go by the header"
            )
    return [*given, *["skip"] * (len(header or ()) - len(given))]


def _value(where: str, name: str, cell: str, decimal_marks: set[str]) -> float:
    if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
        raise InputError(f"{where}: {name} is {repr(cell[:40]) if cell else 'empty'}, which is not a number")
    decimal_marks.update(mark for mark in ".," if mark in cell)
    if len(decimal_marks) > 1:
        raise InputError(
            f"{where}: {cell[:40]!r} has another decimal mark than earlier cells, or a thousands separator"
        )
    return value


def _lines(path: Path) -> list[tuple[int, str]]:
    """Return the numbered lines that hold anything."""
    if not path.is_file():
        raise InputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}")
    require_memory(_BYTES_A_CHARACTER * path.stat().st_size, f"reading {path}")
    text = read_text(path)
    text = text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_MINUS))
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"\x1a')]


def read_columns(
    path: Path, given: Sequence[str] | None, separator: str | None
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the names of the columns in use, their values (paths, columns), and the link of each path.

    Above the first row, a line with few numbers is a title, or the header if it has names from `COLUMNS`. Further
    columns are ignored only if the header has them too, since a decimal comma can also make a row longer.
    """
    if unknown := [name for name in given or () if name not in COLUMNS]:
        raise InputError(f"channel.columns has {unknown[0]!r}, which is not one of {', '.join(COLUMNS)}")
    lines = _lines(path)
    delimiter = _delimiter(
        [line for _, line in lines[:_MOST_TITLE_LINES:5] + lines[-5:] if not line.lstrip().startswith("#")]
    )
    values = array.array("d")
    links = array.array("q")
    link = 0
    decimal_marks: set[str] = set()
    header: list[str] | None = None
    titles: list[str] = []
    names: list[str] | None = None
    width = 0
    for number, line in lines:
        cells = _cells(line, delimiter)
        where = f"{path}, line {number}"
        is_comment = cells[0].startswith(("#", "%")) and not re.match(r"#[A-Z/0]+[!?]?$|##", cells[0])
        if separator is not None and separator in (line.strip(), "".join(cells)):
            link += 1
            continue
        expected = len(header or given or ())
        is_row = _numbers_in(cells) >= (1 if delimiter and 0 < expected <= len(cells) else 3)
        if names is None and (is_comment or not is_row):
            named = [_column_name(cell) for cell in _cells(line.lstrip("#% "), delimiter)]
            header = named if sum(name in COLUMNS for name in named) > 1 else header
            titles = named
            continue
        if is_comment or (header is not None and [_column_name(cell) for cell in cells] == header):
            continue
        if names is None:
            # A header in the file's own words still says how many columns there are.
            names = _columns(str(path), header or (titles if given and len(titles) == len(cells) else None), given)
            # With spaces as the delimiter, an empty cell shows only as a shorter row, so every column must be there.
            width = max((place for place, name in enumerate(names, 1) if name != "skip" or not delimiter), default=0)
        if len(cells) < width or any(cells[len(names) :]):
            raise InputError(
                f"{where}, has {len(cells)} cells for {len(names)} columns: {line.strip()[:40]!r}; further columns "
                f"need a header or skip, a line between links channel.separator, and decimal commas semicolons"
            )
        values.extend(
            _value(where, name, cell, decimal_marks) for name, cell in zip(names, cells, strict=False) if name != "skip"
        )
        links.append(link)
    if names is None:
        raise InputError(f"{path} holds no path: none of its {len(lines)} lines is a row of numbers")
    used = [name for name in names if name != "skip"]
    return used, np.array(values).reshape(len(links), len(used)), np.array(links)
