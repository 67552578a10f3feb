"""Array responses."""

import numpy as np
import pytest
import torch

from rismp_torch.scenario import array_response, dft_matrix, to_antenna_domain, to_beam_domain
from tests.support import normal


def test_the_beam_domain_is_a_unitary_change_of_basis():
    values = torch.from_numpy(normal(np.random.default_rng(0), 8, 3))
    torch.testing.assert_close(to_beam_domain(values), dft_matrix(8).mH @ values)
    torch.testing.assert_close(to_antenna_domain(to_beam_domain(values)), values)
    on_grid = array_response(8, torch.tensor([3 / 8], dtype=torch.float64)).T
    assert to_beam_domain(on_grid).abs().flatten().tolist() == pytest.approx(np.eye(8)[3], abs=1e-12)
