"""Means and intervals."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from rismp_torch.results.intervals import bursty, skewed
from rismp_torch.results.statistics import summarise
from rismp_torch.sweeps.settings import Stop
from rismp_torch.sweeps.stopping import StopRule


def test_a_failed_trial_counts_in_the_mean_of_the_ratios():
    common = {"seconds": 1, "iterations": 1, "start_iterations": 0, "residual": 1}
    found = summarise([common | {"nmse_x": 0.001, "status": 0}, common | {"nmse_x": 1.999, "status": 2}])
    assert (found["nmse_x_db"], found["diverged"]) == pytest.approx((0, 1))


def coverage(draw, mean, trials):
    """Return the share of the intervals that are unmarked and miss, and the share that is marked."""
    found = [skewed(draw(trials)) for _ in range(300)]
    missed = [not (each.doubtful or each.low < mean < each.high) for each in found]
    return np.mean(missed), np.mean([each.doubtful for each in found])


@pytest.mark.parametrize("trials", [8, 32, 500])
def test_nmse_intervals_cover_or_are_marked(trials):
    rng = np.random.default_rng(0)
    missed, marked = coverage(lambda count: rng.gamma(400, 1 / 400, count), 1, trials)
    assert marked == 0
    assert 0.005 < missed < 0.07
    for sigma in (0.3, 1, 2):
        missed, marked = coverage(partial(rng.lognormal, 0, sigma), np.exp(sigma**2 / 2), trials)
        assert missed <= 0.1 * (1 - marked) + 0.01


@pytest.mark.parametrize(("share", "trials"), [(0.002, 100), (0.05, 100), (0.3, 30), (0.05, 1000)])
def test_ber_intervals_cover_errors_that_come_in_bursts(share, trials):
    rng, bits = np.random.default_rng(0), np.full(trials, 1000)
    found = [bursty((rng.random(trials) < share) * rng.geometric(1 / 60, trials), bits) for _ in range(400)]
    covered = np.array([each.low <= share * 0.06 <= each.high for each in found])
    trusted = [not each.doubtful for each in found]
    assert covered[trusted].sum() >= 0.92 * sum(trusted)
    assert covered.mean() > 0.8


def test_the_ber_interval_is_at_least_clopper_pearsons_and_frames_are_counted():
    found = summarise([{"bit_errors": 3, "bits": 1000}] * 400 + [{"bit_errors": 0, "bits": 1000}])
    assert (found["ber_low"], found["ber_high"]) == pytest.approx(tuple(stats.binomtest(1200, 401000).proportion_ci()))
    assert (found["fer_low"], found["fer_high"]) == pytest.approx(tuple(stats.binomtest(400, 401).proportion_ci()))
    assert found["frame_errors"] == 400


def test_stopping_on_bit_errors_hardly_biases_the_rate():
    rng, rates = np.random.default_rng(0), []
    for _ in range(60):
        errors = (rng.random(1500) < 0.2) * rng.geometric(1 / 60, 1500)
        count = StopRule(Stop(bit_errors=100), 1500).needed(
            {index: {"bit_errors": each, "bits": 1000} for index, each in enumerate(errors)}
        )
        rates.append(errors[:count].mean())
    assert np.mean(rates) == pytest.approx(12, rel=0.05)


def test_a_steady_hb_is_marked_while_the_other_hop_scatters():
    rng, common = np.random.default_rng(0), {"seconds": 1, "iterations": 1, "start_iterations": 0, "residual": 1}

    def marked(sigma):
        errors = rng.lognormal(0, [0.03, 0.03, sigma], (32, 3))
        found = summarise([common | {"nmse_x": x, "nmse_hb": hb, "nmse_hr": hr, "status": 0} for x, hb, hr in errors])
        return [found[f"nmse_{name}_db_doubtful"] for name in ("x", "hb", "hr")]

    assert marked(0.03) == [False, False, False]
    assert marked(1) == [False, True, True]
