"""The steps behind path_em, against dense linear algebra."""

import numpy as np
import pytest
import torch

from rismp_torch.layers.paths.diffuse import posterior_mean, posterior_variance
from rismp_torch.layers.paths.feed import Feed
from rismp_torch.layers.paths.fit import PathStep, normal_equations
from rismp_torch.layers.paths.geometry import Atoms, Geometry, Paths, Sounding
from tests.support import close, normal


def feed_of(a):
    """Return the matrices ``a`` (B, F, N, S) as a feed: one setting of ones, and a user for each column."""
    return Feed(torch.ones_like(a[:, :1, :, 0]), a.mT, torch.ones_like(a.real[:, :, None, :1, :1]))


@pytest.mark.parametrize("band", [(), (-2, 0, 1)])
def test_the_normal_equations_are_those_of_a_numerical_jacobian(band):
    rng, geometry, count = np.random.default_rng(0), Geometry((2, 3), (4, 2), band), max(len(band), 1)
    z, a = (torch.from_numpy(normal(rng, 1, count, rows, 5)) for rows in (6, 8))
    angles, one = torch.from_numpy(rng.standard_normal((1, 2, len(geometry.sizes)))), torch.ones(1, 1, 1)

    def measured(path, change=0):
        return (geometry.hop(Paths(z.new_ones(1, 1, 1), angles[:, path, None] + change)) @ a).flatten().numpy()

    steps = 1e-6 * torch.eye(angles.shape[-1], dtype=torch.float64)
    slopes = [(measured(path, step) - measured(path, -step)) / 2e-6 for step in steps for path in (0, 1)]
    jacobian = np.array([measured(0), measured(1), *slopes]).T
    gram, match = normal_equations(Atoms(geometry, angles), Sounding(z, feed_of(a), one, one, one, one), slopes=True)
    close(gram, jacobian.conj().T @ jacobian, 1e-6)
    close(match[..., 0], jacobian.conj().T @ z.flatten().numpy(), 1e-6)


@pytest.mark.parametrize("measurements", [50, 400])
def test_the_diffuse_part_is_the_dense_posterior(measurements):
    rng = np.random.default_rng(0)
    a, matched = torch.from_numpy(normal(rng, 1, 200, measurements) * 0.2), torch.from_numpy(normal(rng, 1, 1, 200))
    curvature, prior, mean = a @ a.mH, torch.full((1, 1, 1), 0.5, dtype=torch.float64), 0 * matched
    covariance = np.linalg.inv(curvature[0].numpy() + 2 * np.eye(200))
    for _ in range(15):
        mean = posterior_mean(
            lambda values: values @ curvature, curvature.diagonal(0, 1, 2).real[:, None], matched, prior, mean
        )
    close(mean, matched[0].numpy() @ covariance, 1e-4)
    var = posterior_variance(prior, a.abs().square().sum(1, keepdim=True), 200)
    assert var.item() == pytest.approx(np.trace(covariance).real / 200, rel=0.03)


def test_the_path_step_finds_the_waves_that_are_there():
    rng, geometry = np.random.default_rng(0), Geometry((6,), (64,))
    gains, angles = np.array([2, 1j]), np.array([[0.7, -1.9], [-2.1, 0.4]])
    left, right = (
        np.exp(1j * np.outer(angles[:, axis], np.arange(size) - (size - 1) / 2)) for axis, size in enumerate((6, 64))
    )
    a = normal(rng, 64, 80)
    z, a = (torch.from_numpy(each)[None, None] for each in ((left.T * gains) @ right @ a + normal(rng, 6, 80), a))
    one = torch.ones(1, 1, 1, dtype=torch.float64)
    sounding = Sounding(z, feed_of(a), a.abs().square().sum().view(1, 1), 0 * one[0], one.expand(1, 1, 128), one)
    paths = geometry.no_paths(z, 5)
    for _ in range(6):
        fit = PathStep(2.0)(paths, sounding, geometry)
        paths = geometry.moved(fit.paths.strongest_first(), 0 * one)
    np.testing.assert_allclose(paths.angles[0, :2], angles, atol=0.02)
    assert paths.powers[0, 2:].sum() < 0.02
    # A gain and two real angles make two complex values a path, and each takes one sample's noise.
    error = np.mean(abs(geometry.hop(paths)[0, 0].numpy() - (left.T * gains) @ right) ** 2)
    assert error < 3 * 4 / (6 * sounding.total.item())
