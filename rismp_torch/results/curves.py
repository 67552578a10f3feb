"""From the followed trials' figures by iteration to the curves that are shown."""

from collections.abc import Sequence

import numpy as np

from rismp_torch.results.statistics import RATES, decibels

Histories = dict[str, dict[int, list[float]]]
"""By figure, and then by trial, its value after each iteration."""


def _shown(name: str, values: Sequence[float]) -> tuple[str, list[float]]:
    return (
        (name, list(map(float, values))) if name in ("damping", *RATES) else (f"{name}_db", list(map(decibels, values)))
    )


def _table(by_trial: dict[int, list[float]]) -> np.ndarray:
    """Return (trials, iterations), in which a finished trial keeps its last value."""
    length = max(map(len, by_trial.values()))
    return np.array([np.pad(values, (0, length - len(values)), "edge") for values in by_trial.values()])


def mean_curves(histories: Histories) -> dict[str, list[float]]:
    """Return each figure's mean over the trials, in dB but for the damping and the rates."""
    return dict(_shown(name, _table(by_trial).mean(0)) for name, by_trial in histories.items())


def all_curves(histories: Histories) -> dict[str, list[float]]:
    """Return, by TensorBoard's tag, the means, the best and the worst trial, and each trial's own curves."""
    curves = {f"convergence/{name}": values for name, values in mean_curves(histories).items()}
    for name, by_trial in histories.items():
        if len(by_trial) > 1:
            for end, values in (("best", _table(by_trial).min(0)), ("worst", _table(by_trial).max(0))):
                tag, curve = _shown(name, values)
                curves |= {} if name == "damping" else {f"spread/{tag}_{end}": curve}
        for trial, history in by_trial.items():
            tag, curve = _shown(name, history)
            curves[f"trial_{trial}/{tag}"] = curve
    return curves
