"""Metrics, the bound and the stopping rule."""

import numpy as np
import pytest
import torch

from rismp_torch.priors import Gaussian
from rismp_torch.scoring.bound import support_bound
from rismp_torch.scoring.metrics import Guess, cascade_nmse, score
from rismp_torch.sweeps.settings import Stop
from rismp_torch.sweeps.stopping import StopRule
from tests.support import CPU, TINY, experiment, frames, normal


def test_the_bound_matches_a_dense_solve():
    truth, _ = frames(1, system=TINY, channel={"name": "sparse", "density": 0.5})
    h_r, h_b, x = true = [each[0].numpy() for each in (truth.h_r, truth.h_b, truth.x)]
    unknown = [(h_r != 0) & (np.arange(24) >= 12)[:, None], h_b != 0, np.broadcast_to(np.arange(16) >= 8, x.shape)]
    prior_var = [np.mean(abs(h_r[h_r != 0]) ** 2), np.mean(abs(h_b[h_b != 0]) ** 2), 1]
    columns, ridge = [], []
    for which, mask in enumerate(unknown):
        for index in zip(*np.nonzero(mask), strict=True):
            factors = list(true)
            factors[which] = np.zeros_like(true[which])
            factors[which][index] = 1
            columns.append((factors[0] @ np.diag(truth.phases[0, 0]) @ factors[1] @ factors[2]).ravel())
            ridge.append(truth.noise_var.item() / prior_var[which])
    jacobian, theta = (
        np.array(columns).T,
        np.concatenate([each[mask] for each, mask in zip(true, unknown, strict=True)]),
    )
    observed = jacobian @ theta + truth.noise[0].numpy().ravel()
    expected = np.linalg.solve(jacobian.conj().T @ jacobian + np.diag(ridge), jacobian.conj().T @ observed)

    guess = support_bound(truth, Gaussian(), 12, torch.float64)
    found = np.concatenate(
        [each[0].numpy()[mask] for each, mask in zip((guess.h_r, guess.h_b, guess.x), unknown, strict=True)]
    )
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected - theta)


def test_true_channel_is_numpys_lmmse():
    point = experiment("true_channel", TINY, snr_db=5)
    truth = point.scenario.draw([0], CPU)
    g, x = truth.h_eff[0, 0].numpy(), truth.x[0, :, 8:].numpy()
    found = np.linalg.solve(g.conj().T @ g + truth.noise_var.item() * np.eye(6), g.conj().T @ truth.y[0, :, 8:].numpy())
    assert point.run([0], CPU).trials[0]["nmse_x"] == pytest.approx(
        np.sum(abs(found - x) ** 2) / np.sum(abs(x) ** 2), rel=1e-3
    )


def test_nmse_counts_unknown_entries_only():
    truth, _ = frames(1, system=TINY)
    x, h_r = truth.x.clone(), truth.h_r.clone()
    x[..., 8:] *= 0.9
    h_r[:, 12:] = 0
    found = score(Guess(x, h_r, truth.h_b), truth, Gaussian(), 12)
    assert [found[name].item() for name in ("nmse_x", "nmse_hb", "nmse_hr")] == pytest.approx([0.01, 0, 1])


def test_the_cascade_and_aligned_hops_ignore_the_scale_per_element():
    rng, (truth, _) = np.random.default_rng(0), frames(1, system=TINY, channel={"name": "rayleigh"})
    scale = torch.from_numpy(normal(rng, 8))
    found = score(Guess(None, truth.h_r * scale, truth.h_b / scale[:, None]), truth, Gaussian(), 0)
    assert [each.item() for each in found.values()] == pytest.approx([0, 0, 0], abs=1e-12)
    h_r = truth.h_r + torch.from_numpy(normal(rng, 24, 8))
    ours, true = (torch.einsum("bkn,bnm->knm", each, truth.h_b) for each in (h_r, truth.h_r))
    assert cascade_nmse(h_r, truth.h_b, truth.h_r, truth.h_b).item() == pytest.approx(
        ((ours - true).norm() / true.norm()) ** 2
    )


def test_the_stop_rule_waits_for_its_target_and_for_gaps():
    done = {index: {"bit_errors": 2, "bits": 100, "seconds": 0} for index in range(50)}
    assert StopRule(Stop(bit_errors=30), 100).needed(done) == 42
    assert StopRule(Stop(bit_errors=300), 100).needed(done) == 100
    del done[3]
    assert StopRule(Stop(bit_errors=30), 100).needed(done) == 100
