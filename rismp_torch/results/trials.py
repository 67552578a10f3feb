"""Single trials of a stored sweep, and those that deserve a look."""

import shlex
import statistics
from collections.abc import Iterator
from dataclasses import dataclass

from rismp_torch.problem.solution import Status
from rismp_torch.results.statistics import FIGURES, decibels, summarise
from rismp_torch.results.store import Job, Trial
from rismp_torch.results.table import Results, Row, text

_RANKED_BY = ("nmse_cascade", "nmse_eff", "nmse_x", "nmse_hb", "nmse_hr")
_FAILURES = (Status.DIVERGED, Status.POOR_FIT)
_LISTED = 12
_STANDS_OUT = 10  # The worst trial stands out if its error is more than this many times the median.
_OF_A_TRIAL = [name for name in FIGURES if not name.endswith(("_low", "_high", "_doubtful"))]


def trial_figures(trial: Trial) -> Row:
    """Return one trial's figures by the names of results.csv, and its ``status``."""
    figures = summarise([trial])
    return {"status": trial.get("status")} | {name: figures.get(name) for name in _OF_A_TRIAL}


def trial_rows(results: Results) -> list[Row]:
    """Return a row for each stored trial. ``job`` is the folder that it is stored in."""
    return [
        {key: job.settings.get(key) for key in (*results.keys, "seed")}
        | {"trial": index, "job": str(results.stored[job.name][0].folder.absolute())}
        | trial_figures(trial)
        for job in {job.name: job for job in results.jobs}.values()
        for index, trial in results.stored[job.name][1].items()
    ]


def title(job: Job) -> str:
    """Name a job by the keys that set it apart."""
    return " ".join(f"{key}={text(value)}" for key, value in job.point.items())


@dataclass(frozen=True)
class Finding:
    """One job's ``failed`` trials of ``count``, a line that names them and the worst, and a command to replay that."""

    job: Job
    count: int
    failed: dict[Status, list[int]]
    line: str
    command: str
    stands_out: bool


def findings(results: Results) -> Iterator[Finding]:
    """Yield a `Finding` for each job that has trials."""
    for job in results.jobs:
        store, trials = results.stored[job.name]
        if (figure := next((name for name in _RANKED_BY if name in next(iter(trials.values()), ())), None)) is None:
            continue
        failed = {kind: [index for index, trial in trials.items() if trial.get("status") == kind] for kind in _FAILURES}
        failed = {status: indices for status, indices in failed.items() if indices}
        worst = max(trials, key=lambda index: trials[index].get(figure, 0))
        parts = [f"worst is trial {worst} ({figure}_db {decibels(trials[worst][figure]):.1f})"]
        for status, indices in failed.items():
            listed = ", ".join(map(str, indices[:_LISTED])) + ", ..." * (len(indices) > _LISTED)
            parts.append(f"{len(indices)} of {len(trials)} {status.name.lower().replace('_', ' ')}: {listed}")
        usual = statistics.median(trial.get(figure, 0) for trial in trials.values())
        stands_out = trials[worst].get(figure, 0) > _STANDS_OUT * usual
        command = f"rismp-replay {shlex.quote(f'input={store.folder}')} trial={worst}"
        yield Finding(job, len(trials), failed, f"{title(job)}: {'; '.join(parts)}", command, stands_out)
