"""The basis in which a hop's Gaussian rest is learned."""

import numpy as np
import pytest
import torch

from rismp_torch.layers.paths.diffuse_modes import DiffuseModes
from rismp_torch.layers.paths.geometry import Geometry
from tests.support import normal


@pytest.mark.parametrize("subcarriers", [1, 6, 35])
def test_a_cluster_is_found_in_its_beam_and_the_basis_is_orthonormal(subcarriers):
    rng, band = np.random.default_rng(0), np.arange(subcarriers)
    wave = np.kron(np.exp(2j * np.pi * np.arange(4) / 4), np.exp(2j * np.pi * 3 * np.arange(8) / 8))
    diffuse = torch.from_numpy(np.exp(0.7j * band)[:, None, None] * normal(rng, 1, 1, 5, 1) * wave)
    geometry = Geometry((), (4, 8), tuple(band.tolist()) if subcarriers > 1 else (), 1)
    modes = DiffuseModes.of(diffuse, 1, torch.zeros(1, 1, 1, dtype=torch.float64), geometry)

    by_beam = modes.powers[0].mean((0, 1))
    assert by_beam.argmax() == 1 * 8 + 3
    assert by_beam.mean() == pytest.approx(1, abs=0.02)
    other = torch.from_numpy(normal(rng, *diffuse.shape))
    assert modes.into(other).norm() == pytest.approx(other.norm())
    torch.testing.assert_close(modes.back(modes.into(other)), other)
