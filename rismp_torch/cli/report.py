"""``rismp-report``: the table, the plot and TensorBoard's summary, from whatever has finished."""

import shlex
from pathlib import Path

from omegaconf import DictConfig

from rismp_torch.cli.common import one_line_errors, say, start
from rismp_torch.errors import InputError
from rismp_torch.results.report import write_report
from rismp_torch.results.table import Results, print_table, read_results
from rismp_torch.scenario.validation import Group
from rismp_torch.sweeps.compose import plain
from rismp_torch.sweeps.settings import Plot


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
    write_report(results, output, plot.x, plot.y, plot.title)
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
