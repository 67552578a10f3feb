"""The files that a sweep leaves beside its trials."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rismp_torch.atomic import atomic_write
from rismp_torch.results.board import write_sweep
from rismp_torch.results.canvas import save_figure, save_table
from rismp_torch.results.plots import make_figure
from rismp_torch.results.store import versions
from rismp_torch.results.table import Results, write_csv

_FILES = ("results.*", "convergence.*", "tensorboard/**/*.*")


def _stamp(results: Results, folder: Path, plot: Mapping[str, Any]) -> bytes:
    """Return a digest of all that the report is made from, and of when each of its files was written."""
    written = [(path, path.stat().st_mtime_ns) for pattern in _FILES for path in sorted(folder.resolve().glob(pattern))]
    parts = versions(), plot, results.jobs, results.rows, results.curves, written
    return hashlib.sha256(repr(parts).encode()).digest()


def write_report(results: Results, folder: Path, *, afresh: bool = True, **plot: Any) -> None:
    """Write results.csv, the figures and TensorBoard's summary into ``folder``. ``plot`` is as for `make_figure`.

    Drawing takes seconds. So without ``afresh``, a report that is there, whole and up to date, is kept.
    """
    stamp = folder / ".report"
    if not afresh and stamp.is_file() and stamp.read_bytes() == _stamp(results, folder, plot):
        return
    write_csv(results, folder / "results.csv")
    figures = {"results": make_figure(results, **plot)}
    if any(results.curves.values()):
        figures["convergence"] = make_figure(results, **dict[str, Any](plot, x="iteration"))
    for name, figure in figures.items():
        save_figure(figure, folder / name)
        save_table(figure, folder / name)
    write_sweep(folder / "tensorboard", results, figures["results"])
    with atomic_write(stamp) as file:
        file.write(_stamp(results, folder, plot))
