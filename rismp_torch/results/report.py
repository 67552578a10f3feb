"""The files that a sweep leaves beside its trials."""

from collections.abc import Sequence
from pathlib import Path

from rismp_torch.results.board import write_sweep
from rismp_torch.results.plots import make_figure, save_figure
from rismp_torch.results.table import Results, write_csv


def write_report(
    results: Results, folder: Path, x: str | None = None, y: Sequence[str] | None = None, title: str | None = None
) -> None:
    """Write results.csv, the figure and TensorBoard's summary into ``folder``."""
    write_csv(results, folder / "results.csv")
    save_figure(make_figure(results, x, y, title), folder / "results")
    write_sweep(folder / "tensorboard", results)
