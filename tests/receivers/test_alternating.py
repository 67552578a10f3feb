"""The cheapest model under a schedule: that it runs, that it loses nothing, and that it hands over where it would."""

import numpy as np
import pytest
import torch

from rismp_torch import Surface, estimate, simulate
from rismp_torch.numerics.scattering import through_coupling
from rismp_torch.receivers.joint.driver import JointReceiver
from rismp_torch.receivers.models.hops.model import HopModel
from tests.support import normal

LINK = {"antennas": 8, "elements": 16, "users": 3, "phase_blocks": 24, "block_pilots": 3}
CASES = {
    "orthogonal": {"system": LINK | {"pilot_kind": "orthogonal"}},
    "learned noise": {"system": LINK | {"pilot_kind": "orthogonal", "phase_blocks": 16}, "learn": True},
    "random pilots": {"system": LINK},
    "direct path": {"system": LINK | {"pilot_kind": "orthogonal", "direct_path_db": 0}},
    "data": {"system": LINK | {"pilot_kind": "orthogonal", "block_slots": 8}, "signal": "qpsk"},
    "every slot": {"system": {"antennas": 8, "elements": 16, "users": 3, "protocol": "every_slot", "pilots": 72}},
    "low rank": {"system": LINK, "channel": {"name": "multipath", "bs_paths": 2}, "snr_db": 10},
}


@pytest.mark.parametrize("case", CASES)
def test_the_default_is_as_good_as_newtons_method_on_the_hops(case):
    frames = simulate(**{"channel": "rayleigh", "trials": 4} | CASES[case])
    ours = frames.score(estimate(**frames.observed))
    newton = frames.score(estimate(**frames.observed, algorithm=JointReceiver(HopModel(True))))
    assert ours["nmse_cascade_db"] < newton["nmse_cascade_db"] + 0.2
    assert ours["predicted_cascade_db"] == pytest.approx(ours["nmse_cascade_db"], abs=1.5)


@pytest.mark.parametrize(("settings", "is_orthogonal"), [(24, True), (32, False)])
def test_a_line_of_sight_under_few_random_settings_is_handed_over(settings, is_orthogonal):
    """Alternating ended up to 2 dB behind there, and 5 dB too sure."""
    rng = np.random.default_rng(0)
    h_r = np.exp(1j * (rng.uniform(0, 7, (6, 8, 1)) + rng.uniform(0, 7, (6, 1, 32)))) + 0.22 * normal(rng, 6, 8, 32)
    h_b, phases = normal(rng, 6, 32, 4), np.exp(2j * np.pi * rng.random((settings, 32)))
    x = np.tile(np.fft.fft(np.eye(4)), settings) if is_orthogonal else 1j ** rng.integers(4, size=(4, 4 * settings))
    y = h_r @ (phases.repeat(4, 0).T * (h_b @ x)) + 0.8 * normal(rng, 6, 8, 4 * settings)
    cascade = h_r[..., None] * h_b[:, None]
    ours, newton = (
        estimate(y, x, phases, noise_var=0.64, algorithm=one) for one in ("auto", JointReceiver(HopModel()))
    )
    error, least = (
        np.mean(abs(one.cascade.numpy() - cascade) ** 2) / np.mean(abs(cascade) ** 2) for one in (ours, newton)
    )
    assert 10 * np.log10(error / least) < 0.3
    assert abs(10 * np.log10(error / ours.predicted_nmse("cascade").mean().item())) < 1


def test_a_well_posed_frame_needs_no_heavier_model(monkeypatch):
    frames = simulate(channel={"name": "rayleigh", "antenna_correlation": 0}, trials=4, **CASES["orthogonal"])
    monkeypatch.setattr(JointReceiver, "solve", lambda *_: pytest.fail("a heavier model has run"))
    assert frames.score(estimate(**frames.observed))["nmse_cascade_db"] < -20


@pytest.mark.parametrize("noise", [{}, {"noise_var": None}])
def test_nor_does_one_at_a_low_snr(monkeypatch, noise):
    link = LINK | {"pilot_kind": "orthogonal", "elements": 32, "phase_blocks": 32}
    frames = simulate(channel={"name": "rayleigh", "antenna_correlation": 0}, system=link, snr_db=6, trials=4)
    newton = frames.score(estimate(**frames.observed, algorithm=JointReceiver(HopModel(True))))
    monkeypatch.setattr(JointReceiver, "solve", lambda *_: pytest.fail("a heavier model has run"))
    ours = frames.score(estimate(**frames.observed | noise))
    assert ours["nmse_cascade_db"] < newton["nmse_cascade_db"] + 0.2
    assert ours["predicted_cascade_db"] == pytest.approx(ours["nmse_cascade_db"], abs=1)


def test_hops_far_ahead_of_the_linear_estimate_keep_their_own_prediction():
    """Square random settings leave the linear estimate poor. A slight doubt in the hops then cost 3 dB."""
    link = {"antennas": 8, "elements": 16, "users": 4, "phase_blocks": 16, "block_pilots": 4}
    channel = {"name": "rayleigh", "antenna_correlation": 0.9}
    frames = simulate(channel=channel, system=link | {"pilot_kind": "orthogonal"}, snr_db=15, trials=6)
    score = frames.score(estimate(**frames.observed | {"noise_var": None}))
    assert score["predicted_cascade_db"] == pytest.approx(score["nmse_cascade_db"], abs=1.2)


def test_the_sum_of_a_couplings_bounces_is_the_inverse():
    rng = np.random.default_rng(0)
    coupling = 0.25 * (np.eye(12, k=1) + np.eye(12, k=-1)) + 0j
    phases, arriving = np.exp(2j * np.pi * rng.random((12, 5))), normal(rng, 12, 5)
    expected = [np.linalg.solve(np.diag(1 / phases[:, slot]) - coupling, arriving[:, slot]) for slot in range(5)]
    found = through_coupling(*(torch.tensor(values)[None] for values in (phases, coupling, arriving)))
    np.testing.assert_allclose(found[0].T, expected, atol=1e-4)


@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_long_coupled_surface_reaches_its_predicted_error(monkeypatch, is_real):
    """The coupling ties each element's phase to its neighbours' alone, so a slow twist is the hardest error to undo."""
    rng = np.random.default_rng(0)
    elements, slots = 96, 640
    monkeypatch.setattr("rismp_torch.problem.surface.LARGE", 0)
    apart = abs(np.subtract.outer(range(elements), range(elements)))
    coupling = np.exp(-2.2j * apart) * (apart > 0) / apart.clip(1) ** 1.5
    phases, pilots = (np.exp(2j * np.pi * rng.random(shape)) for shape in ((slots, elements), (3, slots)))
    h_r, h_b, noise = normal(rng, 8, elements), normal(rng, elements, 3), 1.7 * normal(rng, 8, slots)
    if is_real:
        phases, pilots = np.sign(phases.real), np.sign(pilots.real)
        coupling, h_r, h_b, noise = coupling.real, h_r.real, h_b.real, noise.real / 2
    coupling *= 0.5 / np.linalg.norm(coupling, 2)
    leaving = np.linalg.solve(np.eye(elements) / phases[:, None] - coupling, (h_b @ pilots).T[..., None])[..., 0]
    found = estimate(h_r @ leaving.T + noise, pilots, Surface(phases, coupling=coupling))
    cascade = h_r[..., None] * h_b
    error = np.sum(abs(found.cascade.numpy() - cascade) ** 2) / np.sum(abs(cascade) ** 2)
    assert 10 * np.log10(error) < (-29 if is_real else -23)
    assert found.predicted_nmse("cascade").item() == pytest.approx(error, rel=0.3)
    assert is_real or found.iterations < 15
