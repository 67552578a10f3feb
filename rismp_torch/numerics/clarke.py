"""Clarke's fading as a Karhunen–Loève expansion: a few functions of time with independent CN(0, 1) weights."""

import functools

import numpy as np
import scipy.special

MOST_CYCLES = 16
"""The most cycles of the largest Doppler shift in one frame. The `_ANCHORS` sample times resolve no more."""

_ANCHORS = 64
_LEFT_OUT = 1e-6  # The share of the power below which a function is dropped.


def correlation(doppler: float, lags: np.ndarray) -> np.ndarray:
    """Return J0(2π ``doppler`` ``lags``)."""
    return scipy.special.j0(2 * np.pi * doppler * lags)


@functools.lru_cache(64)
def _weights(doppler: float, slots: int) -> tuple[np.ndarray, np.ndarray]:
    anchors = np.linspace(0, slots - 1, _ANCHORS)
    powers, functions = (part[..., ::-1] for part in np.linalg.eigh(correlation(doppler, anchors[:, None] - anchors)))
    kept = powers > _LEFT_OUT * _ANCHORS
    # An eigenvector's sign is arbitrary, and a stored estimate must mean the same on another machine.
    return anchors, functions[:, kept] * np.sign(functions[-1, kept]) / np.sqrt(powers[kept])


def basis(doppler: np.ndarray, slots: int, times: np.ndarray, count: int | None = None) -> np.ndarray:
    """Return the Karhunen–Loève functions (..., times, Q) of a frame of ``slots``, for each ``doppler`` (...).

    Outside the frame they continue as its best linear prediction, and their squares sum to less than 1. Those that
    a slow user does not need are zero; ``count`` pads them to that Q.
    """
    found = {}
    for shift in np.unique(doppler).tolist():
        anchors, weights = _weights(shift, slots)
        found[shift] = correlation(shift, times[:, None] - anchors) @ weights
    count = count or max(functions.shape[1] for functions in found.values())
    padded = {shift: np.pad(functions, ((0, 0), (0, count)))[:, :count] for shift, functions in found.items()}
    return np.stack([padded[shift] for shift in doppler.flatten().tolist()]).reshape(*doppler.shape, len(times), count)
