"""Frames with a fault that nobody names, at about one setting an element: ``python -m benchmarks.mismatch [SEEDS]``."""

import itertools
import sys
import warnings
from typing import Any

import numpy as np

import rismp_torch

FAULTS = ("none", "reflected interference", "coupling", "phase jumps", "wrong states", "bursts")
SHARES = (0.75, 1, 1.25)
"""Settings for each element."""

_SHAPES = {"ris_shape": (6, 6), "bs_shape": (8,)}


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def _waves(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return np.exp(1j * rng.uniform(-2.2, 2.2, (3, len(shape))) @ np.indices(shape).reshape(len(shape), -1))


def draw(fault: str, share: float, seed: int) -> tuple[dict[str, Any], np.ndarray]:
    """Return `estimate`'s arguments and the true cascade. The seed also picks the users, and what is told."""
    rng, users, (ris, bs) = np.random.default_rng(seed), 1 + seed % 2, _SHAPES.values()
    h_r = _waves(rng, bs).T * _normal(rng, 3) @ _waves(rng, ris) / 3**0.5
    h_b = np.stack([_normal(rng, 3) @ _waves(rng, ris) for _ in range(users)], 1) / 3**0.5
    settings, elements = int(share * len(h_b)), len(h_b)
    phases, x = np.exp(2j * np.pi * rng.random((settings, elements))), np.fft.fft(np.eye(users))
    theta, arriving = phases[..., None] * np.eye(elements), np.broadcast_to(h_b @ x, (settings, elements, users))
    if fault == "reflected interference":
        arriving = arriving + 0.3 * _normal(rng, *arriving.shape)
    elif fault == "coupling":
        places = np.indices(ris).reshape(2, -1).T
        apart = np.pi / 2 * np.linalg.norm(places[:, None] - places, axis=-1)
        theta = np.linalg.inv(np.linalg.inv(theta) - 0.12 * np.exp(-1j * apart) / np.where(apart, apart, np.inf))
    elif fault == "wrong states":
        theta = theta * (0.8 + 0.2 * np.sin(np.angle(phases)))[..., None] / 0.8
    has_direct_path = fault == "phase jumps" or seed % 5 == 0
    y = h_r @ theta @ arriving + 10 * has_direct_path * _normal(rng, len(h_r), users) @ x
    if fault == "phase jumps":
        jumps = 0.1 * rng.standard_normal((settings, 1, 1))
        y = y * np.exp(1j * (jumps - jumps.mean()))  # The channel is defined at the mean phase, which y cannot show.
    elif fault == "bursts":
        y[rng.choice(settings, 2)] += 10 * _normal(rng, 2, *y.shape[1:])
    y = np.concatenate(y + 0.2 * _normal(rng, *y.shape), 1)
    given = {"y": y, "pilots": np.tile(x, settings), "phases": phases, "direct_path": has_direct_path}
    return given | {"noise_var": (None, 0.04)[seed // 2 % 2]} | (_SHAPES if seed % 3 else {}), h_r[..., None] * h_b


def judge(fault: str, share: float, seed: int, **changes: Any) -> tuple[float, float, bool]:
    """Return the true and the predicted NMSE in dB, and whether the frame was said not to fit."""
    given, truth = draw(fault, share, seed)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = rismp_torch.estimate(**given | changes)
    error = np.sum(abs(found.cascade.numpy() - truth) ** 2) / np.sum(abs(truth) ** 2)
    is_warned = any("do not fit" in str(warning.message) for warning in said)
    return 10 * np.log10(error), 10 * np.log10(found.predicted_nmse("cascade").item()), is_warned


def main() -> None:
    """Print, for each fault and share, the worst frame, and how many were too sure in silence or warned of."""
    for fault, share in itertools.product(FAULTS, SHARES):
        true, predicted, warned = np.array([judge(fault, share, seed) for seed in range(int((*sys.argv, 24)[1]))]).T
        silent = np.flatnonzero((true > predicted + 6) & (warned == 0)).tolist()
        print(
            f"{fault}, {share}: median {np.median(true):.1f} dB, worst {true.max():.1f} (seed {true.argmax()}); "
            f"{warned.sum():.0f} of {len(true)} warned of; too sure in silence: {silent}",
            flush=True,
        )


if __name__ == "__main__":
    main()
