"""Stored trials. docs/results.md defines the format, and every later release must still open it."""

import functools
import hashlib
import json
import math
import platform
import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.files.atomic import atomic_write

FORMAT = 1
_MANIFEST, _BATCHES = "job.json", "trials-*.json"

Trial = dict[str, float]


def canonical(value: Any) -> Any:
    """Return a JSON value in which 20 and 20.0, or a tuple and a list, are the same."""
    if isinstance(value, Mapping):
        return {key: canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions that the figures depend on."""
    return {name: version(name) for name in ("rismp-torch", "torch", "numpy")} | {"python": platform.python_version()}


@dataclass
class Job:
    """One point's manifest.

    Attributes:
        settings: by dotted key, all that decides what a trial gives. It is the job's identity.
        planned: trials 0 to ``planned`` − 1 make the job complete.
        swept: the keys that its sweep varied.
        order: its place in the sweep.
        config: the whole config of the last run.
        limits: what the setup was found to limit.
        error: why the last run failed, if it did.
    """

    settings: dict[str, Any]
    planned: int
    swept: list[str] = field(default_factory=list)
    order: int = 0
    config: dict[str, Any] = field(default_factory=dict)
    limits: list[str] = field(default_factory=list)
    error: str | None = None

    def __post_init__(self) -> None:
        self.settings = canonical(self.settings)

    @property
    def point(self) -> dict[str, Any]:
        """The settings that set this job apart in its sweep."""
        return {key: self.settings[key] for key in ("algorithm", "snr_db", *self.swept) if key in self.settings}

    @property
    def name(self) -> str:
        """A digest of the settings, which names the job's folder."""
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:16]


def _write(path: Path, content: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps({"format": FORMAT, "versions": versions(), **content}, indent=1).encode())


def _read(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_bytes())
    if content["format"] > FORMAT:
        raise InputError(
            f"{path} has result format {content['format']}, and this release reads up to {FORMAT}; upgrade"
        )
    return content


class JobStore:
    """A job's folder: its manifest, and one file for each finished batch. No batch file is ever rewritten."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def of(cls, sweep_folder: Path, job: Job) -> "JobStore":
        """Return the place of ``job`` in a sweep."""
        return cls(sweep_folder / "jobs" / job.name)

    def save(self, job: Job) -> None:
        """Write the manifest."""
        _write(self.folder / _MANIFEST, asdict(job))

    def job(self) -> Job | None:
        """Return the manifest; None if there is none or, with a warning, if it is damaged."""
        path = self.folder / _MANIFEST
        if not path.exists():
            return None
        try:
            content = _read(path)
            return Job(**{each.name: content[each.name] for each in fields(Job)})
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            warnings.warn(
                f"{path} is damaged, so its trials are left out; run the sweep again to restore it", stacklevel=1
            )
            return None

    def add(self, trials: Sequence[Trial]) -> None:
        """Store a finished batch."""
        _write(self.folder / f"trials-{int(trials[0]['index']):06d}-{uuid.uuid4().hex[:8]}.json", {"trials": trials})

    def trials(self) -> dict[int, Trial]:
        """Return the stored trials by index, each once. A damaged file's trials count as missing, with a warning."""
        found: dict[int, Trial] = {}
        for path in sorted(self.folder.glob(_BATCHES)):
            try:
                batch = {int(trial["index"]): trial for trial in _read(path)["trials"]}
                if not all(math.isfinite(value) for trial in batch.values() for value in trial.values()):
                    raise ValueError
            except InputError:
                raise
            except (ValueError, KeyError, TypeError):
                warnings.warn(f"{path} is damaged, so its trials count as missing", stacklevel=1)
                continue
            found.update({index: trial for index, trial in batch.items() if index not in found})
        return dict(sorted(found.items()))

    def has_trials(self) -> bool:
        """Tell whether any batch has been stored."""
        return any(self.folder.glob(_BATCHES))

    def withdraw(self) -> None:
        """Remove the manifest of a job that has stored nothing."""
        (self.folder / _MANIFEST).unlink(missing_ok=True)


def find_jobs(folder: Path, nested: bool = True) -> list[tuple[JobStore, Job]]:
    """Return the jobs of the sweep in ``folder`` and, if ``nested``, of all sweeps below it, in their order."""
    stores = [JobStore(path.parent) for path in sorted(folder.glob(f"{'**/' * nested}jobs/*/{_MANIFEST}"))]
    found = [(store, job) for store in stores if (job := store.job()) is not None]
    return sorted(found, key=lambda pair: pair[1].order)


def _scoped(job: Job) -> dict[tuple[str, Any], Any]:
    """Key each setting with the choice that it belongs to: two receivers' ``algorithm.inner_steps`` are unrelated."""
    return {(key, job.settings.get(key.rpartition(".")[0])): value for key, value in job.settings.items()}


def _constants(jobs: Sequence[Job]) -> dict[tuple[str, Any], Any]:
    """Return the settings that all those of ``jobs`` that have them agree on."""
    settings = [_scoped(job) for job in jobs]
    merged = {key: value for each in settings for key, value in each.items()}
    return {key: value for key, value in merged.items() if all(each.get(key, value) == value for each in settings)}


def _difference(stored: Sequence[Job], jobs: Sequence[Job]) -> tuple[str, Any, Any] | None:
    """Return the first setting that is constant on both sides and differs, with both values."""
    there, swept = _constants(stored), {key for job in stored for key in job.swept}
    for (key, scope), value in _constants(jobs).items():
        if there.get((key, scope), value) != value and key not in swept:
            return key, there[key, scope], value
    return None


def claim_folder(folder: Path, jobs: Sequence[Job]) -> None:
    """Announce ``jobs`` in ``folder``, or refuse if it holds trials of another experiment.

    An experiment is its constant settings. What either side sweeps may grow, since each point has its own row.
    """
    stored = find_jobs(folder, nested=False)
    if difference := _difference([job for store, job in stored if store.has_trials()], jobs):
        key, there, here = difference
        pooling = "; rismp-report on a folder above both pools the seeds" if key == "seed" else ""
        raise InputError(
            f"{folder} holds trials of another experiment: {key} is {there!r} there and {here!r} here; use another "
            f"folder{pooling}"
        )
    planned = {job.name: job for job in jobs}
    for store, old in stored:
        if (job := planned.get(old.name)) is not None:
            job.limits, job.swept = old.limits, list(dict.fromkeys(old.swept + job.swept))
        elif not store.has_trials() and _difference([old], jobs):
            store.withdraw()
    for job in planned.values():
        JobStore.of(folder, job).save(job)
