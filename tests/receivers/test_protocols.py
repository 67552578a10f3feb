"""Any settings and any symbols in each slot, and all that may be known of the hops, together."""

import warnings

import numpy as np
import pytest

import rismp_torch
from rismp_torch import InputError, Statistics
from tests.support import normal


def dft(size):
    return np.fft.fft(np.eye(size))


def three_phase(antennas, elements, users):
    groups = np.arange(elements) // antennas == np.arange(-(-elements // antennas))[:, None]
    phases = np.r_[np.zeros((users, elements)), dft(elements), np.tile(groups, (users - 1, 1))]
    return phases, np.c_[dft(users), np.repeat(np.eye(users), [elements] + [len(groups)] * (users - 1), 1)]


def two_phase(antennas, elements, users):
    full = 2 * -(-elements // antennas)
    rows = np.exp(2j * np.pi * np.random.default_rng(0).random(elements)) * dft(elements)
    phases = np.r_[np.repeat(-rows[:1], users, 0), np.repeat(rows[:full], users, 0), rows[full:]]
    return phases, np.c_[np.tile(dft(users), full + 1), np.ones((users, elements - full))]


def every_slot(antennas, elements, users, share=0.6):
    rng, slots = np.random.default_rng(0), int(share * elements * users)
    return np.exp(2j * np.pi * rng.random((slots, elements))), 1j ** rng.integers(4, size=(users, slots))


def received(rng, h_r, h_b, phases, x, noise_var, h_d=None):
    y = h_r @ (phases.T * (h_b @ x)) + (0 if h_d is None else h_d @ x)
    return y + noise_var**0.5 * normal(rng, *y.shape)


def errors(found, h_r, h_b):
    """The cascade's true and predicted NMSE in dB, each a mean over the frames."""
    truth = h_r[..., None] * h_b[..., None, :, :]
    ratio = np.sum(abs(found.cascade.numpy() - truth) ** 2) / np.sum(abs(truth) ** 2)
    return 10 * np.log10([ratio, found.predicted_nmse("cascade").mean()])


def limit(h_r, h_b, phases, x, noise_var):
    """The cascade's error energy in the model linearised at unit-power hops, with a direct path, by dense algebra."""
    (k, n), m = h_r.shape, len(x)
    through = np.einsum("kn,tn,mt->ktnm", h_r, phases, x).reshape(-1, n * m)
    jacobian = np.c_[np.kron(np.eye(k), phases * (h_b @ x).T), through, np.kron(np.eye(k), x.T)]
    covariance = np.linalg.inv(jacobian.conj().T @ jacobian / noise_var + np.eye(jacobian.shape[1]))
    by_h_r, by_h_b = (
        np.einsum("ka,nb,nm->knmab", np.eye(k), np.eye(n), h_b),
        np.einsum("kn,na,mb->knmab", h_r, np.eye(n), np.eye(m)),
    )
    cascade = np.c_[by_h_r.reshape(k * n * m, -1), by_h_b.reshape(k * n * m, -1), np.zeros((k * n * m, k * m))]
    return np.sum(cascade @ covariance * cascade.conj()).real


@pytest.mark.parametrize("protocol", [three_phase, two_phase, every_slot])
def test_each_protocol_reaches_the_limit_of_the_linearised_model_without_a_warning(protocol):
    rng, (phases, x) = np.random.default_rng(1), protocol(10, 8, 4)
    h_r, h_b, h_d = normal(rng, 12, 10, 8), normal(rng, 12, 8, 4), normal(rng, 12, 10, 4)
    with warnings.catch_warnings(action="error"):
        y = received(rng, h_r, h_b, phases, x, 1e-4, h_d)
        found = rismp_torch.estimate(y, x, phases, noise_var=1e-4, direct_path=True)
    best = sum(limit(*hops, phases, x, 1e-4) for hops in zip(h_r, h_b, strict=True))
    best = 10 * np.log10(best / np.sum(abs(h_r[..., None] * h_b[:, None]) ** 2))
    assert errors(found, h_r, h_b) == pytest.approx([best, best], abs=1)


@pytest.mark.parametrize("snr_db", [0, 15, 40])
@pytest.mark.parametrize("noise_is_told", [True, False])
def test_too_few_slots_give_no_less_than_the_linear_estimate_and_are_counted(snr_db, noise_is_told):
    rng, (phases, x), noise_var = np.random.default_rng(2), every_slot(4, 16, 4, 0.3), 64 * 10 ** (-snr_db / 10)
    h_r, h_b = normal(rng, 16, 4, 16), normal(rng, 16, 16, 4)
    y, feeds = received(rng, h_r, h_b, phases, x, noise_var), (phases.T[:, None] * x).reshape(64, -1)
    linear = (y @ np.linalg.solve(feeds.conj().T @ feeds + noise_var * np.eye(19), feeds.conj().T)).reshape(
        16, 4, 16, 4
    )
    with pytest.warns(rismp_torch.SetupWarning, match="cannot determine"):
        found = rismp_torch.estimate(y, x, phases, noise_var=noise_var if noise_is_told else None)
    truth, (true, predicted) = h_r[..., None] * h_b[:, None], errors(found, h_r, h_b)
    assert true < 10 * np.log10(np.sum(abs(linear - truth) ** 2) / np.sum(abs(truth) ** 2)) + 0.5
    assert abs(true - predicted) < 2


@pytest.mark.parametrize("in_turn", [False, True])
def test_the_error_is_predicted_where_a_free_cascade_would_leave_nothing_to_learn_the_noise_from(in_turn):
    rng, settings = np.random.default_rng(0), np.fft.fft(np.eye(16))
    h_r, h_b = normal(rng, 4, 8, 16), normal(rng, 4, 16, 4)
    phases, pilots = settings.repeat(4, 0), np.tile(np.fft.fft(np.eye(4)), 16)
    if in_turn:
        phases, pilots = np.tile(settings, (4, 1)), 2 * np.eye(4).repeat(16, 1)
    found = rismp_torch.estimate(h_r @ (phases.T * (h_b @ pilots)) + 1.4 * normal(rng, 4, 8, 64), pilots, phases)
    cascade = h_r[..., None] * h_b[:, None]
    error = np.sum(abs(found.cascade.numpy() - cascade) ** 2) / np.sum(abs(cascade) ** 2)
    assert 0.5 < found.predicted_nmse("cascade").mean() / error < 2


def test_the_noise_level_settles_where_a_known_hr_leaves_no_sample_spare():
    rng = np.random.default_rng(0)
    h_r, h_b, phases = normal(rng, 8, 1, 256), normal(rng, 8, 256, 1), np.exp(2j * np.pi * rng.random((64, 256)))
    y = h_r @ (phases.T * h_b) + 1.5 * normal(rng, 8, 1, 64)
    found = rismp_torch.estimate(y, np.ones((1, 64)), phases, statistics=Statistics(h_r_mean=h_r))
    assert found.iterations.max() < 60


def test_identify_judges_the_design_and_not_its_number_of_settings():
    sizes, (phases, x) = {"antennas": 4, "elements": 8, "users": 3, "direct_path": True}, three_phase(4, 8, 3)
    assert rismp_torch.identify(**sizes, slots=15, pilots=x, phases=phases).cascaded_channel
    phases[-1] = phases[-2]
    lacking = rismp_torch.identify(**sizes, slots=15, pilots=x, phases=phases)
    assert not lacking.cascaded_channel
    assert "leave 4 of the hops' unknowns open" in lacking.limits[0]


@pytest.mark.parametrize("band", [False, True])
def test_known_rows_a_direct_path_and_statistics_each_add_to_the_others(band):
    rng, (phases, x) = np.random.default_rng(3), every_slot(6, 16, 2, 0.6)
    root = np.linalg.qr(normal(rng, 16, 5))[0] * (16 / 5) ** 0.5
    h_r, h_b, h_d = normal(rng, 4, 6, 16), root @ normal(rng, 4, 5, 2), normal(rng, 4, 6, 2)
    given = {"y": received(rng, h_r, h_b, phases, x, 0.03, h_d), "pilots": x, "phases": phases, "noise_var": 0.03}
    given |= {"direct_path": True, "algorithm": "scheduled_em"} | ({"subcarriers": range(4)} if band else {})
    rows, statistics = {"known_rows": h_r[:, :3]}, {"statistics": Statistics(h_b_cov=root @ root.conj().T)}
    neither, with_rows, both = (
        errors(rismp_torch.estimate(**given | each), h_r, h_b) for each in ({}, rows, rows | statistics)
    )
    assert both[0] < with_rows[0] - 1.5 < neither[0] - 6
    assert abs(both[0] - both[1]) < 2.5


def test_a_covariance_that_rules_elements_out_leaves_them_at_zero_and_predicts_the_rest():
    rng, powers = np.random.default_rng(4), np.kron(np.eye(2), np.ones((8, 2)))
    h_r, h_b, phases, x = normal(rng, 8, 16), normal(rng, 16, 4) * powers, normal(rng, 24, 16), np.tile(dft(4), 24)
    known = Statistics(h_b_cov=np.stack([np.diag(each) for each in powers.T]))
    y = received(rng, h_r, h_b, phases.repeat(4, 0), x, 0.1)
    found = rismp_torch.estimate(y, x, phases, noise_var=0.1, statistics=known)
    assert abs(found.h_b.numpy()[powers == 0]).max() < 1e-5
    assert abs(np.subtract(*errors(found, h_r, h_b))) < 1.5


def vamp(a, z, noise_var, density):
    """Rangan, Schniter and Fletcher's VAMP for z = a h + noise, with unit-power Bernoulli-Gaussian entries."""
    values, vectors = np.linalg.eigh(a.conj().T @ a / noise_var)
    mean, precision, matched = np.zeros(a.shape[1], complex), 1.0, a.conj().T @ z / noise_var
    for _ in range(20):
        sharp = 1 / np.mean(1 / (values + precision))
        heard = sharp * vectors @ (vectors.conj().T @ (matched + precision * mean) / (values + precision))
        gain = sharp - precision
        heard, slab = (heard - precision * mean), 1 / (gain + density)
        active = 1 / (1 + (1 / density - 1) / (slab * density) * np.exp(-slab * abs(heard) ** 2))
        found = active * slab * heard
        sharp = max(1 / np.mean(active * (slab + abs(slab * heard) ** 2) - abs(found) ** 2), 1.05 * gain)
        mean, precision = (mean + (sharp * found - heard) / (sharp - gain)) / 2, (precision + sharp - gain) / 2
    return found


@pytest.mark.parametrize("snr_db", [0, 6])
def test_a_sparse_prior_beside_a_known_hr_does_what_vamp_does(snr_db):
    rng, x, noise_var = np.random.default_rng(5), dft(4), 512 * 10 ** (-snr_db / 10)
    h_r, h_b = normal(rng, 6, 96, 128), normal(rng, 6, 128, 4) * (rng.random((6, 128, 4)) < 0.1) * 10**0.5
    y = h_r @ h_b @ x + noise_var**0.5 * normal(rng, 6, 96, 4)
    plain = np.array(
        [[vamp(a, z, noise_var / 4, 0.1) for z in each.T] for a, each in zip(h_r, y @ x.conj() / 4, strict=True)]
    )
    given = {"noise_var": noise_var, "statistics": Statistics(h_r, 0)}
    sparse, gaussian = (
        np.sum(abs(rismp_torch.estimate(y, x, np.ones(128), **given, **each).h_b.numpy() - h_b) ** 2)
        for each in ({"prior": "sparse", "density": (1, 0.1)}, {})
    )
    assert sparse < min(10**0.05 * np.sum(abs(plain.mT - h_b) ** 2), gaussian / 2)


def test_a_sparse_prior_gains_under_a_schedule_where_neither_hop_is_known():
    system = {"antennas": 12, "elements": 16, "users": 8, "known_rows": 0, "phase_blocks": 12, "block_pilots": 8}
    frames = rismp_torch.simulate(system=system | {"pilot_kind": "orthogonal"}, trials=4)
    sparse, gaussian = (
        frames.score(rismp_torch.estimate(**frames.observed | each))
        for each in ({}, {"prior": "auto", "density": None})
    )
    assert sparse["nmse_cascade_db"] < gaussian["nmse_cascade_db"] - 3
    assert abs(sparse["nmse_cascade_db"] - sparse["predicted_cascade_db"]) < 3


def test_a_frame_whose_covariances_cannot_fit_in_memory_is_refused_before_any_is_taken(monkeypatch):
    monkeypatch.setattr("rismp_torch.numerics.memory.free_memory", lambda device: 60 * 10**6)
    phases, x = every_slot(2, 256, 4)
    with pytest.raises(InputError, match=r"K=2, T=614, N=256, M=4.*would need about"):
        rismp_torch.estimate(np.ones((2, 614), complex), x, phases)
