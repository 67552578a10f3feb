import numpy as np
import pytest
import torch

from rismp_torch.scenario import to_antenna_domain
from tests.support import CPU, SMALL, TINY, experiment


def draw(trials=(0,), **settings):
    return experiment(**settings).scenario.draw(trials, CPU)


def test_a_trial_depends_only_on_its_seed_and_index():
    alone, among = draw([5]), draw([4, 5, 6], algorithm="ls", snr_db=0)
    for name in ("h_r", "h_b", "x", "phases"):
        assert torch.equal(getattr(alone, name)[0], getattr(among, name)[1])
    torch.testing.assert_close(alone.noise[0] * 10, among.noise[1])
    assert not torch.equal(alone.x, draw([5], seed=2**32).x)
    assert not torch.equal(draw([1], seed=0).x, draw([0], seed=1).x)


def test_y_follows_the_model_and_the_snr():
    truth = draw(system=SMALL | {"phase_blocks": 4, "direct_path_db": -3, "known_rows": 0}, snr_db=13)
    h_r, h_b, x, phases = (getattr(truth, name)[0].numpy() for name in ("h_r", "h_b", "x", "phases"))
    clean = np.stack([(h_r @ np.diag(phases[t // 16]) @ h_b + truth.h_d[0].numpy()) @ x[:, t] for t in range(64)], 1)
    snr = np.mean(abs(clean) ** 2) / np.mean(abs(truth.y[0].numpy() - clean) ** 2)
    assert 10 * np.log10(snr) == pytest.approx(13, abs=0.15)
    assert np.allclose(phases**4, 1)
    assert np.mean(h_r != 0) == pytest.approx(0.2, abs=0.02)
    assert truth.pilot_slots == [16 * block + slot for block in range(4) for slot in range(8)]


def test_geometric_channels_are_sparse_on_the_grid_and_leak_off_it():
    on, off = (draw(channel={"name": "geometric", "paths": 3, "on_grid": on_grid}) for on_grid in (True, False))
    assert ((on.h_r != 0).sum(1) == 3).all()
    assert ((on.h_b != 0).sum(2) == 3).all()
    assert (off.h_r != 0).all()
    ranks = [
        np.linalg.matrix_rank(np.lib.stride_tricks.sliding_window_view(column, 80), 1e-8)
        for column in to_antenna_domain(off.h_r)[0].numpy().T[:5]
    ]
    assert ranks == [3] * 5  # A sum of three array responses.


def test_rayleigh_channels_have_the_exponential_correlation():
    h_r = draw(range(20), channel={"name": "rayleigh", "antenna_correlation": 0.7, "element_correlation": 0.2}).h_r
    assert (h_r[:, 2:] * h_r[:, :-2].conj()).mean().real == pytest.approx(0.49, abs=0.02)
    assert (h_r[..., 1:] * h_r[..., :-1].conj()).mean().real == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("real", [False, True])
def test_orthogonal_pilots(real):
    pilots = draw(system=TINY | {"pilot_kind": "orthogonal", "real": real}).x[0, :, :8].numpy()
    np.testing.assert_allclose(pilots @ pilots.conj().T, 8 * np.eye(6), atol=1e-12)
