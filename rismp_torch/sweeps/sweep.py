"""A sweep: all points are checked before the first one runs, so that a mistake costs seconds and stores nothing."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import resolve_device
from rismp_torch.receivers.registry import default_settings
from rismp_torch.results.folders import claim_folder, find_jobs
from rismp_torch.results.labels import check_formulas
from rismp_torch.results.statistics import check_panels
from rismp_torch.results.store import Job, JobStore, settings_digest, versions
from rismp_torch.results.table import text
from rismp_torch.results.trials import title
from rismp_torch.scenario.registry import ChannelCache
from rismp_torch.scenario.store import TrialStore
from rismp_torch.scoring.methods import find_own, named_parameters
from rismp_torch.sweeps.compose import Point
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.job import Reporter, run_job
from rismp_torch.sweeps.resources import Machine
from rismp_torch.sweeps.resume import Resumption
from rismp_torch.sweeps.runner import plan_batches
from rismp_torch.sweeps.settings import RUN_KEYS, Settings, flatten
from rismp_torch.sweeps.stopping import StopRule


def _own_settings(points: Sequence[Point]) -> set[str]:
    """Return the ``algorithm.`` keys that the user's own methods among ``points`` take."""
    names = {
        point.values["algorithm"].get("name") for point in points if isinstance(point.values.get("algorithm"), dict)
    }
    methods = [method for name in names if isinstance(name, str) and callable(method := find_own(name))]
    keys = {key for method in methods for key in named_parameters(method)}
    return keys | {"display_name", "weights"} if methods else keys


def _without_others_settings(values: dict[str, Any], own_settings: set[str]) -> dict[str, Any]:
    """Leave the settings of a user's method out of the points of the algorithms that are swept beside it."""
    if not own_settings or not isinstance(name := values["algorithm"].get("name"), str):
        return values
    if (method := find_own(name)) is None:
        taken = {*default_settings(name), *["weights"] * (name == "unrolled")}
    else:
        taken = {*named_parameters(method), "display_name", *["weights"] * isinstance(method, type)}
    others = own_settings - taken - {"name"}
    return values | {"algorithm": {key: value for key, value in values["algorithm"].items() if key not in others}}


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
            raise InputError("the sweep has no points: one of its ranges is empty")
        self.swept, self.folder, self.machine, self.reporter = (
            list(swept),
            folder.expanduser().absolute(),
            machine,
            reporter,
        )
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file, not a folder")
        self._channels, self._planned = ChannelCache(), dict[str, tuple[Settings, Job]]()
        self._store = TrialStore()
        self._chosen = points[0].chosen
        self.setups, distinct, cautions = [], dict[str, Job](), list[str]()
        stored = find_jobs(self.folder, nested=False)
        begun = [(store, job) for store, job in stored if store.has_trials()]
        resumption = Resumption([job for _, job in begun])
        own_settings = _own_settings(points)
        for point in points:
            asked = Settings.checked(_without_others_settings(resumption.values(point), own_settings))
            experiment = Experiment(asked, self._channels)
            if (algorithm := resumption.picked(experiment, point)) != asked.algorithm:
                experiment = Experiment(asked.model_copy(update={"algorithm": algorithm}), self._channels)
            job = self._describe(experiment, asked, len(distinct))
            self._check(experiment, job)
            self._store.expect(experiment.scenario.keys)
            self._planned[settings_digest(point.values)] = experiment.settings, distinct.setdefault(job.name, job)
            self.setups.append(experiment.identifiability())
            cautions += experiment.cautions()
        self.jobs = list(distinct.values())
        claim_folder(self.folder, stored, self.jobs)
        for caution in cautions:
            reporter.warn(caution)
        if resumption.taken:
            taken = " ".join(f"{key}={text(value) or 'null'}" for key, value in resumption.taken.items())
            reporter.say(f"going on with the stored {taken}")
        self._note_other_releases(begun)

    def _describe(self, experiment: Experiment, asked: Settings, order: int) -> Job:
        """Return a point's manifest. A swept key tells points apart even if no trial depends on it."""
        config = asked.model_dump(mode="json")
        run_keys = flatten({key: config[key] for key in RUN_KEYS})
        settings = experiment.identity() | {key: run_keys[key] for key in self.swept if key in run_keys}
        # The SNR and Eb/N0 follow from each other.
        levels = [key for key in experiment.levels if experiment.levels.keys() & set(self.swept)]
        job = Job(settings, asked.trials, list(dict.fromkeys(self.swept + levels)), order, config)
        return replace(job, defaults=experiment.defaults(), display_name=experiment.contender.display_name)

    def _check(self, experiment: Experiment, job: Job) -> None:
        settings = experiment.settings
        # A cluster's login node says nothing of its workers' devices and memory.
        if self.machine.threads is not None:
            plan_batches(experiment, resolve_device(settings.device), settings.trials, 1)
        check_panels(settings.plot.y or ())
        if settings.plot.math:
            check_formulas(settings.label, settings.plot.title, job.display_name)
        if settings.plot.x not in job.settings.keys() - {"seed", "trials"} | {None, "iteration"}:
            raise InputError(
                f"plot.x must be a setting that tells points apart, such as snr_db or system.pilots, not "
                f"{settings.plot.x!r}"
            )

    def _note_other_releases(self, begun: Sequence[tuple[JobStore, Job]]) -> None:
        """Say so if this release is about to add its first trials to those of another."""
        ours, releases = versions()["rismp-torch"], set[str]()
        for store, _ in begun:
            if ours in (releases := releases | store.releases()):
                return
        stores = {job.name: store for store, job in begun}
        if releases and any(
            job.name not in stores or StopRule(settings.stop, settings.trials).missing(stores[job.name].trials())
            for settings, job in self._planned.values()
        ):
            self.reporter.say(
                f"note: this sweep was begun by rismp-torch {', '.join(sorted(releases))} and is extended by {ours}, "
                f"whose receivers may differ slightly"
            )

    def run(self, values: dict[str, Any]) -> Exception | None:
        """Run the point that was given as ``values``, and return its failure if it has one."""
        if (planned := self._planned.get(settings_digest(values))) is None:
            # An interpolation can come out otherwise in the job, as one of the environment does on another machine.
            settings = Settings.checked(Point(values, self._chosen).asked())
            planned = settings, self._describe(Experiment(settings, self._channels), settings, len(self.jobs))
        settings, job = planned
        experiment = Experiment(settings, self._channels, self._store)
        if experiment.contender.content != job.settings.get("algorithm.content"):
            raise InputError(f"the files of algorithm={experiment.algorithm} changed while the sweep ran")
        failure = run_job(experiment, job, self.folder, self.machine, self.reporter)
        self._store.release(experiment.scenario.keys)
        if failure is None and settings.log.progress and len(self.jobs) > 1:
            self.reporter.say(f"[{job.order + 1}/{len(self.jobs)}] {title(job)}")
        return failure
