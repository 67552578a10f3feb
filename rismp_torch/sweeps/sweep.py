"""A sweep: all points are checked before the first one runs, so that a mistake costs seconds and stores nothing."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from rismp_torch.errors import InputError
from rismp_torch.plugins.own_code import package_digest
from rismp_torch.receivers import Receiver
from rismp_torch.receivers.registry import default_settings
from rismp_torch.results.folders import check_folder, claim_folder, find_jobs
from rismp_torch.results.labels import check_formulas
from rismp_torch.results.statistics import check_panels
from rismp_torch.results.store import Job, JobStore, settings_digest
from rismp_torch.results.table import text
from rismp_torch.results.trials import title
from rismp_torch.scenario.registry import ChannelCache
from rismp_torch.scenario.store import TrialStore
from rismp_torch.scoring.methods import find_own, named_parameters
from rismp_torch.sweeps.compose import Point
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.job import Reporter, run_job
from rismp_torch.sweeps.replay import check_reproduced
from rismp_torch.sweeps.resources import Machine
from rismp_torch.sweeps.resume import Resumption
from rismp_torch.sweeps.runner import plan_batches
from rismp_torch.sweeps.settings import RUN_KEYS, Settings, flatten
from rismp_torch.sweeps.stopping import StopRule

_KEYS_OF_THE_GAIN = ("system.phases", "system.phase_schedule", "system.direct_path_db")
_KEYS_OF_VALUES = ("snr_db", "ebno_db", "noise_var", "power_dbm", "noise_dbm", "seed", "label", "channel.density")
_UNLIKE_DB = 2.0


def _taken_keys(values: dict[str, Any], channels: ChannelCache) -> set[str]:
    """Return the ``algorithm.`` keys that the algorithm of a point's ``values`` takes."""
    name = values["algorithm"].get("name") if isinstance(values.get("algorithm"), dict) else None
    if not isinstance(name, str):
        return set()
    if name in ("auto", "known_symbols"):
        point = Experiment(Settings.checked(values | {"algorithm": {"name": "auto"}}), channels)
        name = point.algorithm
    if (method := find_own(name)) is None:
        special = {
            "unrolled": ("weights", "receiver"),
            "true_channel": ("detector",),
            "true_channel_lmmse": ("detector",),
        }
        return {*default_settings(name), *special.get(name, ())}
    if isinstance(method, type) and issubclass(method, Receiver):
        return {*method.default_settings(), *named_parameters(method), "display_name"}
    return {*named_parameters(method), "display_name", *["weights"] * isinstance(method, type)}


def _each_with_own_keys(points: Sequence[dict[str, Any]], channels: ChannelCache) -> list[dict[str, Any]]:
    """Leave each ``algorithm.`` key out of the points whose algorithm lacks it, as long as another's has it."""
    if len({repr(values["algorithm"].get("name")) for values in points}) == 1:
        return list(points)
    taken = [_taken_keys(values, channels) for values in points]
    known = set[str]().union(*taken)
    return [
        values | {"algorithm": {key: value for key, value in values["algorithm"].items() if key not in known - own}}
        for values, own in zip(points, taken, strict=True)
    ]


def _rescaled_noise(experiments: Sequence[Experiment], swept: Sequence[str]) -> list[str]:
    """Return a warning if points that are compared at one SNR have links of unlike gain."""
    keys = [key for key in swept if key.partition(".")[0] == "channel" or key in _KEYS_OF_THE_GAIN]
    gains: dict[str, float] = {}
    for experiment in (experiment for experiment in experiments if keys and experiment.scenario.noise_var is None):
        if (name := repr([experiment.identity().get(key) for key in keys])) not in gains:
            truth = experiment.scenario.draw([0], torch.device("cpu"))
            gains[name] = 10 * math.log10(max(truth.noise_var.item(), 1e-300)) + experiment.levels["snr_db"]
    if not gains or (spread := max(gains.values()) - min(gains.values())) < _UNLIKE_DB:
        return []
    return [
        f"snr_db rescales the noise for each of {' and '.join(keys)}, whose gains differ by {spread:.0f} dB; "
        f"to compare them at one noise power, give noise_var, or power_dbm and noise_dbm"
    ]


def _check_map(settings: Settings, jobs: Sequence[Job]) -> None:
    """Refuse a map before its trials have run, if the ``jobs`` do not vary two numbers."""
    values = [
        {job.settings.get(key) for job in jobs if isinstance(job.settings.get(key), int | float)}
        for key in set(jobs[0].swept) - {"seed"}
    ]
    if settings.plot.kind == "map" and sum(len(numbers) > 1 for numbers in values) < 2:
        raise InputError("plot.kind=map needs two swept keys with numbers as values, such as snr_db and system.pilots")


def _graph_name(job: Job) -> str:
    """Return a name that points share if they differ only in numbers, and so run the same compiled graphs."""
    return repr({key: value for key, value in job.settings.items() if key not in _KEYS_OF_VALUES})


class Sweep:
    """Checks ``points`` and announces them in ``folder``. The launchers carry this object to their workers.

    Attributes:
        jobs: in the order of the points, each once.
        setups: what each point can identify.
    """

    def __init__(
        self, points: Sequence[Point], swept: Sequence[str], folder: Path, machine: Machine, reporter: Reporter
    ) -> None:
        if not points:
            raise InputError("the sweep has no points: one of its ranges is empty; check its start, stop and step")
        self.swept = list(swept)
        self.folder = folder.expanduser().absolute()
        self.machine, self.reporter = machine, reporter
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file, not a folder; choose another place for the results")
        self._channels = ChannelCache()
        self._planned = dict[str, tuple[Settings, Job]]()
        self._store = TrialStore()
        self._skipped = set[str]()
        self._chosen = points[0].chosen
        self.setups = []
        distinct = dict[str, Job]()
        stored = find_jobs(self.folder, nested=False)
        begun = [(store, job) for store, job in stored if store.has_trials()]
        resumption = Resumption([job for _, job in begun])
        experiments = list[Experiment]()
        every = [resumption.values(point) for point in points]
        for point, values in zip(points, _each_with_own_keys(every, self._channels), strict=True):
            asked = Settings.checked(values)
            experiment = Experiment(asked, self._channels)
            reason = experiment.sits_out()
            if reason is not None and len({other["system"].get("protocol") for other in every}) > 1:
                self._skipped.add(settings_digest(point.values))
                reporter.say(f"note: {reason}, so its other points are left out")
                continue
            job = self._describe(experiment, asked, len(distinct))
            self._check(experiment, job)
            self._store.expect(experiment.scenario.keys)
            self._planned[settings_digest(point.values)] = experiment.settings, distinct.setdefault(job.name, job)
            self.setups.append(experiment.identifiability())
            experiments.append(experiment)
        if not experiments:
            raise InputError(f"no point of this sweep can run: {reason}; add that protocol, or another algorithm")
        self.jobs = list(distinct.values())
        _check_map(experiments[0].settings, [*self.jobs, *(job for _, job in stored)])
        check_folder(self.folder, stored, self.jobs)
        device = machine.planning_device(experiments[0].settings.device if machine.threads else "cpu")
        check_reproduced(self.folder, begun, self.jobs, device)
        claim_folder(self.folder, stored, self.jobs)
        cautions = [line for experiment in experiments for line in experiment.cautions()]
        for caution in cautions + _rescaled_noise(experiments, swept):
            reporter.warn(caution)
        if resumption.taken:
            taken = " ".join(f"{key}={text(value) or 'null'}" for key, value in resumption.taken.items())
            reporter.say(f"going on with the stored {taken}")
        self._missing = self._count_missing(begun)
        self._alike_trials = Counter[str]()
        for job in self.jobs:
            self._alike_trials[_graph_name(job)] += self._missing[job.name]

    def _describe(self, experiment: Experiment, asked: Settings, order: int) -> Job:
        """Return a point's manifest. A swept key tells points apart even if no trial depends on it."""
        config = asked.model_dump(mode="json")
        run_keys = flatten({key: config[key] for key in RUN_KEYS})
        settings = experiment.identity() | {key: run_keys[key] for key in self.swept if key in run_keys}
        # The SNR and Eb/N0 follow from each other.
        levels = [key for key in experiment.levels if experiment.levels.keys() & set(self.swept)]
        job = Job(settings, asked.trials, list(dict.fromkeys(self.swept + levels)), order, config)
        return replace(
            job, defaults=experiment.defaults(), display_name=experiment.contender.display_name, code=package_digest()
        )

    def _check(self, experiment: Experiment, job: Job) -> None:
        settings = experiment.settings
        # A cluster's login node says nothing of its workers' devices and memory.
        if self.machine.threads is not None:
            plan_batches(experiment, self.machine.planning_device(settings.device), settings.trials, 1)
        check_panels(settings.plot.y or ())
        if settings.plot.math:
            check_formulas(settings.label, settings.plot.title, job.display_name)
        if settings.plot.x not in job.settings.keys() - {"seed", "trials"} | {None, "iteration"}:
            raise InputError(
                f"plot.x must be a setting that tells points apart, such as snr_db or system.pilots, not "
                f"{settings.plot.x!r}"
            )

    def _count_missing(self, begun: Sequence[tuple[JobStore, Job]]) -> dict[str, int]:
        """Return the trials that each job has yet to run, by its name."""
        stores = {job.name: store for store, job in begun}
        return {
            job.name: len(
                StopRule(settings.stop, settings.trials).missing(
                    stores[job.name].trials() if job.name in stores else {}
                )
            )
            for settings, job in self._planned.values()
        }

    @property
    def is_finished(self) -> bool:
        """Whether the folder held all trials when the sweep was planned."""
        return not any(self._missing.values())

    def run(self, values: dict[str, Any]) -> Exception | None:
        """Run the point that was given as ``values``, and return its failure if it has one."""
        if settings_digest(values) in self._skipped:
            return None
        if (planned := self._planned.get(settings_digest(values))) is None:
            # An interpolation can come out otherwise in the job, as one of the environment does on another machine.
            settings = Settings.checked(Point(values, self._chosen).asked())
            planned = settings, self._describe(Experiment(settings, self._channels), settings, len(self.jobs))
        settings, job = planned
        experiment = Experiment(settings, self._channels, self._store)
        if experiment.contender.content != job.settings.get("algorithm.content"):
            raise InputError(
                f"the files of algorithm={experiment.algorithm} changed while the sweep ran; restore them, or run "
                f"again in another folder"
            )
        failure = run_job(
            experiment, job, self.folder, self.machine, self.reporter, self._alike_trials[_graph_name(job)]
        )
        self._store.release(experiment.scenario.keys)
        if failure is None and settings.log.progress and len(self.jobs) > 1:
            self.reporter.say(f"[{job.order + 1}/{len(self.jobs)}] {title(job)}")
        return failure
