"""One job of a sweep: run the trials that its folder still lacks, and store each batch as it ends."""

import math
import sys
import traceback
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from rismp_torch.cli.common import describe, is_expected, say
from rismp_torch.evaluation.experiment import Experiment, flatten
from rismp_torch.evaluation.resources import Machine
from rismp_torch.evaluation.runner import Runner, plan_batches
from rismp_torch.evaluation.settings import RUN_KEYS, Settings
from rismp_torch.evaluation.stopping import StopRule
from rismp_torch.results.board import write_convergence
from rismp_torch.results.store import Job, JobStore, Trial
from rismp_torch.results.table import text


@dataclass
class Sweep:
    """What the jobs need to know of their sweep. The launchers carry it to their workers."""

    folder: Path | None = None
    swept: list[str] = field(default_factory=list)
    machine: Machine = field(default_factory=Machine)
    jobs: dict[str, Job] = field(default_factory=dict)
    resume_key: str = "hydra.run.dir"

    def describe_job(self, experiment: Experiment) -> Job:
        """Return the manifest of ``experiment``. A swept key tells points apart even if no trial depends on it."""
        config = experiment.settings.model_dump(mode="json")
        run_keys = flatten({key: config[key] for key in RUN_KEYS})
        settings = experiment.identity() | {key: run_keys[key] for key in self.swept if key in run_keys}
        return Job(settings, experiment.settings.trials, list(self.swept), len(self.jobs), config)


def title(job: Job) -> str:
    """Name a job by the keys that set it apart."""
    return " ".join(f"{key}={text(value)}" for key, value in job.point.items())


def _check_finite(trials: list[Trial]) -> None:
    for trial in trials:
        for name, value in trial.items():
            if not math.isfinite(value):
                raise FloatingPointError(f"trial {trial['index']} gave {name}={value}")


def _run_missing(experiment: Experiment, job: Job, store: JobStore, folder: Path, machine: Machine) -> None:
    settings, done = experiment.settings, store.trials()
    rule = StopRule(settings.stop, settings.trials)
    job.planned = rule.needed(done)
    if not (missing := [index for index in range(job.planned) if index not in done]):
        return
    # A log file gets a line now and then, and not a flood.
    interval = 0.2 if sys.stderr.isatty() else 30
    bar = tqdm(
        desc=title(job),
        total=job.planned,
        initial=job.planned - len(missing),
        unit="trial",
        leave=False,
        mininterval=interval,
        delay=min(interval, 10),
        disable=not settings.log.progress,
    )
    with bar, machine.device(settings.device, folder / ".seats") as device:
        plan = plan_batches(
            experiment,
            device,
            len(missing),
            machine.job_threads(settings.threads),
            machine.memory_share(settings.device),
        )
        runner = Runner(experiment, device, plan)
        with closing(runner.batches(missing)) as batches:
            for batch in batches:
                _check_finite(batch.trials)
                done.update({int(trial["index"]): trial for trial in batch.trials})
                job.planned = rule.needed(done)
                if batch.trials[0]["index"] == 0 and runner.curves:
                    write_convergence(folder / "tensorboard", job, runner.curves)
                # Trials past the stop are dropped, so that the result does not depend on the batch size.
                if kept := [trial for trial in batch.trials if trial["index"] < job.planned]:
                    store.add(kept)
                if batch.limits and not job.limits:
                    job.limits = batch.limits
                    store.save(job)
                    for limit in job.limits:
                        say(f"warning: {limit}")
                bar.update(len(kept))
                if batch.trials[-1]["index"] + 1 >= job.planned:
                    break


def run_job(values: dict[str, Any], sweep: Sweep, folder: Path) -> None:
    """Run the point with the settings ``values``. A failure is stored and shown, and does not end the sweep."""
    experiment = Experiment(Settings.checked(values))
    job = sweep.describe_job(experiment)
    job = sweep.jobs.get(job.name, job)
    store = JobStore.of(folder, job)
    try:
        _run_missing(experiment, job, store, folder, sweep.machine)
        store.save(job)
    except Exception as error:
        job.error = describe(error) if is_expected(error) else f"{type(error).__name__}: {describe(error)}"
        # The disk may be what failed.
        with suppress(OSError):
            if not is_expected(error):
                (store.folder / "error.txt").write_text(traceback.format_exc(), encoding="utf-8")
                job.error += f" (traceback in {store.folder / 'error.txt'})"
            store.save(job)
        say(f"error: {title(job)}: {job.error}")
    else:
        if experiment.settings.log.progress and len(sweep.jobs) > 1:
            say(f"[{job.order + 1}/{len(sweep.jobs)}] {title(job)}")
