"""The Hydra callback that plans a command's sweep before its first job."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from rismp_torch.cli.common import one_line_errors, say
from rismp_torch.errors import InputError
from rismp_torch.evaluation.compose import Composer, Point
from rismp_torch.evaluation.job import Voice
from rismp_torch.evaluation.resources import Machine
from rismp_torch.evaluation.sweep import Sweep


@dataclass
class Command:
    """The sweep of the running command, and the key that names its folder."""

    sweep: Sweep | None = None
    folder_key: str = ""


COMMAND = Command()
"""Hydra builds the callback itself, so the command cannot hand it one."""


class _Terminal(Voice):
    def say(self, message: str) -> None:
        say(message)

    def warn(self, limit: str) -> None:
        say(f"warning: {limit}")


def _machine(launcher: DictConfig, points: int) -> Machine:
    name = launcher._target_.rpartition(".")[2]
    if name == "JoblibLauncher":
        wanted = int(launcher.n_jobs)
        workers = wanted if wanted > 0 else max((os.cpu_count() or 1) + 1 + wanted, 1)
        return Machine(min(workers, points), torch.get_num_threads())
    if name in ("BasicLauncher", "LocalLauncher"):
        return Machine(points if name == "LocalLauncher" else 1, torch.get_num_threads())
    return Machine()


def _expand_home(section: DictConfig) -> None:
    """Hydra would make a folder called ``~``."""
    if str(section.dir).startswith("~"):
        with read_write(section):
            section.dir = str(Path(section.dir).expanduser())


def _plan(points: Sequence[Point], swept: Sequence[str], folder: str, folder_key: str, machine: Machine) -> None:
    sweep = Sweep(points, swept, Path(folder), machine, _Terminal())
    COMMAND.sweep, COMMAND.folder_key = sweep, folder_key
    for setup in sweep.setups:
        say(str(setup))
        for limit in setup.limits:
            sweep.voice.warn(limit)
    say(f"storing in {sweep.folder}")


class Preflight(Callback):
    """Hydra turns a callback's exception into a warning, so errors leave as ``SystemExit``."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with one_line_errors():
            if not config.hydra.launcher._target_.endswith(".BasicLauncher"):
                raise InputError(
                    f"hydra/launcher={config.hydra.runtime.choices['hydra/launcher']} works only with -m; without it "
                    f"the job would run here"
                )
            _expand_home(config.hydra.run)
            point = Composer(GlobalHydra.instance().config_loader()).command_point(config)
            _plan([point], [], str(config.hydra.run.dir), "hydra.run.dir", Machine(1, torch.get_num_threads()))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with one_line_errors():
            if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
                raise InputError(
                    f"hydra/sweeper={config.hydra.runtime.choices['hydra/sweeper']} is not supported, because all "
                    f"points are checked before the first runs; call rismp_torch.sweep from its own loop instead"
                )
            _expand_home(config.hydra.sweep)
            points, swept = Composer(GlobalHydra.instance().config_loader()).command_sweep(config)
            machine = _machine(config.hydra.launcher, len(points))
            _plan(points, swept, str(config.hydra.sweep.dir), "hydra.sweep.dir", machine)
