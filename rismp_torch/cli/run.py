"""``rismp``: one Monte Carlo point, or a sweep of them."""

import sys
from contextlib import chdir

from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf

from rismp_torch.cli.common import few_collections, one_line_errors, start
from rismp_torch.cli.preflight import COMMAND, Command
from rismp_torch.errors import InputError
from rismp_torch.sweeps.compose import plain


def _gpu_count() -> int:
    import torch

    return max(torch.cuda.device_count(), 1)


def _is_complete(command: Command) -> bool:
    if command.sweep is None:
        return True
    from rismp_torch.cli.plan import finish

    return finish(command.sweep, command.folder_key)


def main() -> None:
    """Run the command. It ends with a report even if a job fails or the user interrupts it."""
    command = COMMAND  # A local, so that the launchers pickle it with the task.
    command.sweep = command.failure = None

    def task(config: DictConfig) -> None:
        if command.sweep is None:
            if command.failure is not None:
                raise command.failure
            raise InputError("a main config of your own must begin with defaults: [config, _self_]")
        with chdir(get_original_cwd()):
            command.sweep.run(plain(config))

    OmegaConf.register_new_resolver("gpu_count", _gpu_count, replace=True)
    with few_collections(), one_line_errors():
        try:
            start("config", task)
        finally:
            complete = _is_complete(command)
    if not complete:
        sys.exit(1)
