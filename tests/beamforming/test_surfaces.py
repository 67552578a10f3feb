"""The design of surfaces that are more than a diagonal."""

import numpy as np
import pytest
import torch

from rismp_torch import InputError, Surface, design_phases, sum_rate
from tests.support import normal

COUPLING = 0.2 * (np.eye(8, k=1) + np.eye(8, k=-1)) * np.exp(-1j)


@pytest.mark.parametrize("groups", [2, 8])
def test_groups_meet_the_closed_form_for_one_antenna_and_one_user(groups):
    rng = np.random.default_rng(0)
    h_r, h_b, h_d = normal(rng, 4, 1, 8), normal(rng, 4, 8, 1), normal(rng, 4, 1, 1)
    norms = [np.linalg.norm(each.reshape(4, -1, groups), axis=2) for each in (h_r, h_b)]
    theta = design_phases(h_r, h_b, 1.0, h_d, groups=groups).surface.matrices.numpy()
    assert abs(h_r @ theta @ h_b + h_d).ravel() == pytest.approx(
        abs(h_d).ravel() + np.sum(norms[0] * norms[1], 1), rel=0.005
    )
    assert theta == pytest.approx(theta.mT, abs=1e-9)
    assert theta @ theta.conj().mT == pytest.approx(np.broadcast_to(np.eye(8), theta.shape), abs=1e-9)


def in_groups(free):
    symmetric = (free[..., :4] + free[..., :4].unflatten(1, (2, 4)).mT.flatten(1, 2)).unflatten(1, (2, 4))
    blocks = torch.linalg.matrix_exp(1j * symmetric)
    return Surface(matrices=torch.stack([torch.block_diag(*each) for each in blocks]))


def coupled(free):
    return Surface((1j * free[..., 0]).exp(), coupling=COUPLING)


def star(free):
    turns = (1j * free[..., :2]).exp()
    return Surface(turns[..., 0] * free[..., 2].cos(), transmitted=turns[..., 1] * free[..., 2].sin(), behind=[1])


@pytest.mark.parametrize(
    ("kind", "surface"), [({"groups": 4}, in_groups), ({"coupling": COUPLING}, coupled), ({"behind": [1]}, star)]
)
def test_each_design_is_level_with_adam_on_the_same_constraint(kind, surface):
    rng = np.random.default_rng(1)
    hops = normal(rng, 4, 3, 8), normal(rng, 4, 8, 2)
    free = torch.from_numpy(rng.standard_normal((4, 8, 4))).requires_grad_()
    adam = torch.optim.Adam([free], 0.1)
    for _ in range(150):
        adam.zero_grad()
        (-(rate := sum_rate(*hops, surface(free), 4.0)).sum()).backward()
        adam.step()
    design = design_phases(*hops, 4.0, **kind)
    assert design.rate.mean() > 0.998 * rate.mean()
    assert sum_rate(*hops, design.surface, 4.0).numpy() == pytest.approx(design.rate.numpy(), rel=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"groups": 3}, "does not divide"),
        ({"groups": 2, "behind": [0]}, "give one"),
        ({"groups": 2, "bits": 1}, "no bits"),
    ],
)
def test_a_design_that_cannot_be_made_is_refused_by_name(given, words):
    with pytest.raises(InputError, match=words):
        design_phases(np.ones((2, 8)), np.ones((8, 2)), 1.0, **given)


def noisy_rate(h_r, h_b, phases, surface_noise):
    """The uplink's LMMSE rate under unit noise at the antennas, from the covariances themselves."""
    routes = h_r * phases[..., None, :]
    g, noise = routes @ h_b, torch.eye(h_r.shape[-2]) + surface_noise * routes @ routes.mH
    errors = torch.linalg.inv(torch.eye(h_b.shape[-1]) + g.mH @ torch.linalg.solve(noise, g))
    return -errors.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)


def test_an_active_surface_keeps_to_its_budget_counts_its_noise_and_is_level_with_adam():
    rng, noise, budget = np.random.default_rng(0), 0.3, 20.0
    h_r, h_b = torch.from_numpy(normal(rng, 3, 4, 8)), torch.from_numpy(normal(rng, 3, 8, 2))
    arriving = h_b.abs().square().sum(-1) + noise
    design = design_phases(h_r, h_b, 1.0, surface_noise=noise, budget=budget)
    assert ((design.phases.abs().square() * arriving).sum(-1) <= budget * (1 + 1e-6)).all()
    assert design.rate == pytest.approx(noisy_rate(h_r, h_b, design.phases, noise), rel=1e-6)
    assert sum_rate(h_r, h_b, design.phases, 1.0, surface_noise=noise) == pytest.approx(design.rate, rel=1e-6)
    optimiser = torch.optim.Adam([free := torch.from_numpy(normal(rng, 3, 8)).requires_grad_()], 0.05)
    for _ in range(400):
        optimiser.zero_grad()
        spent = (free.abs().square() * arriving).sum(-1, keepdim=True)
        rate = noisy_rate(h_r, h_b, free * (budget / spent).sqrt(), noise)
        (-rate.sum()).backward()
        optimiser.step()
    assert design.rate.sum() > 0.995 * rate.sum()
