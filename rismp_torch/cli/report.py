"""``rismp-report``: the table, the plot and TensorBoard's summary, from whatever has finished."""

from pathlib import Path

from omegaconf import DictConfig

from rismp_torch.cli.common import one_line_errors, say, start
from rismp_torch.errors import InputError
from rismp_torch.results.board import how_to_open
from rismp_torch.results.report import write_report
from rismp_torch.results.table import Results, read_results
from rismp_torch.results.terminal import print_table
from rismp_torch.results.trials import findings
from rismp_torch.scenario.validation import Group
from rismp_torch.sweeps.compose import plain
from rismp_torch.sweeps.settings import Plot

_MOST_FINDINGS = 6


class ReportSettings(Group):
    """Everything that ``rismp-report`` takes."""

    input: str | None = None
    output: str | None = None
    plot: Plot = Plot()


def _print_findings(results: Results) -> None:
    """Name the trials that failed or stand out, the failures first. TensorBoard has the text for all."""
    found = sorted(
        (finding for finding in findings(results) if finding.failed or finding.stands_out),
        key=lambda finding: not finding.failed,
    )
    shown = found[: max(_MOST_FINDINGS, sum(bool(finding.failed) for finding in found))]
    print("".join(f"\n{finding.line}\n  {finding.command}" for finding in shown), end="\n" * bool(shown))
    if len(found) > len(shown):
        print(f"A trial stands out at {len(found) - len(shown)} more points; rismp_torch.load_trials lists all.")


def report(results: Results, output: Path, plot: Plot, afresh: bool = True) -> None:
    """Show ``results`` and write them into ``output``. What ``plot`` leaves open is as the sweep set it."""
    # First, because it needs no room on the disk.
    print_table(results)
    _print_findings(results)
    for job in results.jobs:
        for limit in job.limits:
            say(f"warning: {limit}")
    write_report(results, output, afresh=afresh, **plot.model_dump())
    print(f"\nTable: {output / 'results.csv'}\nPlot:  {output / 'results.png'} and .pdf")
    print(how_to_open(output / "tensorboard"))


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
