"""The literature's estimators and the Cramér–Rao bound, against plain NumPy."""

import numpy as np
import pytest

import rismp_torch
from rismp_torch import protocols
from rismp_torch.scoring.crb import cascade_bound
from tests.support import CPU, experiment, figures, normal

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")
K, N, M = 4, 6, 3


def sounded(protocol, slots=None, noise_var=0.01, direct=0.0):
    rng = np.random.default_rng(0)
    phases, x = map(np.asarray, protocol(K, N, M, slots))
    h_r, h_b, h_d = normal(rng, K, N), normal(rng, N, M), direct * normal(rng, K, M)
    y = h_r @ (phases.T * (h_b @ x)) + h_d @ x + noise_var**0.5 * normal(rng, K, x.shape[1])
    given = {"y": y, "pilots": x, "phases": phases, "noise_var": noise_var, "precision": "complex128"}
    return given, (phases.T[:, None] * x).reshape(N * M, -1), h_r[..., None] * h_b


def test_least_squares_and_its_factorisation():
    given, feeds, _ = sounded(protocols.every_slot, 30)
    expected = (given["y"] @ np.linalg.pinv(feeds)).reshape(K, N, M)
    found = rismp_torch.estimate(**given, algorithm="cascade_ls")
    np.testing.assert_allclose(found.cascade, expected, atol=1e-7)
    error = 0.01 * np.diag(np.linalg.inv(feeds @ feeds.conj().T)).real
    np.testing.assert_allclose(found.own_cascade_var.flatten(), error, rtol=0.3)
    left, values, right = np.linalg.svd(expected.swapaxes(0, 1))
    cut = (left[..., :1] * values[:, :1, None] @ right[:, :1]).swapaxes(0, 1)
    np.testing.assert_allclose(rismp_torch.estimate(**given, algorithm="krf").cascade, cut, atol=1e-7)


def test_linear_mmse_with_known_powers():
    given, feeds, _ = sounded(protocols.every_slot, 12)
    expected = given["y"] @ np.linalg.solve(feeds.conj().T @ feeds + 0.01 * np.eye(12), feeds.conj().T)
    known = rismp_torch.Statistics(h_r_cov=1.0, h_b_cov=1.0)
    found = rismp_torch.estimate(**given, algorithm="cascade_lmmse", statistics=known)
    np.testing.assert_allclose(found.cascade.flatten(1), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["blocks", "every_slot", "in_turn", "on_off", "three_phase", "two_phase"])
def test_each_protocol_at_its_default_length_determines_the_cascade(name):
    given, _, _ = sounded(getattr(protocols, name))
    rng, x, phases = np.random.default_rng(1), given["pilots"], given["phases"]
    jacobian = jacobian_of(normal(rng, K, N), normal(rng, N, M), phases, x)
    direct = np.kron(np.eye(K), x.T)
    assert np.linalg.matrix_rank(np.c_[jacobian, direct]) == N * (K + M - 1) + K * M


def test_three_phase_is_exact_without_noise_and_refuses_other_frames():
    given, _, cascade = sounded(protocols.three_phase, noise_var=1e-9, direct=1)
    found = rismp_torch.estimate(**given, algorithm="three_phase", direct_path=True)
    assert np.linalg.norm(found.cascade.numpy() - cascade) < 3e-3 * np.linalg.norm(cascade)
    with pytest.raises(rismp_torch.InputError, match="one user at a time"):
        rismp_torch.estimate(**sounded(protocols.every_slot)[0], algorithm="three_phase")


def jacobian_of(h_r, h_b, phases, x):
    by_h_r = np.kron(np.eye(len(h_r)), (phases.T * (h_b @ x)).T)
    return np.c_[by_h_r, np.einsum("kn,tn,mt->ktnm", h_r, phases, x).reshape(len(by_h_r), -1)]


def test_the_bound_is_that_of_the_whole_fisher_matrix():
    system = {"antennas": K, "elements": N, "users": M, "protocol": "every_slot", "pilots": 20}
    truth = experiment("crb", system, channel={"name": "rayleigh"}).scenario.draw([0], CPU)
    h_r, h_b, x = (each[0].numpy() for each in (truth.h_r, truth.h_b, truth.x))
    jacobian = jacobian_of(h_r, h_b, truth.phases.reshape(-1, N).numpy(), x)
    by_h_r = np.einsum("kj,ni,nm->knmji", np.eye(K), np.eye(N), h_b).reshape(K * N * M, -1)
    slope = np.c_[by_h_r, np.einsum("kn,ni,mj->knmij", h_r, np.eye(N), np.eye(M)).reshape(K * N * M, -1)]
    error = np.sum(abs(slope @ np.linalg.pinv(jacobian, 1e-9)) ** 2) * float(truth.noise_var)
    assert float(cascade_bound(truth, 0)) == pytest.approx(error / np.sum(abs(h_r[..., None] * h_b) ** 2), rel=1e-5)


def test_a_fixed_noise_gives_least_squares_its_closed_form():
    system = {"antennas": 16, "elements": 16, "users": 2, "protocol": "on_off"}
    low, high = (
        figures("cascade_ls", system, channel={"name": "rayleigh"}, noise_var=each)["nmse_cascade_db"]
        for each in (1e-4, 1e-2)
    )
    assert high - low == pytest.approx(20, abs=0.1)


def test_phases_are_designed_on_a_cascade_as_on_its_hops():
    rng = np.random.default_rng(2)
    h_r, h_b = normal(rng, K, N), normal(rng, N, 2)
    designs = (
        rismp_torch.design_phases(h_r, h_b, 1.0),
        rismp_torch.design_phases(cascade=h_r[..., None] * h_b, noise_var=1.0),
    )
    ours, theirs = (float(rismp_torch.sum_rate(h_r, h_b, each.phases, 1.0)) for each in designs)
    assert theirs == pytest.approx(ours, rel=0.01)
