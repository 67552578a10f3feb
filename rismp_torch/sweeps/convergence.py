"""Figures per iteration, gathered through the receivers' callback."""

import itertools
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from rismp_torch.numerics.batches import take_frames
from rismp_torch.receivers import Progress
from rismp_torch.results.statistics import decibels
from rismp_torch.scenario.trials import Truth
from rismp_torch.sweeps.experiment import Experiment

_FOLLOWED = ("nmse_x", "nmse_hb", "nmse_hr", "nmse_cascade", "residual", "damping")


class Convergence:
    """Follows the trials of one batch."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._steps: list[tuple[list[int], list[str], Tensor]] = []

    def __call__(self, progress: Progress, truth: Truth) -> None:
        guess = self.experiment.contender.guess(progress.estimate())
        figures = self.experiment.score(guess, take_frames(truth, progress.frames))
        followed = {
            name: values.double()
            for name, values in (figures | {"damping": progress.damping}).items()
            if name in _FOLLOWED
        }
        self._steps.append((progress.frames, list(followed), torch.stack(list(followed.values())).flatten()))

    def curves(self) -> dict[str, list[float]]:
        """Return each figure's mean over the trials, by iteration. A finished trial keeps its last value."""
        histories: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        numbers = iter(torch.cat([values for *_, values in self._steps]).tolist() if self._steps else [])  # One read.
        for frames, names, _ in self._steps:
            for name, frame in itertools.product(names, frames):
                histories[name][frame].append(next(numbers))
        curves: dict[str, list[float]] = {}
        for name, by_frame in histories.items():
            length = max(map(len, by_frame.values()))
            mean = np.mean([np.pad(values, (0, length - len(values)), "edge") for values in by_frame.values()], 0)
            curves |= {f"{name}_db": list(map(decibels, mean))} if name.startswith("nmse") else {name: mean.tolist()}
        return curves
