"""The Hydra callback that plans a command's sweep before its first job."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.global_hydra import GlobalHydra
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from rismp_torch.cli.common import one_line_errors, say
from rismp_torch.errors import InputError
from rismp_torch.sweeps.compose import Composer, Point
from rismp_torch.sweeps.settings import Settings

if TYPE_CHECKING:
    from rismp_torch.sweeps.sweep import Sweep


@dataclass
class Command:
    """The sweep of the running command, and the key that names its folder."""

    sweep: "Sweep | None" = None
    folder_key: str = ""
    failure: Exception | None = None
    """An unexpected error of the planning, which Hydra has only warned of."""


COMMAND = Command()
"""A global, because Hydra builds the callback itself and the command cannot pass it an argument."""


def _expand_home(section: DictConfig) -> None:
    """Expand a leading ``~`` in the output folder, or Hydra would make a folder of that name."""
    if str(section.dir).startswith("~"):
        with read_write(section):
            section.dir = str(Path(section.dir).expanduser())


def _compose_each_job_once(loader: Any) -> None:
    """Hydra's check and its launcher would each compose every job, which can take longer than a small job."""
    compose = loader.load_sweep_config
    composed = dict[tuple[str, ...], DictConfig]()

    def remembered(master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        if (key := tuple(sweep_overrides)) not in composed:
            composed[key] = compose(master_config, sweep_overrides)
        return copy.deepcopy(composed[key])

    loader.load_sweep_config = remembered


def _plan(points: Sequence[Point], swept: Sequence[str], config: DictConfig, mode: str) -> None:
    folder = Path(config.hydra[mode].dir)
    # Refuse bad settings before torch loads. Sizes wait if the folder exists, since its stored ones may apply.
    for point in points:
        system = Settings.checked(point.asked()).system
        if system.antennas and system.elements and system.users and system.protocol == "blocks" and not folder.exists():
            system.sizes({})
    from rismp_torch.cli.plan import plan

    COMMAND.sweep = plan(points, swept, folder, config.hydra.launcher)
    COMMAND.folder_key = f"hydra.{mode}.dir"


@contextmanager
def _errors_kept() -> Iterator[None]:
    with one_line_errors():
        try:
            yield
        except Exception as error:
            COMMAND.failure = error
            raise


class Preflight(Callback):
    """Hydra turns a callback's exception into a warning, so errors leave as ``SystemExit``."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _errors_kept():
            unused = f"hydra/launcher={config.hydra.runtime.choices.get('hydra/launcher')} works only with -m"
            if config.hydra.launcher._target_.endswith(".SlurmLauncher"):
                raise InputError(f"{unused}; without it the job would run here, on the login node")
            if not config.hydra.launcher._target_.endswith(".BasicLauncher"):
                say(f"warning: {unused}; running in this process")
            _expand_home(config.hydra.run)
            point = Composer(GlobalHydra.instance().config_loader()).command_point(config)
            _plan([point], [], config, "run")

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _errors_kept():
            if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
                raise InputError(
                    f"hydra/sweeper={config.hydra.runtime.choices['hydra/sweeper']} is not supported, because all "
                    f"points are checked before the first runs; call rismp_torch.sweep from its own loop instead"
                )
            _expand_home(config.hydra.sweep)
            loader = GlobalHydra.instance().config_loader()
            if config.hydra.launcher._target_.endswith(".BasicLauncher"):
                _compose_each_job_once(loader)
            points, swept = Composer(loader).command_sweep(config)
            _plan(points, swept, config, "sweep")
            if COMMAND.sweep is not None and COMMAND.sweep.is_finished:
                for point in points:
                    COMMAND.sweep.run(point.values)
                raise SystemExit(0)  # All trials are stored, so skip the launcher, which is slower than the report.
