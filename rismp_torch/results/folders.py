"""A sweep's folder: which jobs it holds, and which may join them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.plugins.own_code import file_digest
from rismp_torch.results.store import MANIFEST, Job, JobStore, settings_digest


def find_jobs(folder: Path, nested: bool = True) -> list[tuple[JobStore, Job]]:
    """Return the jobs of the sweep in ``folder`` and, if ``nested``, of all sweeps below it, in their order."""
    stores = [JobStore(path.parent) for path in sorted(folder.glob(f"{'**/' * nested}jobs/*/{MANIFEST}"))]
    found = [(store, job) for store in stores if (job := store.job()) is not None]
    complete_settings([job for _, job in found])
    return sorted(found, key=lambda pair: pair[1].order)


def _scope(job: Job, key: str) -> Any:
    """Return the choice that ``key`` belongs to: two receivers' ``algorithm.inner_steps`` are unrelated."""
    return job.settings.get(key.rpartition(".")[0])


def complete_settings(jobs: Sequence[Job]) -> None:
    """Give jobs that were stored before a key existed the value that they had, as the newer ``jobs`` state it."""
    known = {(key, _scope(job, key)): value for job in jobs for key, value in job.defaults.items()}
    for job in jobs:
        for (key, scope), value in known.items():
            if _scope(job, key) == scope:
                job.settings.setdefault(key, value)


def _scoped(job: Job) -> dict[tuple[str, Any], Any]:
    return {(key, _scope(job, key)): value for key, value in job.settings.items()}


def _constants(jobs: Sequence[Job]) -> dict[tuple[str, Any], Any]:
    """Return the settings that all those of ``jobs`` that have them agree on."""
    settings = [_scoped(job) for job in jobs]
    merged = {key: value for own in settings for key, value in own.items()}
    return {key: value for key, value in merged.items() if all(own.get(key, value) == value for own in settings)}


def _difference(stored: Sequence[Job], jobs: Sequence[Job]) -> tuple[str, Any, Any] | None:
    """Return the first setting that is constant on both sides and differs, with both values."""
    there = _constants(stored)
    swept = {key for job in stored for key in job.swept}
    for (key, scope), value in _constants(jobs).items():
        if there.get((key, scope), value) != value and key not in swept:
            return key, there[key, scope], value
    return None


def _without_contents(job: Job) -> str:
    return settings_digest({key: value for key, value in job.settings.items() if not key.endswith("content")})


def _changed(folder: Path, job: Job, key: str) -> InputError:
    source = key.removesuffix("content").removesuffix("code_").rstrip("._")
    return InputError(
        f"{folder} holds trials of another experiment: the code or the files of {source}={job.settings.get(source)} "
        f"have changed since ({key} is not the same); use another folder"
    )


def _check_contents(folder: Path, stored: Sequence[Job], jobs: Sequence[Job]) -> None:
    """Refuse a job that differs from a stored one only in its files' contents. It would show as one more point."""
    there = {_without_contents(job): job for job in stored}
    for job in jobs:
        old = there.get(_without_contents(job), job)
        # An earlier release did not note the content of a user's code.
        if changed := [key for key, value in job.settings.items() if old.settings.setdefault(key, value) != value]:
            raise _changed(folder, job, changed[0])
    algorithms = {job.settings["algorithm"] for job in jobs}
    for old in (job for job in stored if job.settings["algorithm"] in algorithms):
        check_files(old, f"{folder} holds trials of another experiment", "use another folder")


def check_files(job: Job, refusal: str, cure: str) -> None:
    """Raise `InputError` if a file that the job's method or channel has read is no longer what it was."""
    for name, digest in job.files.items():
        if file_digest(Path(name)) != digest:
            raise InputError(f"{refusal}: its method or its channel read {name}, which has changed; {cure}")


def check_folder(folder: Path, stored: Sequence[tuple[JobStore, Job]], jobs: Sequence[Job]) -> None:
    """Refuse ``jobs`` if the ``stored`` jobs of ``folder`` hold trials of another experiment.

    An experiment is its constant settings. What either side sweeps may grow, since each point has its own row.
    """
    complete_settings([*(job for _, job in stored), *jobs])
    begun = [job for store, job in stored if store.has_trials()]
    _check_contents(folder, begun, jobs)
    if difference := _difference(begun, jobs):
        key, there, here = difference
        if key.endswith("content"):
            raise _changed(folder, next(job for job in jobs if job.settings.get(key) == here), key)
        pooling = "; rismp-report on a folder above both pools the seeds" if key == "seed" else ", or sweep both values"
        raise InputError(
            f"{folder} holds trials of another experiment: {key} is {there!r} there and {here!r} here; use another "
            f"folder{pooling}"
        )


def claim_folder(folder: Path, stored: Sequence[tuple[JobStore, Job]], jobs: Sequence[Job]) -> None:
    """Announce ``jobs`` in ``folder``. One that is among the ``stored`` jobs takes the name that it has there."""
    planned = {settings_digest(job.settings): job for job in jobs}
    for store, old in stored:
        if (job := planned.get(settings_digest(old.settings))) is not None:
            job.files = old.files if store.has_trials() else {}
            job.name, job.limits = old.name, old.limits
            job.swept = list(dict.fromkeys(old.swept + job.swept))
        elif not store.has_trials() and _difference([old], jobs):
            store.withdraw()
    for job in planned.values():
        JobStore.of(folder, job).save(job)
