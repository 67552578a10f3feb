"""The files that a sweep leaves beside its trials."""

from pathlib import Path
from typing import Any

from rismp_torch.results.board import write_sweep
from rismp_torch.results.canvas import save_figure, save_table
from rismp_torch.results.plots import make_figure
from rismp_torch.results.table import Results, write_csv


def write_report(results: Results, folder: Path, **plot: Any) -> None:
    """Write results.csv, the figures and TensorBoard's summary into ``folder``. ``plot`` is as for `make_figure`."""
    write_csv(results, folder / "results.csv")
    figures = {"results": make_figure(results, **plot)}
    if any(results.curves.values()):
        plot["x"] = "iteration"
        figures["convergence"] = make_figure(results, **plot)
    for name, figure in figures.items():
        save_figure(figure, folder / name)
        save_table(figure, folder / name)
    write_sweep(folder / "tensorboard", results, figures["results"])
