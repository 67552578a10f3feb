"""The steps under a schedule, against dense posteriors and a Monte Carlo integral."""

import numpy as np
import pytest
import torch

from rismp_torch.layers.schedule.cascade import (
    BlockMoments,
    RankOneDenoiser,
    Schedule,
    fit_schedule,
    held_out,
    observe_blocks,
)
from rismp_torch.priors import Belief
from tests.support import close, normal


def batch(array, axes=2):
    return torch.from_numpy(np.array(array, ndmin=axes))[None]


def entries(values):
    """Give (count,) the axes of a message about one antenna and one user."""
    return batch(np.reshape(values, (-1, 1, 1)))


def test_a_block_with_fewer_pilots_than_users_gets_its_dense_posterior():
    rng = np.random.default_rng(0)
    x, start, var = normal(rng, 3, 2), normal(rng, 2, 3), np.outer([1, 4], [2, 3, 5]) * 10.0
    y = start @ x + normal(rng, 2, 2)
    moments = BlockMoments(batch(y @ x.conj().T, 3), batch(x @ x.conj().T, 3))
    _, mean, freedom = observe_blocks(moments, Belief(batch(start, 3), batch(var, 3)), batch(0.5))
    covariances = [np.linalg.inv(x @ x.conj().T / 0.5 + np.diag(1 / row)) for row in var]
    close(mean[:, 0], [(y[k] @ x.conj().T / 0.5 + start[k] / var[k]) @ covariances[k] for k in range(2)])
    close(freedom, sum(np.trace(each @ x @ x.conj().T).real / 0.5 for each in covariances))


@pytest.mark.parametrize("settings", [4, 9])
@pytest.mark.parametrize("direct_path", [False, True])
def test_the_schedules_step_is_the_dense_posterior(settings, direct_path):
    rng = np.random.default_rng(1)
    phases, z, start = normal(rng, settings, 6), normal(rng, settings), normal(rng, 6)
    schedule, observed = Schedule.of(batch(phases), direct_path), Belief(entries(z), entries(0.3))
    weight = (np.eye(settings) - direct_path / settings) / 0.3
    fit = fit_schedule(schedule, observed, Belief(entries(start), entries(2.0)))
    covariance = np.linalg.inv(phases.conj().T @ weight @ phases + np.eye(6) / 2)
    close(fit.cascade.mean[..., 0, 0], covariance @ (phases.conj().T @ weight @ z + start / 2))
    close(fit.cascade.var, np.trace(covariance).real / 6)


def test_the_message_to_a_block_is_its_prediction_from_the_other_settings():
    # With a DFT's rows, all settings have the same leverage, so the one variance is exact.
    phases, z = np.fft.fft(np.eye(8))[:, :3], normal(np.random.default_rng(2), 8)
    schedule, observed = Schedule.of(batch(phases), False), Belief(entries(z), entries(0.3))
    found = held_out(fit_schedule(schedule, observed, Belief(entries(np.zeros(3, complex)), entries(2.0))))
    covariance = np.linalg.inv(phases[1:].conj().T @ phases[1:] / 0.3 + np.eye(3) / 2)
    close(found.mean[:, 0], phases[0] @ covariance @ phases[1:].conj().T @ z[1:] / 0.3)
    close(found.var, (phases[0] @ covariance @ phases[0].conj()).real)


@pytest.mark.parametrize("noise", [10, 1, 0.01])
def test_the_rank_one_denoiser_is_near_the_posterior_mean_and_knows_its_error(noise):
    rng = np.random.default_rng(3)

    def directions(count):
        drawn = normal(rng, count, 2)
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True) * 2**0.5

    truth, candidates = normal(rng, 300, 4, 1) * directions(300)[:, None], directions(4000)
    seen = truth + noise**0.5 * normal(rng, *truth.shape)
    a = seen @ candidates.conj().T / (noise + 2)
    evidence = np.sum(abs(a) ** 2, 1) * (noise + 2) / noise
    weights = np.exp(evidence - evidence.max(1, keepdims=True))
    exact = a * (weights / weights.sum(1, keepdims=True))[:, None] @ candidates
    one = batch(np.ones((4, 2)), 3)
    found, _ = RankOneDenoiser()(Belief(batch(seen), noise * one), one)
    error = np.mean(abs(found.mean[0].numpy() - truth) ** 2)
    assert error < 1.03 * np.mean(abs(exact - truth) ** 2)
    assert found.var.mean().item() == pytest.approx(error, rel=0.12)
