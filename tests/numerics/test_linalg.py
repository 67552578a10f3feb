import numpy as np
import torch

from rismp_torch.numerics import linalg, products
from tests.support import close, normal


def test_a_bad_matrix_spoils_only_its_own_frame():
    tall = torch.from_numpy(normal(np.random.default_rng(6), 3, 9, 5))
    gram = products.gram_matrix(tall)
    torch.testing.assert_close(gram, tall.mH @ tall)
    gram[1, 0, 0], gram[2, 1, 1] = torch.nan, torch.inf
    values, inverse = linalg.eigh(gram)[0], linalg.inverse(gram)
    close(values, np.linalg.eigvalsh(gram[0]))
    close(inverse, np.linalg.inv(gram[0]))
    assert values[1:].isnan().all()
    assert not inverse[1:].isfinite().all(-1).all(-1).any()
