"""What is known of the hops beforehand."""

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError, Statistics, Status
from tests.support import nmse_db, normal

CORRELATED = {"name": "rayleigh", "antenna_correlation": 0.9, "element_correlation": 0.9}
SYSTEM = {"antennas": 6, "elements": 16, "users": 3, "known_rows": 0, "block_pilots": 3, "pilot_kind": "orthogonal"}


def frame(h_r, settings, rng, noise_var=0.05, scale=1.0):
    """Return estimate's arguments and the cascade, for new users on ``h_r`` and with a direct path."""
    (antennas, elements), x = h_r.shape, np.tile(np.fft.fft(np.eye(3)), settings)
    h_b, phases = normal(rng, elements, 3), np.exp(2j * np.pi * rng.random((settings, elements)))
    y = h_r @ (phases.repeat(3, 0).T * (h_b @ x)) + 10 * normal(rng, antennas, 3) @ x
    y = y + noise_var**0.5 * normal(rng, *y.shape)
    given = {"y": y * scale, "pilots": x, "phases": phases, "noise_var": noise_var * scale**2, "direct_path": True}
    return given, h_r[..., None] * h_b * scale


def errors(given, cascade, statistics):
    found = rismp_torch.estimate(**given, statistics=statistics)
    return (
        nmse_db(found.cascade.flatten(1), cascade.reshape(len(cascade), -1)),
        10 * found.predicted_nmse("cascade").log10().item(),
        found,
    )


@pytest.mark.parametrize(
    ("sizes", "settings", "trials", "gain", "loss"),
    [
        ({"antennas": 8, "elements": 32, "users": 8, "block_pilots": 8}, [6, 64], 8, 1, 0.2),
        ({}, [4, 32], 32, 0.5, 0.3),  # a small link, where they gain less and lose more
    ],
)
@pytest.mark.slow
def test_the_channels_own_covariances_gain_in_a_short_schedule_and_cost_little_in_a_long_one(
    sizes, settings, trials, gain, loss
):
    swept, system = {"system.phase_blocks": settings, "statistics": [False, True]}, SYSTEM | sizes
    rows = rismp_torch.sweep(
        swept, channel=CORRELATED, system=system, snr_db=30, trials=trials, log={"curve_trials": 0}
    )
    short, short_told, long, long_told = (row["nmse_cascade_db"] for row in rows)
    assert short_told < short - gain
    assert long_told < long + loss
    assert all(abs(row["nmse_cascade_db"] - row["predicted_cascade_db"]) < 2.5 for row in rows)


def test_hr_carried_over_serves_new_users_at_any_scale_as_if_it_were_known():
    rng = np.random.default_rng(0)
    h_r = normal(rng, 6, 16)
    carried = rismp_torch.estimate(**frame(h_r, 48, rng, scale=1e-6)[0]).as_statistics()
    given, cascade = frame(h_r, 5, rng, scale=1e-6)
    (true, predicted, _), (plain, _, _) = errors(given, cascade, carried), errors(given, cascade, None)
    assert true < min(errors(given, cascade, Statistics(h_r, 0))[0] + 2, plain - 12)
    assert abs(true - predicted) < 3


def test_each_form_of_a_covariance_means_the_same():
    rng = np.random.default_rng(1)
    mean = normal(rng, 6, 16)
    given, cascade = frame(mean + 0.1 * normal(rng, 6, 16), 6, rng)
    forms = (0.01, (0.01 * np.eye(6), np.eye(16)), 0.01 * torch.eye(96))
    found = [
        errors(given, cascade, Statistics(mean, each, h_b_cov=cov))[0]
        for each, cov in zip(forms, (1, np.eye(16), np.eye(16)[None].repeat(3, 0)), strict=True)
    ]
    assert max(found) < min(found) + 0.2 < -10


def test_with_one_setting_a_roughly_known_hr_is_at_least_as_good_as_ridge_regression():
    rng = np.random.default_rng(2)
    mean, h_b, x = normal(rng, 8, 24, 12), normal(rng, 8, 12, 3), np.fft.fft(np.eye(3))
    h_r = mean + 0.2 * normal(rng, *mean.shape)
    y = h_r @ h_b @ x + 0.05 * normal(rng, 8, 24, 3)
    found = rismp_torch.estimate(y, x, np.ones(12), noise_var=0.0025, statistics=Statistics(mean, 0.04))
    ridge = np.linalg.solve(mean.conj().mT @ mean + 12 * 0.04 * np.eye(12), mean.conj().mT @ y @ np.linalg.inv(x))
    assert nmse_db(found.h_b, h_b).mean() < nmse_db(ridge, h_b).mean() + 0.2
    assert abs(nmse_db(found.h_b, h_b).mean() - 10 * found.predicted_nmse("h_b").log10().mean()) < 2


@pytest.mark.parametrize("settings", [1, 8, 32])
@pytest.mark.parametrize("wrong", ["mean", "subspace"])
def test_statistics_that_the_frame_contradicts_show(wrong, settings):
    rng = np.random.default_rng(3)
    given, cascade = frame(normal(rng, 24, 8), settings, rng)
    subspace = normal(rng, 8, 2) @ normal(rng, 2, 8)
    known = (
        Statistics(normal(rng, 24, 8), 1e-3)
        if wrong == "mean"
        else Statistics(h_r_cov=(1, np.ones((8, 8))), h_b_cov=subspace @ subspace.conj().T)
    )
    if settings == 1 and wrong == "subspace":
        assert rismp_torch.estimate(**given, statistics=known).h_r is None
        return
    true, predicted, found = errors(given, cascade, known)
    assert found.status == Status.POOR_FIT or true < predicted + 4


def test_samples_give_their_statistics_and_few_rule_nothing_out():
    rng, root = np.random.default_rng(4), normal(np.random.default_rng(5), 4, 4)
    h_r, h_b = 2 + normal(rng, 4000, 3, 4) @ root.T, root @ normal(rng, 4000, 4, 2)
    found = Statistics.from_samples(h_r, h_b)
    assert (found.h_b_mean, found.h_d_cov) == (None, None)
    assert nmse_db(found.h_r_mean, np.full((3, 4), 2)) < -25
    assert nmse_db(np.kron(*found.h_r_cov), np.kron(np.eye(3), root @ root.conj().T)) < -25
    assert nmse_db(found.h_b_cov[1], root @ root.conj().T) < -22
    assert torch.linalg.eigvalsh(Statistics.from_samples(h_b=h_b[:3]).h_b_cov).min() > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statistics": Statistics(h_r_mean=np.ones((16, 6)))}, r"h_r_mean must be \(6, 16\)"),
        ({"statistics": Statistics(h_r_cov=np.eye(16))}, r"h_r_cov must be \(96, 96\), a pair"),
        ({"statistics": Statistics(h_b_cov=np.ones((2, 16, 16)))}, r"h_b_cov must be \(3, 16, 16\)"),
        ({"statistics": Statistics(h_b_cov=np.triu(np.ones((16, 16))))}, "h_b_cov is not Hermitian"),
        ({"statistics": Statistics(h_d_cov=1e-20 * (np.eye(6) - 0.5))}, "h_d_cov is not positive semidefinite"),
        ({"statistics": Statistics(h_r_cov=-1)}, "h_r_cov is not positive semidefinite"),
        ({"statistics": Statistics(h_b_mean=np.full((16, 3), np.nan))}, "h_b_mean has non-finite"),
        ({"statistics": Statistics(h_d_cov=1), "direct_path": False}, "h_d_cov is given without direct_path"),
        ({"statistics": Statistics(h_b_cov=1), "algorithm": "ls"}, "LeastSquares takes no statistics"),
        ({"statistics": {"h_b_cov": 1}}, "must be a Statistics"),
    ],
)
def test_bad_statistics_are_named(change, message):
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match=message):
        rismp_torch.estimate(**frame(normal(rng, 6, 16), 4, rng)[0] | change)


def test_the_command_reads_them_from_the_frames_file_or_their_own(cli):
    rng = np.random.default_rng(6)
    h_r = normal(rng, 6, 16)
    given, cascade = frame(h_r, 5, rng)
    np.savez("all.npz", **given, G=h_r, h_r_antenna_cov=1e-4 * np.eye(6))
    np.savez("frame.npz", **given)
    np.savez("known.npz", h_r_mean=h_r, h_r_cov=1e-4)
    for keys in (["input=all.npz", "variables.h_r_mean=G"], ["input=frame.npz", "statistics=known.npz"]):
        assert "did not use" not in cli("rismp-estimate", *keys, "output=out.npz").out
        assert nmse_db(np.load("out.npz")["own_cascade"].reshape(6, -1), cascade.reshape(6, -1)) < -15
    cli("rismp-estimate", "input=frame.npz", "statistics=frame.npz", "output=out.npz").refused("has none of h_r_mean")
