"""The files that a sweep leaves beside its trials."""

from pathlib import Path
from typing import Any

from rismp_torch.results.board import write_sweep
from rismp_torch.results.plots import make_figure, save_figure
from rismp_torch.results.table import Results, write_csv


def write_report(results: Results, folder: Path, **plot: Any) -> None:
    """Write results.csv, the figures and TensorBoard's summary into ``folder``. ``plot`` is as for `make_figure`."""
    write_csv(results, folder / "results.csv")
    save_figure(figure := make_figure(results, **plot), folder / "results")
    if any(results.curves.values()):
        plot["x"] = "iteration"
        save_figure(make_figure(results, **plot), folder / "convergence")
    write_sweep(folder / "tensorboard", results, figure)
