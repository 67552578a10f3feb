"""One stored trial, drawn and received again."""

from dataclasses import dataclass
from pathlib import Path

import torch

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import resolve_device
from rismp_torch.numerics.guard import guarded
from rismp_torch.results.curves import Histories
from rismp_torch.results.folders import check_files
from rismp_torch.results.store import Job, JobStore, canonical
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.metrics import Guess
from rismp_torch.sweeps.convergence import Convergence
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.resume import stored_settings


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
    experiment, refusal = Experiment(stored_settings(job)), f"trial {trial} of {folder} cannot be replayed"
    for key, value in canonical(experiment.identity()).items():
        if key.endswith("content") and job.settings.get(key, value) != value:
            group = key.partition(".")[0]
            raise InputError(f"{refusal}: the code or the files of {group}={job.settings.get(group)} have changed")
    check_files(job, refusal, "put it back")
    where, convergence = resolve_device(device), Convergence(experiment)
    with guarded(where, experiment.sizes.factored, experiment.dtype):
        truth = experiment.scenario.draw([trial], where)
        guess = experiment.contender.answer(experiment.observe(truth), truth, lambda each: convergence(each, truth))
    return Replay(job, experiment, truth, guess, convergence.histories())
