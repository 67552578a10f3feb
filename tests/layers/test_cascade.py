"""The steps under a schedule, against dense posteriors and a Monte Carlo integral."""

import numpy as np
import pytest
import torch

from rismp_torch.layers.informed import Linearised, coloured, covariance_root
from rismp_torch.layers.parafac import BlockMoments, FirstHopStep, Gram, SecondHop, SecondHopStep, feeds
from rismp_torch.layers.schedule.cascade import (
    RankOneDenoiser,
    Schedule,
    fit_correlated_schedule,
    fit_schedule,
    held_out,
    observe_blocks,
)
from rismp_torch.numerics.linalg import eigh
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
def test_the_schedules_step_is_the_dense_posterior_with_or_without_correlation(settings, direct_path):
    rng = np.random.default_rng(1)
    phases, z, start = normal(rng, settings, 6), normal(rng, settings), normal(rng, 6)
    schedule, observed = Schedule.of(batch(phases), direct_path), Belief(entries(z), entries(0.3))
    weight = (np.eye(settings) - direct_path / settings) / 0.3
    correlation = 0.8 ** abs(np.subtract.outer(np.arange(6), np.arange(6))) + 0j
    plain = fit_schedule(schedule, observed, Belief(entries(start), entries(2.0)))
    prior = Belief(entries(0 * start), entries(2.0))
    correlated = fit_correlated_schedule(schedule, observed, prior, entries(2.0), eigh(batch(correlation, 3)))
    for fit, mean, shape in ((plain, start, np.eye(6)), (correlated, 0 * start, correlation)):
        covariance = np.linalg.inv(phases.conj().T @ weight @ phases + np.linalg.inv(2 * shape))
        close(fit.cascade.mean[..., 0, 0], covariance @ (phases.conj().T @ weight @ z + mean / 2))
        close(fit.cascade.var, np.trace(covariance).real / 6)


def test_the_message_to_a_block_is_its_prediction_from_the_other_settings():
    # With a DFT's rows, all settings have the same leverage, so the one variance is exact.
    phases, z = np.fft.fft(np.eye(8))[:, :3], normal(np.random.default_rng(2), 8)
    schedule, observed = Schedule.of(batch(phases), False), Belief(entries(z), entries(0.3))
    found = held_out(
        schedule, observed, fit_schedule(schedule, observed, Belief(entries(np.zeros(3, complex)), entries(2.0)))
    )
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


@pytest.mark.parametrize("elements", [3, 70])
def test_each_hops_step_is_its_dense_posterior_given_the_other(elements):
    rng = np.random.default_rng(4)
    h_r, h_b, phases = (
        normal(rng, 2, elements),
        normal(rng, elements, 2),
        np.exp(2j * np.pi * rng.random((3, elements))),
    )
    x, y = normal(rng, 3, 2, 4), normal(rng, 3, 2, 4)
    moments = BlockMoments(batch(y @ x.conj().mT), batch(x @ x.conj().mT))
    sent, row_var = np.hstack(phases[..., None] * h_b @ x), batch([[1.0], [1.0]])
    a = feeds(batch(phases), batch(h_b), None)
    second = SecondHopStep()(moments, a, torch.zeros(1, elements).double(), row_var, batch(0.5))
    covariance = np.linalg.inv(sent @ sent.conj().T / 0.5 + np.eye(elements))
    close(second.belief.mean, np.hstack(y) @ sent.conj().T / 0.5 @ covariance)
    close(second.belief.var, [np.diag(covariance).real] * 2)

    exact = SecondHop(Belief(batch(h_r), 0 * batch(h_r).real), Gram(batch(h_r.conj().T @ h_r)), row_var)
    found = batch(0 * h_b)
    for _ in range(30):
        found = FirstHopStep()(moments, batch(phases), exact, found, None, row_var.mT, batch(20.0))[0].mean
    dense = np.vstack([np.kron(h_r * phases[p], x[p].T) for p in range(3)])
    expected = np.linalg.solve(dense.conj().T @ dense + 20 * np.eye(2 * elements), dense.conj().T @ y.ravel())
    close(found, expected.reshape(elements, 2), 1e-5)


@pytest.mark.parametrize("pair", [True, False])
def test_the_joint_step_is_the_dense_posterior_of_the_linearised_model(pair):
    rng, (k, n, m, s) = np.random.default_rng(5), (2, 3, 2, 5)
    h_r, a, phases, x, z = (normal(rng, *shape) for shape in ((k, n), (n, s), (n, s), (m, s), (k, s)))
    left, right, users = (
        each @ each.conj().mT for each in (normal(rng, k, k), normal(rng, n, 2), normal(rng, m, n + k, n + k))
    )
    roots = tuple(covariance_root(batch(each)) for each in ((left, right) if pair else [np.kron(left, right)]))
    model = Linearised(*map(batch, (h_r, a, phases, x)), roots, covariance_root(batch(users)), batch(0.4))
    white_h_r, white = model.solve(batch(z, 3), torch.zeros(1, m, n + k, 1, dtype=torch.complex128), 40)

    through = np.concatenate([np.einsum("kn,ns->ksn", h_r, phases), np.eye(k)[:, None].repeat(s, 1)], -1)
    maps = [np.kron(np.eye(k), a.T), *((through * x[user, :, None]).reshape(k * s, -1) for user in range(m))]
    priors = [np.kron(left, right), *users]
    pull = np.linalg.solve(
        sum(j @ c @ j.conj().T for j, c in zip(maps, priors, strict=True)) + 0.4 * np.eye(k * s), z.ravel()
    )
    expected = [c @ j.conj().T @ pull for j, c in zip(maps, priors, strict=True)]
    close(coloured(roots, white_h_r).flatten(1), expected[0], 1e-6)
    close(model.columns(white)[:, 0].mT, expected[1:], 1e-6)
