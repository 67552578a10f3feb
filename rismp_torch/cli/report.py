"""``rismp-report``: the table, the plot and TensorBoard's summary, from whatever has finished."""

import shlex
from pathlib import Path

from omegaconf import DictConfig

from rismp_torch.cli.common import one_line_errors, plain, say, start
from rismp_torch.errors import InputError
from rismp_torch.evaluation.settings import Plot
from rismp_torch.results.board import write_sweep
from rismp_torch.results.plots import write_plot
from rismp_torch.results.table import Results, print_table, read_results, write_csv
from rismp_torch.scenario.validation import Group


class ReportSettings(Group):
    """Everything that ``rismp-report`` takes."""

    input: str | None = None
    output: str | None = None
    plot: Plot = Plot()


def report(results: Results, output: Path, plot: Plot) -> None:
    """Show ``results`` and write them into ``output``. What ``plot`` leaves open is as the sweep set it."""
    # First, because it needs no room on the disk.
    print_table(results)
    for job in results.jobs:
        for limit in job.limits:
            say(f"warning: {limit}")
    write_csv(results, output / "results.csv")
    stored = results.jobs[0].config.get("plot", {})
    x, y, title = (getattr(plot, key) or stored.get(key) for key in ("x", "y", "title"))
    write_plot(results, output / "results", x, y, title)
    write_sweep(output / "tensorboard", results)
    print(f"\nTable: {output / 'results.csv'}\nPlot:  {output / 'results.png'} and .pdf")
    print(f"TensorBoard: tensorboard --logdir {shlex.quote(str(output / 'tensorboard'))}")


@one_line_errors()
def _task(config: DictConfig) -> None:
    settings = ReportSettings.checked(plain(config))
    if settings.input is None:
        raise InputError("input is missing; use rismp-report input=FOLDER")
    folder = Path(settings.input).expanduser()
    report(read_results(folder), Path(settings.output or folder).expanduser(), settings.plot)


def main() -> None:
    """Run the command."""
    with one_line_errors():
        start("report", _task)
