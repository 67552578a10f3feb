"""Planning a command's sweep, and its report at the end. It loads torch, so it is imported late."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

import torch
from omegaconf import DictConfig

from rismp_torch.cli.common import say
from rismp_torch.results.table import read_results
from rismp_torch.results.trials import title
from rismp_torch.sweeps.compose import Point
from rismp_torch.sweeps.job import Reporter
from rismp_torch.sweeps.resources import Machine
from rismp_torch.sweeps.settings import Plot
from rismp_torch.sweeps.sweep import Sweep


class _Terminal(Reporter):
    def say(self, message: str) -> None:
        say(message)

    def warn(self, limit: str) -> None:
        say(f"warning: {limit}")


def _machine(launcher: DictConfig, points: int) -> Machine:
    name = launcher._target_.rpartition(".")[2]
    if name == "JoblibLauncher":
        wanted = int(launcher.n_jobs)
        workers = wanted if wanted > 0 else max((os.cpu_count() or 1) + 1 + wanted, 1)
        return Machine(min(workers, points), torch.get_num_threads())
    if name in ("BasicLauncher", "LocalLauncher"):
        return Machine(points if name == "LocalLauncher" else 1, torch.get_num_threads())
    return Machine()


def plan(points: Sequence[Point], swept: Sequence[str], folder: Path, launcher: DictConfig) -> Sweep:
    """Check all points, announce them in ``folder``, and say what they can identify."""
    sweep = Sweep(points, swept, folder, _machine(launcher, len(points)), _Terminal())
    for setup in sweep.setups:
        say(str(setup))
        for limit in setup.limits:
            sweep.reporter.warn(limit)
    say(f"storing in {sweep.folder}")
    return sweep


def finish(sweep: Sweep, folder_key: str) -> bool:
    """Report whatever has finished, and tell whether that is all of this sweep."""
    from rismp_torch.cli.report import report  # matplotlib and TensorBoard are slow to load.

    results = read_results(sweep.folder, nested=False)
    ours = {job.name for job in sweep.jobs}
    report(results, sweep.folder, Plot(), afresh=False)
    for job in results.jobs:
        if job.name in ours and job.error is not None:
            say(f"error: {title(job)}: {job.error}")
    complete = ours <= results.row_of.keys() - results.unfinished
    if not complete:
        say(f"incomplete; to go on, run the same command with {shlex.quote(f'{folder_key}={sweep.folder}')}")
    return complete
