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


def test_a_factorisation_that_fails_to_converge_is_done_in_double_precision(monkeypatch):
    plain = torch.linalg.eigh

    def failing(matrices):
        if matrices.dtype == torch.complex64:
            raise torch.linalg.LinAlgError("failed to converge")
        return plain(matrices)

    wide = normal(np.random.default_rng(7), 3, 9)
    gram = wide.conj().T @ wide
    monkeypatch.setattr(torch.linalg, "eigh", failing)
    values, vectors = linalg.eigh(torch.from_numpy(gram).to(torch.complex64)[None])
    assert (values.dtype, vectors.dtype) == (torch.float32, torch.complex64)
    np.testing.assert_allclose(values[0], np.linalg.eigvalsh(gram), atol=1e-4)
    np.testing.assert_allclose((vectors * values @ vectors.mH)[0], gram, atol=1e-4)
