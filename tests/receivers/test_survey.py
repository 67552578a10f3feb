"""On links that none of our channels draws: seldom behind ridge regression, and seldom worse than predicted."""

import numpy as np
import pytest

from benchmarks.survey import draw, judge


@pytest.mark.parametrize(
    ("count", "changes"), [(40, {"algorithm": "scheduled_em"}), (12, {})], ids=["gaussian", "auto"]
)
@pytest.mark.slow
def test_random_links(count, changes):
    true, predicted, ridge = np.array([judge(draw("schedule", seed, 2), **changes) for seed in range(count)]).T
    assert np.sum(true > ridge + 1.5) <= 1
    assert np.sum(true > predicted + 6) <= 1
    assert np.mean(ridge - true) > 1.5
    assert abs(np.median(true - predicted)) < 1.5
