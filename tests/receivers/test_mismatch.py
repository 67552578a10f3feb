"""Faults that nobody names, where a fit could match any frame, and frames among paths that must not be lost."""

import numpy as np
import pytest

from benchmarks.mismatch import FAULTS, SHARES, judge
from rismp_torch import estimate
from tests.support import nmse_db, normal

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("share", SHARES)
def test_no_frame_is_worse_than_zero_and_hardly_any_is_far_too_sure_in_silence(share):
    true, predicted, is_warned = np.array([judge(fault, share, 1000 + n) for fault in FAULTS[1:] for n in range(4)]).T
    assert true.max() < 0.5
    # With exactly as many settings as elements and one user, too few combinations may be left to show the fault.
    optimism = (true - predicted)[is_warned == 0]
    assert np.sum(optimism > 6) <= (share == 1)


def test_clean_frames_are_hardly_ever_warned_of():
    assert np.mean([judge("none", SHARES[seed // 20], 1000 + seed)[2] for seed in range(60)]) < 0.02


def test_no_frame_is_lost_between_long_lines():
    """Chen, Liang, Cheng and Yu's link, where a new path used to be born on a strong one's sidelobe."""
    rng, index, frames = np.random.default_rng(0), np.arange(128)[:, None], 12

    def waves(count):
        return np.exp(1j * np.pi * np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (frames, 1, count))) * index)

    h_r = (waves(8) * normal(rng, frames, 1, 8)) @ waves(8).swapaxes(1, 2) / 8**0.5
    h_b, phases = waves(4) * normal(rng, frames, 1, 4), np.exp(2j * np.pi * rng.random((40, 128)))
    x = np.tile(np.fft.fft(np.eye(4)), 40)
    y = h_r @ (phases.repeat(4, 0).T * (h_b @ x)) + 0.1**0.5 * normal(rng, frames, 128, 160)
    found = estimate(y, x, phases, noise_var=0.1, ris_shape=(128,), bs_shape=(128,))
    assert nmse_db(found.cascade.flatten(2), (h_r[..., None] * h_b[:, None]).reshape(frames, 128, -1)).max() < -45
