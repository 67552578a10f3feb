"""Checks every point of a sweep before the first one runs, so that a mistake costs seconds and stores nothing."""

import os
from pathlib import Path
from typing import Any

import torch
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from rismp_torch.cli.common import one_line_errors, plain, say
from rismp_torch.cli.job import Sweep
from rismp_torch.errors import InputError
from rismp_torch.evaluation.experiment import Experiment
from rismp_torch.evaluation.resources import Machine
from rismp_torch.evaluation.runner import plan_batches
from rismp_torch.evaluation.settings import Settings
from rismp_torch.numerics.devices import resolve_device
from rismp_torch.results.plots import check_panels
from rismp_torch.results.store import claim_folder

SWEEP = Sweep()
"""This process's sweep. Hydra builds the callback itself, so the command cannot hand it one."""


def _points(config: DictConfig) -> tuple[list[DictConfig], list[str]]:
    """Return the configs of a multirun as Hydra's sweeper will make them, and the swept keys."""
    loader, params = GlobalHydra.instance().config_loader(), config.hydra.sweeper.get("params") or {}
    arguments = [f"{key}={value}" for key, value in params.items()] + list(config.hydra.overrides.task)
    overrides = OverridesParser.create(loader).parse_overrides(arguments)
    swept = dict.fromkeys(each.key_or_group.removesuffix(".name") for each in overrides if each.is_sweep_override())
    points = [loader.load_sweep_config(config, each) for each in BasicSweeper.split_arguments(overrides, None)[0]]
    if not points:
        raise InputError("the sweep has no points: one of its ranges is empty")
    return points, list(swept)


def _machine(launcher: DictConfig, points: int) -> Machine:
    name = launcher._target_.rpartition(".")[2]
    if name == "JoblibLauncher":
        wanted = int(launcher.n_jobs)
        workers = wanted if wanted > 0 else max((os.cpu_count() or 1) + 1 + wanted, 1)
        return Machine(min(workers, points), torch.get_num_threads())
    if name in ("BasicLauncher", "LocalLauncher"):
        return Machine(points if name == "LocalLauncher" else 1, torch.get_num_threads())
    return Machine()


def _prepare(points: list[DictConfig], swept: list[str], folder: str, machine: Machine) -> None:
    SWEEP.swept, SWEEP.machine, SWEEP.jobs, notes = swept, machine, {}, []
    for point in points:
        experiment = Experiment(Settings.checked(plain(point)))
        settings, job = experiment.settings, SWEEP.describe_job(experiment)
        # A cluster's login node says nothing of its workers' devices and memory.
        if machine.threads is not None:
            plan_batches(experiment, resolve_device(settings.device), settings.trials, 1)
        check_panels(settings.plot.y or ())
        if settings.plot.x is not None and settings.plot.x not in job.settings.keys() - {"seed", "trials"}:
            raise InputError(
                f"plot.x must be a setting that tells points apart, such as snr_db or system.pilots, not "
                f"{settings.plot.x!r}"
            )
        SWEEP.jobs.setdefault(job.name, job)
        setup = experiment.identifiability()
        notes += [str(setup), *(f"warning: {limit}" for limit in setup.limits)]
    path = Path(folder).absolute()
    claim_folder(path, list(SWEEP.jobs.values()))
    SWEEP.folder = path
    for note in (*notes, f"storing in {path}"):
        say(note)


class Preflight(Callback):
    """Hydra turns a callback's exception into a warning, so errors leave as ``SystemExit``."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with one_line_errors():
            _prepare([config], [], str(config.hydra.run.dir), Machine(1, torch.get_num_threads()))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with one_line_errors():
            points, swept = _points(config)
            SWEEP.resume_key = "hydra.sweep.dir"
            _prepare(points, swept, str(config.hydra.sweep.dir), _machine(config.hydra.launcher, len(points)))
