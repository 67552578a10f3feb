"""State evolution, against closed forms, random samples and the receiver that it predicts."""

import numpy as np
import pytest

import rismp_torch
from rismp_torch import InputError, state_evolution
from rismp_torch.priors import BernoulliGaussian, Constellation
from rismp_torch.scoring.evolution import denoiser_error

HALF = {"antennas": 250, "elements": 100, "users": 50, "slots": 100, "pilots": 50, "known_rows": 75}


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("precision", [0.5, 20.0])
def test_the_sparse_denoisers_error_is_that_of_bayes_rule_on_samples(real, precision):
    rng, density, axes = np.random.default_rng(0), 0.2, 1 if real else 2
    true = rng.normal(size=(400_000, axes)) * (rng.random((400_000, 1)) < density) / (density * axes) ** 0.5
    heard = true + rng.normal(size=true.shape) / (precision * axes) ** 0.5
    energy, wide, narrow = np.sum(heard**2, 1, keepdims=True), 1 / density + 1 / precision, 1 / precision
    log_odds = np.log(density / (1 - density)) + axes / 2 * (np.log(narrow / wide) + energy * (1 / narrow - 1 / wide))
    mean = heard / (density * wide) / (1 + np.exp(-log_odds))
    expected = np.sum((mean - true) ** 2, 1).mean()
    assert denoiser_error(BernoulliGaussian(density), real)(precision) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("precision", [0.3, 4.0])
def test_qpsks_error_is_the_closed_form_of_two_binary_channels(precision):
    noise = np.linspace(-8, 8, 4001)
    weights = np.exp(-(noise**2) / 2)
    expected = 1 - np.tanh(precision + precision**0.5 * noise) @ weights / weights.sum()
    assert denoiser_error(Constellation("qpsk"), False)(precision) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("snr_db", [15, 35])
def test_it_ends_where_bvamp_ends(snr_db):
    predicted = state_evolution(system=HALF, snr_db=snr_db)
    (row,) = rismp_torch.sweep(algorithm={"name": "bvamp", "tolerance": 0.0085}, system=HALF, snr_db=snr_db, trials=2)
    for name in ("nmse_x_db", "nmse_hb_db"):
        assert predicted[name][-1] == pytest.approx(row[name], abs=1.5)


def test_it_fails_where_a_row_of_hr_has_more_entries_than_there_are_users():
    assert state_evolution(channel={"name": "sparse", "density": 0.55})["nmse_hr_db"][-1] > -5


def test_a_sweep_has_its_last_value():
    (row,) = rismp_torch.sweep(algorithm="state_evolution", system=HALF, trials=1)
    assert row["nmse_hr_db"] == pytest.approx(state_evolution(system=HALF)["nmse_hr_db"][-1], abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"channel": "rayleigh"}, "independent entries"), ({"system": {"phase_blocks": 2}}, "one setting")],
)
def test_another_link_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        state_evolution(**keys)
