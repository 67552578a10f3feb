"""The steps for any protocol, against dense Gaussian algebra in NumPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

from rismp_torch.layers.schedule import newton
from rismp_torch.layers.schedule.excitation import Excitation
from rismp_torch.layers.schedule.hops import Colouring, FirstHop, SecondHop, hermitian_root
from rismp_torch.layers.schedule.linear import LinearStep
from tests.support import close, normal


def batch(array):
    return torch.from_numpy(np.atleast_2d(array))[None]


@pytest.mark.parametrize("columns", [4, 11])
@pytest.mark.parametrize("direct_path", [False, True])
def test_the_linear_step_is_the_dense_posterior_from_either_side(columns, direct_path):
    rng, powers = np.random.default_rng(0), np.array([[1.0, 0.2], [3.0 * direct_path, 0.5 * direct_path]])
    phases, x, z = normal(rng, columns, 3), normal(rng, 2, columns), normal(rng, 5, columns)
    feeds = (np.c_[phases, np.ones(columns)].T[:, None] * x).reshape(8, -1)
    prior = powers[[0, 0, 0, 1]].ravel()
    gain = np.linalg.solve((feeds.conj().T * prior) @ feeds + 0.3 * np.eye(columns), feeds.conj().T * prior)
    sent = Excitation(batch(phases), tuple(range(columns)), batch(x), direct_path)
    found = LinearStep()(batch(z), sent, batch(powers), batch(0.3))
    close(torch.cat([found.cascade, found.h_d[:, :, None]], 2), (z @ gain).reshape(5, 4, 2))
    fitted = np.diag(feeds @ gain).real.reshape(4, 2)
    close(found.freedom, [fitted[:3].sum(0), fitted[3]])


@pytest.mark.parametrize(("columns", "dense"), [(2, 1400), (9, 1400), (9, 6), (9, 3)])
@pytest.mark.parametrize("pair", [True, False])
def test_newtons_step_is_the_dense_posterior_of_the_linearised_model(pair, columns, dense, monkeypatch):
    """With singular covariances and a direct path, under each preconditioner."""
    monkeypatch.setattr(newton, "DENSE", dense)
    rng, (k, n, m) = np.random.default_rng(5), (2, 3, 2)
    h_r, lit, phases, x, z = (normal(rng, *each) for each in ((k, n), *[(size, columns) for size in (n, n, m, k)]))
    right, whole, users = (
        each @ each.conj().mT for each in (normal(rng, n, 2), normal(rng, k * n, 4), normal(rng, m, n + k, 4))
    )
    row_var, modes = np.array([[2.0], [0.5]]) if pair else np.ones((2, 1)), np.linalg.qr(normal(rng, k, k))[0]
    (right_root, _), (whole_root, _), (user_roots, user_powers) = (
        hermitian_root(torch.from_numpy(each)[None]) for each in (right, whole, users)
    )
    colouring = Colouring(batch(modes), right_root, None if pair else whole_root, user_roots)
    second = SecondHop(batch(lit), colouring, batch(row_var), batch(0.4))
    sent = Excitation(batch(phases.T), tuple(range(columns)), batch(x), True)
    first = FirstHop(sent, batch(h_r), second, user_powers.sqrt()[:, None].expand(-1, n + k, -1), batch(np.eye(m) + 0j))
    unit = newton.NewtonStep()(first, first.back(second.weigh(batch(z)[None])), effort=10**6)

    through = np.concatenate([np.einsum("kn,ns->ksn", h_r, phases), modes.conj().T[:, None].repeat(columns, 1)], -1)
    maps = [np.kron(np.eye(k), lit.T), *((through * x[user, :, None]).reshape(k * columns, -1) for user in range(m))]
    h_r_cov = scipy.linalg.block_diag(*(each * right for each in row_var)) if pair else whole
    priors = [h_r_cov / np.diag(right if pair else whole).mean(), *users]
    spread = sum(j @ c @ j.conj().T for j, c in zip(maps, priors, strict=True)) + 0.4 * np.eye(k * columns)
    expected = [c @ j.conj().T @ np.linalg.solve(spread, z.ravel()) for j, c in zip(maps, priors, strict=True)]
    close(colouring.h_r(second.fit(batch(z)[None] - first.send(unit))).flatten(1), expected[0], 1e-5)
    close(first.coloured(unit)[:, 0].mT, expected[1:], 1e-5)
