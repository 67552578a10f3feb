"""Stored trials. docs/sweeps.md defines the format, and every later release must still open it."""

import functools
import hashlib
import json
import math
import platform
import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rismp_torch.atomic import atomic_write
from rismp_torch.errors import InputError

FORMAT = 1
MANIFEST, _BATCHES, _CURVES = "job.json", "trials-*.json", "curves.json"
_JOB_FIELDS = ("settings", "planned", "swept", "order", "config", "limits", "error")

Trial = dict[str, float]


def canonical(value: Any) -> Any:
    """Return a JSON value in which 20 and 20.0, or a tuple and a list, are the same."""
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, Mapping):
        return {key: canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [canonical(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def settings_digest(settings: Mapping[str, Any]) -> str:
    """Return a short name that only equal ``settings`` share."""
    return hashlib.sha256(json.dumps(canonical(settings), sort_keys=True, default=repr).encode()).hexdigest()[:16]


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
        defaults: for each of ``settings``, the value that a job stored without that key had.
        files: the digest of each file that a user's method or channel read as it ran.
        display_name: of its algorithm in a figure, if the user gave one.
        code: a digest of the package's code that its trials were last found to agree with.
        name: of its folder: a digest of the settings that it was first stored with.
    """

    settings: dict[str, Any]
    planned: int
    swept: list[str] = field(default_factory=list)
    order: int = 0
    config: dict[str, Any] = field(default_factory=dict)
    limits: list[str] = field(default_factory=list)
    error: str | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    display_name: str | None = None
    code: str | None = None
    name: str = ""

    def __post_init__(self) -> None:
        self.settings, self.defaults = canonical(self.settings), canonical(self.defaults)
        self.name = self.name or settings_digest(self.settings)

    @property
    def point(self) -> dict[str, Any]:
        """The settings that set this job apart in its sweep."""
        return {
            key: self.settings[key]
            for key in ("algorithm", "snr_db", *self.swept)
            if key in self.settings and (key, self.settings[key]) != ("snr_db", None)
        }


def _write(path: Path, content: Mapping[str, Any]) -> None:
    encoded = json.dumps({"format": FORMAT, "versions": versions(), **content}, indent=1).encode()
    if not path.is_file() or path.read_bytes() != encoded:
        with atomic_write(path) as file:
            file.write(encoded)


def _read(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_bytes())
    if content["format"] > FORMAT:
        raise InputError(
            f"{path} has result format {content['format']}, and this release reads up to {FORMAT}; upgrade"
        )
    return content


def _migrated(job: Job) -> Job:
    """Return a stored job with its settings in today's keys."""
    if job.settings["algorithm"] == "true_channel":
        job.settings.setdefault("algorithm.detector", "lmmse")  # A job without that key had no other detector.
    if job.settings.get("channel.seen_as") == "paths" and "channel.seen_as" not in job.swept:
        del job.settings["channel.seen_as"]  # Hops off the grid are always seen so.
        job.config.get("channel", {}).pop("seen_as", None)
    job.defaults.pop("channel.seen_as", None)
    return job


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
        _write(self.folder / MANIFEST, vars(job))

    def job(self) -> Job | None:
        """Return the manifest; None if there is none or, with a warning, if it is damaged."""
        path = self.folder / MANIFEST
        if not path.exists():
            return None
        try:
            content = _read(path)
            stored = {name: content[name] for name in _JOB_FIELDS}
            stored |= {name: content[name] for name in ("defaults", "files", "display_name", "code") if name in content}
            return _migrated(Job(**stored, name=self.folder.name))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            warnings.warn(
                f"{path} is damaged, so its trials are left out; run the sweep again to restore it", stacklevel=1
            )
            return None

    def add(self, trials: Sequence[Trial], device: str) -> None:
        """Store a finished batch, with the ``device`` that ran it."""
        _write(
            self.folder / f"trials-{int(trials[0]['index']):06d}-{uuid.uuid4().hex[:8]}.json",
            {"device": device, "trials": trials},
        )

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
                warnings.warn(f"{path} is damaged, so its trials count as missing; run the sweep again", stacklevel=1)
                continue
            found.update({index: trial for index, trial in batch.items() if index not in found})
        return dict(sorted(found.items()))

    def save_curves(self, curves: Mapping[str, Sequence[float]]) -> None:
        """Store the mean of each figure by iteration."""
        _write(self.folder / _CURVES, {"curves": curves})

    def curves(self) -> dict[str, list[float]]:
        """Return what `save_curves` stored; nothing if there is none, or it is damaged."""
        try:
            return {name: list(map(float, values)) for name, values in _read(self.folder / _CURVES)["curves"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}

    def has_trials(self) -> bool:
        """Tell whether any batch has been stored."""
        return any(self.folder.glob(_BATCHES))

    def withdraw(self) -> None:
        """Remove the manifest of a job that has stored nothing."""
        (self.folder / MANIFEST).unlink(missing_ok=True)
