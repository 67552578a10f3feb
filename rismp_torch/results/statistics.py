"""From trials to a point's figures, with 95% intervals."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.problem.solution import Status
from rismp_torch.results.intervals import Interval, bursty, proportion, relative_variance, skewed, symmetric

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
    *("fer", "fer_low", "fer_high", "frame_errors", "ber_doubtful"),
    *(f"nmse_{name}_db_doubtful" for name in ERRORS),
    *(f"{name}{end}" for name in ("bler", "coded_ber") for end in ("", "_low", "_high", "_doubtful")),
    *("block_errors", "blocks", "coded_bit_errors", "coded_bits"),
    "fitted",
    "solved",
)
SOLVED = 0.1
"""The NMSE of the cascade below which a trial counts as solved."""

Trials = Sequence[Mapping[str, float]]


def decibels(ratio: float) -> float:
    """Return ``ratio`` in dB, and −300 for an exact 0."""
    return 10 * math.log10(max(ratio, 1e-30))


def _values(trials: Trials, name: str) -> np.ndarray:
    return np.array([trial[name] for trial in trials if name in trial], dtype=float)


def _columns(name: str, interval: Interval, shown: Callable[[float], float] = float) -> dict[str, float]:
    limits = {name: shown(interval.mean), f"{name}_low": shown(interval.low), f"{name}_high": shown(interval.high)}
    return limits | ({f"{name}_doubtful": interval.doubtful} if f"{name}_doubtful" in FIGURES else {})


def summarise(trials: Trials) -> dict[str, Any]:
    """Return those of `FIGURES` that apply to ``trials``. Every trial counts, whatever its status."""
    figures: dict[str, Any] = {}
    nmse = {name: _values(trials, f"nmse_{name}") for name in ERRORS}
    # Hb fails rarely and badly, in setups where the errors of Hr and the cascade already scatter widely.
    shared = max((relative_variance(nmse[name]) for name in ("hr", "cascade") if len(nmse[name]) > 1), default=0.0)
    for name, values in nmse.items():
        if len(values) > 1:
            figures |= _columns(f"nmse_{name}_db", skewed(values, shared if name == "hb" else 0.0), decibels)
        elif len(values):
            figures[f"nmse_{name}_db"] = decibels(values[0])
    if len(nmse["cascade"]):
        figures["solved"] = float(np.mean(nmse["cascade"] < SOLVED))
    for name in PREDICTED:
        # Not a mean over some trials only, where older ones were stored without it.
        if 0 < len(values := _values(trials, f"predicted_{name}")) == len(trials):
            figures[f"predicted_{name}_db"] = decibels(values.mean())
    for name in RATES:
        if len(values := _values(trials, name)) > 1:
            figures |= _columns(name, symmetric(values))
        elif len(values):
            figures[name] = float(values[0])
    if len(bits := _values(trials, "bits")):
        errors = _values(trials, "bit_errors")
        failed = int(np.count_nonzero(errors))
        figures |= _columns("ber", bursty(errors, bits)) | _columns("fer", proportion(failed, len(errors)))
        figures |= {"bit_errors": int(errors.sum()), "bits": int(bits.sum()), "frame_errors": failed}
    for name, wrong, sent in (("bler", "block_errors", "blocks"), ("coded_ber", "coded_bit_errors", "coded_bits")):
        if len(totals := _values(trials, sent)):
            errors = _values(trials, wrong)
            # A frame's blocks share its channel and its estimate, so they fail together.
            figures |= _columns(name, bursty(errors, totals)) | {wrong: int(errors.sum()), sent: int(totals.sum())}
    if len(status := _values(trials, "status")):
        figures |= {
            name: float(_values(trials, name).mean()) for name in ("iterations", "start_iterations", "residual")
        }
        figures["joint_iterations"] = figures["iterations"] - figures["start_iterations"]
        figures |= {kind.name.lower(): int((status == kind).sum()) for kind in Status if kind != Status.CONVERGED}
    faults = Counter(name for trial in trials for name, value in trial.items() if name.startswith("fitted_") and value)
    if faults:
        figures["fitted"] = ", ".join(
            f"{name.removeprefix('fitted_')} {count}" for name, count in sorted(faults.items())
        )
    if len(seconds := _values(trials, "seconds")):
        figures["seconds_per_trial"] = float(seconds.mean())
    return figures


def check_panels(wanted: Sequence[str]) -> None:
    """Raise `InputError` unless each of ``wanted`` is a figure's column."""
    for name in wanted:
        if name not in FIGURES or name == "fitted":
            raise InputError(f"plot.y must list figures of results.csv, such as nmse_x_db or ber, not {name!r}")
