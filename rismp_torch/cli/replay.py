"""``rismp-replay``: one stored trial again, with its own convergence in TensorBoard."""

from pathlib import Path

from omegaconf import DictConfig

from rismp_torch.cli.common import one_line_errors, start
from rismp_torch.errors import InputError
from rismp_torch.results.board import how_to_open, write_convergence
from rismp_torch.results.store import JobStore
from rismp_torch.results.trials import title, trial_figures
from rismp_torch.scenario.validation import Group, Whole
from rismp_torch.sweeps.compose import plain
from rismp_torch.sweeps.replay import replay_trial


class ReplaySettings(Group):
    """Everything that ``rismp-replay`` takes."""

    input: str | None = None
    trial: Whole | None = None
    device: str = "auto"


@one_line_errors()
def _task(config: DictConfig) -> None:
    settings = ReplaySettings.checked(plain(config))
    if settings.input is None or settings.trial is None:
        raise InputError("input and trial are needed; use rismp-replay input=SWEEP/jobs/NAME trial=7")
    folder = Path(settings.input).expanduser().absolute()
    found = replay_trial(folder, settings.trial, settings.device)
    stored = trial_figures(JobStore(folder).trials().get(settings.trial, {}))
    print(f"Trial {settings.trial} of {title(found.job)}\n{'':22}{'now':>10}{'stored':>10}")
    for name, value in trial_figures(found.experiment.figures(found.guess, found.truth)[0]).items():
        if value is not None:
            print(f"{name:22}{value:10.4g}{'' if stored[name] is None else format(stored[name], '.4g'):>10}")
    if found.histories:
        board = folder.parents[1] / "tensorboard"
        write_convergence(board, found.job, found.histories, f"replay/{settings.trial}")
        print(how_to_open(board))


def main() -> None:
    """Run the command."""
    with one_line_errors():
        start("replay", _task)
