"""Figures per iteration, gathered through the receivers' callback."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import take_frames
from rismp_torch.receivers import Progress
from rismp_torch.results.curves import Histories
from rismp_torch.results.statistics import PREDICTED
from rismp_torch.scenario.truth import Truth
from rismp_torch.sweeps.experiment import Experiment

_FOLLOWED = (*(f"{kind}_{name}" for kind in ("nmse", "predicted") for name in PREDICTED), "residual", "damping")
_SHOWN_EVERY = 10.0  # Seconds.


class Convergence:
    """Follows the trials of one batch. While that takes long, ``show`` is given their `histories` now and then."""

    def __init__(self, experiment: Experiment, show: Callable[[Histories], None] | None = None) -> None:
        self.experiment, self.show = experiment, show
        self._shown_at = time.monotonic()
        self._steps: list[tuple[list[int], list[str], Tensor]] = []

    def __call__(self, progress: Progress, truth: Truth) -> None:
        guess = self.experiment.contender.guess(progress.estimate())
        figures = self.experiment.score(guess, take_frames(truth, progress.frames)) | {"damping": progress.damping}
        followed = {name: values.double() for name, values in figures.items() if name in _FOLLOWED}
        trials = [truth.trials[frame] for frame in progress.frames]
        self._steps.append((trials, list(followed), torch.stack(list(followed.values())).flatten()))
        if self.show is not None and time.monotonic() > self._shown_at + _SHOWN_EVERY:
            self.show(self.histories())
            self._shown_at = time.monotonic()

    def histories(self, ended: Sequence[Mapping[str, Any]] = ()) -> Histories:
        """Return each figure of each trial, by iteration.

        The curves of trials that have ``ended`` end on their stored figures, which are chosen and calibrated.
        """
        histories: Histories = defaultdict(lambda: defaultdict(list))
        numbers = iter(torch.cat([values for *_, values in self._steps]).tolist() if self._steps else [])  # One read.
        for trials, names, _ in self._steps:
            for name, trial in itertools.product(names, trials):
                histories[name][trial].append(next(numbers))
        for (name, curves), row in itertools.product(histories.items(), ended):
            if row["index"] in curves and row.get(name) is not None:
                curves[row["index"]][-1] = row[name]
        return histories or {name: {0: curve} for name, curve in self.experiment.contender.curves.items()}
