"""``rismp``: one Monte Carlo point, or a sweep of them."""

import shlex
import sys
from contextlib import chdir
from pathlib import Path

import torch
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf

from rismp_torch.cli.common import one_line_errors, plain, say, start
from rismp_torch.cli.job import Sweep, run_job, title
from rismp_torch.cli.preflight import SWEEP
from rismp_torch.cli.report import report
from rismp_torch.errors import InputError
from rismp_torch.evaluation.settings import Plot
from rismp_torch.results.store import JobStore
from rismp_torch.results.table import read_results


def _finish(sweep: Sweep, folder: Path) -> bool:
    """Report whatever has finished, and tell whether that is all of this sweep."""
    report(read_results(folder, nested=False), folder, Plot())
    complete = True
    for job in sweep.jobs.values():
        store = JobStore.of(folder, job)
        stored = store.job() or job
        complete &= sum(index < stored.planned for index in store.trials()) == stored.planned
        if stored.error is not None:
            say(f"error: {title(job)}: {stored.error}")
    if not complete:
        say(f"incomplete; to go on, run the same command with {shlex.quote(f'{sweep.resume_key}={folder}')}")
    return complete


def main() -> None:
    """Run the command. It ends with a report even if a job fails or the user interrupts it."""
    sweep = SWEEP
    vars(sweep).update(vars(Sweep()))

    def task(config: DictConfig) -> None:
        if sweep.folder is None:
            raise InputError("a main config of your own must begin with defaults: [config, _self_]")
        with chdir(get_original_cwd()):
            run_job(plain(config), sweep, sweep.folder)

    OmegaConf.register_new_resolver("gpu_count", lambda: max(torch.cuda.device_count(), 1), replace=True)
    with one_line_errors():
        try:
            start("config", task)
        finally:
            complete = sweep.folder is None or _finish(sweep, sweep.folder)
    if not complete:
        sys.exit(1)
