"""One stored trial, drawn and received again."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import resolve_device
from rismp_torch.numerics.guard import guarded
from rismp_torch.plugins.own_code import package_digest
from rismp_torch.results.curves import Histories
from rismp_torch.results.folders import check_files
from rismp_torch.results.statistics import decibels
from rismp_torch.results.store import Job, JobStore, Trial, canonical
from rismp_torch.results.trials import title
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.metrics import Guess
from rismp_torch.sweeps.convergence import Convergence
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.resume import stored_settings

_REPLAYED = 2  # This many first trials of a stored job are run again to check it, besides its worst.
_SAME_DB = 0.05  # Another batch size, or compiled steps, change the rounding and move a figure by less than this.
_ROUNDING = 1e-10  # An NMSE below it is only rounding.


@dataclass(frozen=True)
class Replay:
    """A trial of ``job``, as a batch of one, with what its algorithm makes of it today."""

    job: Job
    experiment: Experiment
    truth: Truth
    guess: Guess
    histories: Histories


@torch.no_grad()
def replay_trial(folder: Path, trial: int, device: str) -> Replay:
    """Run the ``trial`` of the job that is stored in ``folder``."""
    if (job := JobStore(folder).job()) is None:
        raise InputError(f"{folder} is not a job's folder, such as SWEEP/jobs/NAME; rismp-report prints the command")
    experiment = Experiment(stored_settings(job))
    refusal = f"trial {trial} of {folder} cannot be replayed"
    for key, value in canonical(experiment.identity()).items():
        if key.endswith("content") and job.settings.get(key, value) != value:
            group = key.partition(".")[0]
            raise InputError(
                f"{refusal}: the code or the files of {group}={job.settings.get(group)} have changed; restore them"
            )
    check_files(job, refusal, "put it back")
    where = resolve_device(device)
    convergence = Convergence(experiment)
    with guarded(where, experiment.sizes.factored, experiment.dtype):
        truth = experiment.scenario.draw([trial], where)
        seen = experiment.observe(truth)
        guess = experiment.contender.answer(seen, truth, lambda progress: convergence(progress, truth))
    return Replay(job, experiment, truth, guess, convergence.histories())


def _figures(experiment: Experiment, trials: list[int], device: torch.device) -> dict[tuple[int, str], float]:
    """Return the errors and the rates of these ``trials`` as they come out today, by trial and name."""
    with guarded(device, experiment.sizes.factored, experiment.dtype):
        return _in_db(figures for trial in trials for figures in experiment.run([trial], device).trials)


def _in_db(trials: Iterable[Trial]) -> dict[tuple[int, str], float]:
    return {
        (int(trial["index"]), name): decibels(max(value, _ROUNDING))
        for trial in trials
        for name, value in trial.items()
        if name.startswith(("nmse_", "predicted_", "rate", "bit_errors", "block_errors"))
    }


def _change(store: JobStore, job: Job, device: torch.device) -> str | None:
    """Return how the first trials of ``job``, and its worst, come out otherwise than stored; None if they do not."""
    stored = store.trials()
    if not stored:
        return None
    worst = max(stored, key=lambda trial: sum(value for name, value in stored[trial].items() if "nmse" in name))
    trials = sorted({*list(stored)[:_REPLAYED], worst})
    try:
        experiment = Experiment(stored_settings(job))
    except InputError as error:
        return f"it can no longer be run ({error})"
    then, now = _in_db(stored[trial] for trial in trials), _figures(experiment, trials, device)
    gaps = {key: abs(now[key] - value) for key, value in then.items() if key in now}
    if max(gaps.values(), default=0) <= _SAME_DB:
        return None
    # A user's method may draw random numbers of its own, and so never repeat itself.
    scatter = max(abs(value - now[key]) for key, value in _figures(experiment, trials, device).items())
    trial, name = max(gaps, key=gaps.__getitem__)
    if gaps[trial, name] <= _SAME_DB + 4 * scatter:
        return None
    return f"its trial {trial} now gives {name} {now[trial, name]:.2f} dB, and not {then[trial, name]:.2f}"


def check_reproduced(
    folder: Path, begun: Sequence[tuple[JobStore, Job]], jobs: Sequence[Job], device: torch.device
) -> None:
    """Refuse to use the ``begun`` jobs of ``folder`` beside new ``jobs`` if today's code would give other figures.

    Where the package has changed, or a user's code takes part, a few of each job's trials are run again.
    """
    algorithms = {job.settings["algorithm"] for job in jobs}
    for store, job in begun:
        has_own_code = any(
            key.endswith(("algorithm.content", "code_content", "protocol_content")) for key in job.settings
        )
        is_at_hand = job.settings["algorithm"] in algorithms or "algorithm.content" not in job.settings
        if not is_at_hand or (job.code == package_digest() and not has_own_code):
            continue
        if (change := _change(store, job, device)) is not None:
            raise InputError(
                f"{folder} holds trials of {title(job)} from code or files that have changed since: {change}; use "
                f"another folder. rismp-report still opens this one"
            )
