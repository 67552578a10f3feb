"""A band too large to hold A gives what the dense matrix does."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rismp_torch
from rismp_torch import InputError
from rismp_torch.layers.paths.feed import Feed
from tests.support import close, nmse_db, normal


@pytest.fixture(params=[False, True])
def is_large(request, monkeypatch):
    if request.param:
        for module in ("layers.paths.feed", "numerics.reflection"):
            monkeypatch.setattr(f"rismp_torch.{module}.LARGE", 2**7)
    return request.param


@pytest.mark.parametrize("mixes_users", [True, False])
def test_each_product_is_that_of_the_matrix_written_out(is_large, mixes_users):
    rng = np.random.default_rng(0)
    phases, hop = normal(rng, 5, 7), np.einsum("fd,dmn->fmn", normal(rng, 6, 3), normal(rng, 3, 2, 7))
    mix = normal(rng, 6, 5, 2, 2) if mixes_users else rng.random((6, 5, 1, 1))
    whole = mix if mixes_users else mix * np.eye(2)
    a = np.einsum("pn,fmn,fpmj->fnpj", phases, hop, whole).reshape(6, 7, 10)
    rows, values, waves = normal(rng, 6, 3, 7), normal(rng, 6, 3, 10), normal(rng, 4, 7)

    def batch(*arrays):
        return [torch.from_numpy(each)[None] for each in arrays]

    feed = Feed.of(*batch(phases, hop, mix))
    assert (type(feed) is not Feed) == is_large
    close(feed.send(*batch(rows)), rows @ a)
    close(feed.back(*batch(values)), values @ a.conj().mT)
    close(torch.cat([part for _, part in feed.waves(*batch(waves))], 1), waves @ a)
    close(feed.element_energies(), (abs(a) ** 2).sum(2))
    close(feed.column_energies(), (abs(a) ** 2).sum(1))
    if mixes_users:
        parts = rows.conj(), phases.conj(), whole.conj(), values.reshape(6, 3, 5, 2)
        close(feed.to_hop(*batch(rows, values)), np.einsum("frn,pn,fpmj,frpj->fmn", *parts))


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // result.element_size())
        return result


def test_a_large_band_never_holds_subcarriers_times_elements_times_settings(monkeypatch):
    system = {"antennas": 1, "users": 1, "ris_shape": (12, 12), "subcarriers": 24, "subcarrier_spacing": 4e5}
    system |= {"phase_blocks": 128, "block_pilots": 1, "pilot_kind": "orthogonal", "known_rows": 0}
    keys = {"system": system, "channel": {"name": "multipath", "bs_paths": 1, "user_paths": 3}, "trials": 1}
    dense = rismp_torch.estimate(**rismp_torch.simulate(**keys, snr_db=0).observed)
    for module in ("layers.paths.feed", "numerics.reflection"):
        monkeypatch.setattr(f"rismp_torch.{module}.LARGE", 2**17)
    with Largest() as largest:
        sent = rismp_torch.simulate(**keys, snr_db=0)
        found = rismp_torch.estimate(**sent.observed)
    assert largest.entries < 24 * 144 * 128 / 2
    assert rismp_torch.score(sent, found)["nmse_cascade_db"] < -15
    assert (nmse_db(found.cascade[..., 0], dense.cascade[..., 0]) < -40).all()


def test_a_band_that_cannot_fit_is_refused_before_it_is_copied():
    y, phases = (
        torch.ones(()).cfloat().expand(4000, 64, 16),
        torch.randn(16, 40000, generator=torch.manual_seed(0)).sign(),
    )
    for algorithm in ("path_em", "scheduled_em"):
        with pytest.raises(InputError, match="N=40000, M=1, P=16, F=4000 would need"):
            rismp_torch.estimate(y, torch.ones(1, 16), phases, subcarriers=range(4000), algorithm=algorithm)
