"""``rismp``: one Monte Carlo point, or a sweep of them."""

import shlex
import sys
from contextlib import chdir

import torch
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf

from rismp_torch.cli.common import one_line_errors, say, start
from rismp_torch.cli.preflight import COMMAND
from rismp_torch.cli.report import report
from rismp_torch.errors import InputError
from rismp_torch.evaluation.compose import plain
from rismp_torch.evaluation.job import title
from rismp_torch.evaluation.settings import Plot
from rismp_torch.evaluation.sweep import Sweep
from rismp_torch.results.table import read_results


def _finish(sweep: Sweep, folder_key: str) -> bool:
    """Report whatever has finished, and tell whether that is all of this sweep."""
    results, ours = read_results(sweep.folder, nested=False), {job.name for job in sweep.jobs}
    report(results, sweep.folder, Plot())
    for job in results.jobs:
        if job.name in ours and job.error is not None:
            say(f"error: {title(job)}: {job.error}")
    complete = ours <= results.row_of.keys() - results.unfinished
    if not complete:
        say(f"incomplete; to go on, run the same command with {shlex.quote(f'{folder_key}={sweep.folder}')}")
    return complete


def main() -> None:
    """Run the command. It ends with a report even if a job fails or the user interrupts it."""
    command = COMMAND  # A local, so that the launchers pickle it with the task.
    command.sweep = None

    def task(config: DictConfig) -> None:
        if command.sweep is None:
            raise InputError("a main config of your own must begin with defaults: [config, _self_]")
        with chdir(get_original_cwd()):
            command.sweep.run(plain(config))

    OmegaConf.register_new_resolver("gpu_count", lambda: max(torch.cuda.device_count(), 1), replace=True)
    with one_line_errors():
        try:
            start("config", task)
        finally:
            complete = command.sweep is None or _finish(command.sweep, command.folder_key)
    if not complete:
        sys.exit(1)
