"""95% intervals for means over trials, whose errors have heavy tails and come in bursts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

_TAIL = 0.025
# Tuned on lognormal, Pareto and mixed errors, and on small systems' trials of seed 1000. CV is deviation / mean.
_TRIALS_PER_TAIL = 12000  # With fewer than 12000 CV⁴ trials, the tail is unknown and the interval doubtful.
_UNSEEN, _MOST_UNSEEN = 150, 16  # A trial not yet seen may exceed the mean by min(150 CV², 16 CV) times the mean.
_FEWEST_TRIALS = 8
_FEWEST_BURSTS = 20


@dataclass(frozen=True)
class Interval:
    """A ``mean`` with its limits. They are ``doubtful`` if the trials suggest larger values than any seen so far."""

    mean: float
    low: float
    high: float
    doubtful: bool = False


def relative_variance(values: np.ndarray) -> float:
    """Return the variance of at least two ``values`` over their squared mean; 0 if all are 0."""
    return float((values / values.mean()).var(ddof=1)) if values.any() else 0.0


def _spread(values: np.ndarray) -> float:
    """Return the half-width of Student's interval for the mean, over that mean."""
    return float(special.stdtrit(len(values) - 1, 1 - _TAIL)) * (relative_variance(values) / len(values)) ** 0.5


def symmetric(values: np.ndarray) -> Interval:
    """Return Student's interval for at least two ``values`` that are not negative."""
    mean, spread = float(values.mean()), _spread(values)
    return Interval(mean, max(mean * (1 - spread), 0.0), mean * (1 + spread))


def _with_one_more(values: np.ndarray, excess: float) -> float:
    """Return the mean's upper limit if one more trial lay ``excess`` above it: a gamma quantile, as Fay and Feuer's."""
    total = values.sum() + excess
    var = len(values) * values.var(ddof=int(len(values) > 1)) + excess**2
    if not var:
        return float(values.mean())
    return float(special.gammaincinv(total**2 / var, 1 - _TAIL) * var / total / len(values))


def skewed(values: np.ndarray, least_var: float = 0.0) -> Interval:
    """Return the interval for at least two positive ``values`` with a long upper tail, such as NMSEs.

    It is Student's, applied to the logarithm of the mean, with the upper limit raised for one more trial in the tail.
    That tail is taken to be at least as heavy as the `relative_variance` ``least_var`` suggests.
    """
    mean = float(values.mean())
    if mean == 0:
        return Interval(0.0, 0.0, 0.0)
    factor = math.exp(_spread(values))
    var = max(relative_variance(values), least_var)
    values = values / mean
    high = _with_one_more(values, max(values.max() - 1, min(_UNSEEN * var, _MOST_UNSEEN * var**0.5)))
    return Interval(
        mean, mean / factor, mean * max(factor, high), len(values) < max(_TRIALS_PER_TAIL * var**2, _FEWEST_TRIALS)
    )


def proportion(count: int, total: int) -> Interval:
    """Return Clopper and Pearson's interval for ``count`` of ``total`` independent events."""
    low = float(special.betaincinv(count, total - count + 1, _TAIL)) if count else 0.0
    high = float(special.betaincinv(count + 1, total - count, 1 - _TAIL)) if count < total else 1.0
    return Interval(count / total, low, high)


def bursty(errors: np.ndarray, bits: np.ndarray) -> Interval:
    """Return the interval for a bit error rate from each frame's ``errors`` and ``bits``.

    A frame that has not been seen may lose half its bits. The more frames have failed, the more their own sizes count.
    """
    independent = proportion(int(errors.sum()), int(bits.sum()))
    bursts = int(np.count_nonzero(errors))
    unseen = max(errors.max() - errors.mean(), bits.mean() / 2 / (1 + bursts) ** 2)
    low, high = independent.low, max(independent.high, _with_one_more(errors, unseen) / bits.mean())
    if len(errors) > 1:
        factor = math.exp(_spread(errors))
        low, high = min(low, independent.mean / factor), max(high, independent.mean * factor)
    few = bursts < _FEWEST_BURSTS or len(errors) < _FEWEST_BURSTS * relative_variance(errors)
    return Interval(independent.mean, low, min(high, 1.0), bool(bursts) and few)
