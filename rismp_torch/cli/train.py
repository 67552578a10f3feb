"""``rismp-train``: train the parameters of each iteration of an unrolled receiver."""

import sys
from contextlib import closing
from typing import TYPE_CHECKING

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from tqdm import tqdm

from rismp_torch.cli.common import few_collections, one_line_errors, say, start
from rismp_torch.sweeps.compose import Point, plain

if TYPE_CHECKING:
    from rismp_torch.sweeps.training import Trainer


def _summary(figures: dict[str, float]) -> str:
    errors = ", ".join(
        f"{name.removesuffix('_db')} {value:.1f} dB" for name, value in figures.items() if name.endswith("_db")
    )
    return errors + f", {figures['diverged']:.0%} diverged" * bool(figures["diverged"])


def _train(trainer: "Trainer") -> None:
    from torch.utils.tensorboard import SummaryWriter  # It is slow to load.

    settings = trainer.settings
    curves = trainer.path.with_name(f"{trainer.path.stem}-tensorboard")
    interval = 0.2 if sys.stderr.isatty() else 30  # A log file gets a line now and then, and not a flood.
    shown = {"unit": "step", "leave": False, "mininterval": interval, "disable": not settings.log.progress}
    bar = tqdm(total=settings.steps, initial=min(trainer.step, settings.steps), **shown)  # type: ignore[call-overload]
    # Steps that an interrupted run logged after its last checkpoint are taken again.
    with bar, closing(SummaryWriter(curves, purge_step=trainer.step + bool(trainer.best))) as board:
        for report in trainer.run():
            for kind, figures in (("training", report.training), ("validation", report.validation or {})):
                for name, value in figures.items():
                    board.add_scalar(f"{kind}/{name}", value, report.step)
            if report.validation is not None:
                bar.set_postfix_str(_summary(report.validation), refresh=False)
                board.flush()
            bar.update(bool(report.training))
    print(f"Validation, best at step {trainer.best['step']} of {trainer.step}: {_summary(trainer.best)}")
    if trainer.step < settings.steps:
        print("Out of time; the same command goes on from here")
    print(f"Wrote {trainer.path}; run it with: rismp algorithm=unrolled algorithm.weights={trainer.path}")
    print(f"Curves: tensorboard --logdir {curves}")


@one_line_errors()
def _task(config: DictConfig) -> None:
    import torch

    from rismp_torch.numerics.devices import device_name
    from rismp_torch.sweeps.training import Trainer

    given = (override.partition("=")[0].lstrip("+") for override in HydraConfig.get().overrides.task)
    trainer = Trainer(Point(plain(config), frozenset(given)).asked())
    threads = torch.get_num_threads()
    say(f"training on {device_name(trainer.device)}" + f", from step {trainer.step}" * bool(trainer.step))
    torch.set_num_threads(trainer.settings.threads or threads)
    try:
        _train(trainer)
    finally:
        torch.set_num_threads(threads)


def main() -> None:
    """Run the command."""
    with few_collections(), one_line_errors():
        start("train", _task)
