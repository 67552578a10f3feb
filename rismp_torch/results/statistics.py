"""From trials to a point's figures, with 95% intervals."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from rismp_torch.problem import Status

ERRORS = ("x", "hb", "hr", "cascade", "eff", "hd")
PREDICTED = ("x", "hb", "hr", "cascade")
RATES = ("rate", "rate_net", "rate_true", "rate_random")
FIGURES = (
    *(f"nmse_{name}_db{end}" for name in ERRORS for end in ("", "_low", "_high")),
    *("ber", "ber_low", "ber_high", "bit_errors", "bits"),
    *(f"predicted_{name}_db" for name in PREDICTED),
    *("iterations", "start_iterations", "joint_iterations", "diverged", "poor_fit", "out_of_iterations"),
    *("residual", "seconds_per_trial"),
    *(f"{name}{end}" for name in RATES for end in ("", "_low", "_high")),
)
_TAIL = 0.025

Trials = Sequence[Mapping[str, float]]


def decibels(ratio: float) -> float:
    """Return ``ratio`` in dB, and −300 for an exact 0."""
    return 10 * math.log10(max(ratio, 1e-30))


def _values(trials: Trials, name: str) -> np.ndarray:
    return np.array([trial[name] for trial in trials if name in trial], dtype=float)


def _spread(values: np.ndarray) -> float:
    """Return the half-width of Student's interval for the mean of at least two ``values``, over that mean.

    It is applied to the logarithm of the mean, which keeps both ends positive.
    """
    if values.mean() == 0:
        return 0.0
    return float(
        special.stdtrit(len(values) - 1, 1 - _TAIL) * (values / values.mean()).std(ddof=1) / len(values) ** 0.5
    )


def _ber(errors: np.ndarray, bits: np.ndarray) -> dict[str, float]:
    """Take the wider of Clopper–Pearson's interval over bits and Student's over trials, in which errors cluster."""
    wrong, total = int(errors.sum()), int(bits.sum())
    ber = wrong / total
    low = float(special.betaincinv(wrong, total - wrong + 1, _TAIL)) if wrong else 0.0
    high = float(special.betaincinv(wrong + 1, total - wrong, 1 - _TAIL)) if wrong < total else 1.0
    if len(errors) > 1:
        factor = math.exp(_spread(errors))
        low, high = min(low, ber / factor), min(max(high, ber * factor), 1.0)
    return {"ber": ber, "ber_low": low, "ber_high": high, "bit_errors": wrong, "bits": total}


def summarise(trials: Trials) -> dict[str, float]:
    """Return those of `FIGURES` that apply to ``trials``. Every trial counts, whatever its status."""
    figures: dict[str, float] = {}
    for name in ERRORS:
        if len(values := _values(trials, f"nmse_{name}")):
            figures[f"nmse_{name}_db"] = mean = decibels(values.mean())
        if len(values) > 1:
            half_width = 10 / math.log(10) * _spread(values)
            figures |= {f"nmse_{name}_db_low": mean - half_width, f"nmse_{name}_db_high": mean + half_width}
    for name in PREDICTED:
        # Not a mean over some trials only, where older ones were stored without it.
        if 0 < len(values := _values(trials, f"predicted_{name}")) == len(trials):
            figures[f"predicted_{name}_db"] = decibels(values.mean())
    for name in RATES:
        if len(values := _values(trials, name)):
            figures[name] = mean = float(values.mean())
        if len(values) > 1:
            half_width = mean * _spread(values)
            figures |= {f"{name}_low": max(mean - half_width, 0.0), f"{name}_high": mean + half_width}
    if len(bits := _values(trials, "bits")):
        figures |= _ber(_values(trials, "bit_errors"), bits)
    if len(status := _values(trials, "status")):
        figures |= {
            name: float(_values(trials, name).mean()) for name in ("iterations", "start_iterations", "residual")
        }
        figures["joint_iterations"] = figures["iterations"] - figures["start_iterations"]
        figures |= {each.name.lower(): int((status == each).sum()) for each in Status if each != Status.CONVERGED}
    if len(seconds := _values(trials, "seconds")):
        figures["seconds_per_trial"] = float(seconds.mean())
    return figures
