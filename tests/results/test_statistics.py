"""Means and intervals."""

import numpy as np
import pytest
from scipy import stats

from rismp_torch.results.statistics import summarise


def test_a_failed_trial_counts_in_the_mean_of_the_ratios():
    common = {"seconds": 1, "iterations": 1, "start_iterations": 0, "residual": 1}
    found = summarise([common | {"nmse_x": 0.001, "status": 0}, common | {"nmse_x": 1.999, "status": 2}])
    assert (found["nmse_x_db"], found["diverged"]) == pytest.approx((0, 1))


def test_intervals_cover_the_mean_95_times_in_100():
    runs = np.random.default_rng(0).gamma(8, 1 / 8, (600, 16))
    found = [summarise([{"nmse_x": value, "seconds": 0} for value in run]) for run in runs]
    assert np.mean([each["nmse_x_db_low"] < 0 < each["nmse_x_db_high"] for each in found]) == pytest.approx(
        0.95, abs=0.025
    )


@pytest.mark.parametrize("errors", [0, 3])
def test_the_ber_interval_is_at_least_clopper_pearsons(errors):
    found = summarise([{"bit_errors": errors, "bits": 1000, "seconds": 0}] * 4)
    assert (found["ber_low"], found["ber_high"]) == pytest.approx(
        tuple(stats.binomtest(4 * errors, 4000).proportion_ci())
    )
    assert summarise([{"bit_errors": each, "bits": 1000, "seconds": 0} for each in (0, 0, 0, 400)])["ber_high"] > 0.3
