"""Designed training, judged by the LMMSE error in NumPy."""

import numpy as np
import pytest

import rismp_torch
from rismp_torch import InputError, Statistics, design_training

PLACES = np.stack(np.meshgrid(np.arange(5), np.arange(5), indexing="ij"), -1).reshape(-1, 2)
CORRELATION = np.sinc(2 * 0.125 * np.linalg.norm(PLACES[:, None] - PLACES, axis=2))
KNOWN = Statistics(h_r_cov=(np.eye(4), CORRELATION), h_b_cov=CORRELATION)


def lmmse_db(phases, noise_var):
    covariance, phases = CORRELATION**2, np.asarray(phases)
    heard = phases @ covariance
    explained = heard.conj().T @ np.linalg.solve(heard @ phases.conj().T + noise_var * np.eye(len(phases)), heard)
    return 10 * np.log10(np.trace(covariance - explained).real / 25)


@pytest.mark.parametrize("bits", [None, 2, 1])
def test_a_design_beats_random_settings_and_keeps_to_its_bits(bits):
    rng = np.random.default_rng(0)
    random = np.mean([lmmse_db(np.exp(2j * np.pi * rng.random((8, 25))), 2.5) for _ in range(20)])
    phases = design_training(KNOWN, settings=8, users=2, noise_var=5.0, bits=bits).numpy()
    assert lmmse_db(phases, 2.5) < random - 3
    np.testing.assert_allclose(abs(phases) if bits is None else phases**2**bits, 1, atol=1e-9)


def test_the_simulator_draws_a_dense_surfaces_correlation():
    system = {"ris_shape": (5, 5), "antennas": 1, "users": 40, "phase_blocks": 2, "block_pilots": 1}
    h_b = rismp_torch.simulate(channel={"name": "rayleigh", "spacing": 0.125}, system=system, trials=60).h_b.numpy()
    measured = np.einsum("bnm,bjm->nj", h_b, h_b.conj()) / (60 * 40)
    np.testing.assert_allclose(measured, CORRELATION, atol=0.1)


def test_a_sweep_gains_from_designed_settings():
    system = {"ris_shape": (5, 5), "antennas": 4, "users": 2, "phase_blocks": 8, "block_pilots": 2}
    keys = {"channel": {"name": "rayleigh", "spacing": 0.125}, "statistics": True, "algorithm": "cascade_lmmse"}
    keys |= {"system": system | {"pilot_kind": "orthogonal"}, "snr_db": 10, "trials": 16}
    random, designed = rismp_torch.sweep({"system.phase_schedule": ["random", "designed"]}, **keys)
    assert designed["nmse_cascade_db"] < random["nmse_cascade_db"] - 3


@pytest.mark.parametrize(
    ("statistics", "words"),
    [
        (Statistics(), "surface's size"),
        (Statistics(h_r_cov=(np.eye(4), CORRELATION), h_b_cov=np.eye(9)), "h_b_cov"),
        (Statistics(h_b_mean=np.ones((25, 3))), "h_b_mean"),
    ],
)
def test_statistics_that_do_not_suit_are_refused(statistics, words):
    with pytest.raises(InputError, match=words):
        design_training(statistics, settings=8, users=2, noise_var=1.0)
