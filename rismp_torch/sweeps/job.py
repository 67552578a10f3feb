"""One job of a sweep: run the trials that its folder still lacks, and store each batch as it ends."""

import math
import sys
import traceback
import warnings
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

from tqdm import tqdm

from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.numerics.devices import device_name
from rismp_torch.receivers.compiled import Compilation, has_compiler
from rismp_torch.results.curves import Histories, mean_curves
from rismp_torch.results.store import Job, JobStore, Trial
from rismp_torch.results.trials import title
from rismp_torch.scoring.methods import files_read
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.failures import describe, is_expected
from rismp_torch.sweeps.resources import Machine
from rismp_torch.sweeps.runner import Plan, Runner, plan_batches
from rismp_torch.sweeps.stopping import StopRule


class Reporter:
    """Shows a sweep's messages and warnings, each of them once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def _is_new(self, message: str) -> bool:
        new = message not in self._said
        self._said.add(message)
        return new

    def say(self, message: str) -> None:
        """Show ``message`` on standard error, without breaking a progress bar."""
        if self._is_new(message):
            tqdm.write(message, file=sys.stderr)

    def warn(self, limit: str) -> None:
        """Warn of a limit of the setup."""
        if self._is_new(limit):
            warnings.warn(limit, SetupWarning, stacklevel=2)


def _progress_bar(job: Job, done: int, shown: bool) -> tqdm:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # In a notebook without widgets, it falls back to text and says so.
        from tqdm.auto import tqdm as bar
    # A log file gets a line now and then, and not a flood.
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30
    return bar(
        desc=title(job),
        total=job.planned,
        initial=done,
        unit="trial",
        leave=False,
        mininterval=interval,
        delay=min(interval, 10),
        disable=not shown,
    )


def _check_finite(trials: list[Trial]) -> None:
    for trial in trials:
        for name, value in trial.items():
            if not math.isfinite(value):
                raise FloatingPointError(f"trial {trial['index']} gave {name}={value}")


def _show_convergence(job: Job, store: JobStore, folder: Path, histories: Histories) -> None:
    from rismp_torch.results.board import write_convergence  # TensorBoard is slow to load.

    store.save_curves(mean_curves(histories))
    write_convergence(folder / "tensorboard", job, histories)


def _show_frames(job: Job, folder: Path, histories: Histories) -> None:
    from rismp_torch.results.board import write_convergence

    write_convergence(folder / "tensorboard", job, histories, "frames", "over_frames")


def _compilation(experiment: Experiment, plan: Plan, alike_trials: int, reporter: Reporter) -> Compilation | None:
    settings = experiment.settings

    def announce() -> None:
        if settings.log.progress:
            reporter.say(
                f"compiling algorithm={experiment.algorithm}; it takes up to a minute, or seconds once it is cached on "
                f"disk (compile=false skips it)"
            )

    if settings.compile == "auto":
        return Compilation(plan.batch_size, alike_trials, announce) if has_compiler() else None
    return Compilation(plan.batch_size, None, announce) if settings.compile else None


def _run_missing(
    experiment: Experiment,
    job: Job,
    store: JobStore,
    folder: Path,
    machine: Machine,
    reporter: Reporter,
    alike_trials: int,
) -> None:
    settings = experiment.settings
    done = store.trials()
    rule = StopRule(settings.stop, settings.trials)
    job.planned = rule.needed(done)
    if not (missing := rule.missing(done)):
        return
    with ExitStack() as stack:
        device = stack.enter_context(machine.device(settings.device, folder / ".seats"))
        plan = plan_batches(
            experiment,
            device,
            len(missing),
            machine.job_threads(settings.threads),
            machine.memory_share(settings.device),
        )
        if settings.log.progress:
            reporter.say(f"running on {device_name(device)}")
        bar = stack.enter_context(_progress_bar(job, job.planned - len(missing), settings.log.progress))
        compilation = _compilation(experiment, plan, max(alike_trials, len(missing)), reporter)
        runner = Runner(experiment, device, plan, partial(_show_convergence, job, store, folder), compilation)
        with closing(runner.batches(missing)) as batches:
            for batch in batches:
                _check_finite(batch.trials)
                done.update({int(trial["index"]): trial for trial in batch.trials})
                job.planned = rule.needed(done)
                files = files_read(experiment.algorithm, settings.channel["name"])
                if files.keys() - job.files.keys():
                    job.files = files | job.files
                    store.save(job)
                if changed := [name for name, digest in files.items() if job.files[name] != digest]:
                    raise InputError(
                        f"{changed[0]}, which the method or the channel reads, changed as it ran; restore it, or run "
                        f"again in another folder"
                    )
                # Trials past the stop are dropped, so that the result does not depend on the batch size.
                if kept := [trial for trial in batch.trials if trial["index"] < job.planned]:
                    store.add(kept, device_name(device))
                if batch.limits and not job.limits:
                    job.limits = batch.limits
                    store.save(job)
                    for limit in job.limits:
                        reporter.warn(limit)
                if batch.over_frames and batch.trials[0]["index"] == 0:
                    _show_frames(job, folder, batch.over_frames)
                bar.update(len(kept))
                if batch.trials[-1]["index"] + 1 >= job.planned:
                    break


def run_job(
    experiment: Experiment, job: Job, folder: Path, machine: Machine, reporter: Reporter, alike_trials: int = 0
) -> Exception | None:
    """Complete ``job`` in the sweep's ``folder``. A failure is stored, shown and returned: the sweep goes on.

    ``alike_trials`` are those that the sweep has to run with the same compiled graphs as this job.
    """
    store = JobStore.of(folder, job)
    try:
        _run_missing(experiment, job, store, folder, machine, reporter, alike_trials)
        store.save(job)
    except Exception as error:
        job.error = describe(error) if is_expected(error) else f"{type(error).__name__}: {describe(error)}"
        # The disk may be what failed.
        with suppress(OSError):
            if not is_expected(error):
                (store.folder / "error.txt").write_text(traceback.format_exc(), encoding="utf-8")
                job.error += f" (traceback in {store.folder / 'error.txt'})"
            store.save(job)
        reporter.say(f"error: {title(job)}: {job.error}")
        return error
    return None
