"""Frames for learning."""

import pytest
import torch
from torch.utils.data import DataLoader

import rismp_torch
from rismp_torch import InputError, dataset

KEYS = {
    "channel": "rayleigh",
    "system": {"antennas": 4, "elements": 6, "users": 2, "phase_blocks": 8, "block_pilots": 2},
}


def test_two_workers_give_the_batches_that_none_gives():
    frames = dataset(**KEYS, snr_db=(0, 20), trials=12)
    alone, shared = (list(DataLoader(frames, batch_size=3, num_workers=workers)) for workers in (0, 2))
    assert len(alone) == 4
    torch.testing.assert_close(alone, shared, rtol=0, atol=0)


def test_an_item_is_that_trial_of_a_simulation_in_single_precision():
    item, frames = dataset(**KEYS, seed=3)[2], rismp_torch.simulate(**KEYS, seed=3, trials=3, device="cpu")
    torch.testing.assert_close(item["y"], frames.y[2].to(torch.complex64))
    torch.testing.assert_close(item["cascade"], item["h_r"][..., None] * item["h_b"])
    assert not torch.equal(item["y"], dataset(**KEYS, seed=4)[2]["y"])


def test_each_item_has_the_snr_that_it_names():
    frames = dataset(**KEYS, snr_db=(0, 20), trials=20)
    items = [frames[index] for index in range(len(frames))]
    for item in items:
        clean = item["h_r"] @ (item["phases"].repeat_interleave(2, 0).T * (item["h_b"] @ item["x"]))
        torch.testing.assert_close(10 * (clean.abs().square().mean() / item["noise_var"]).log10(), item["snr_db"])
    levels = [item["snr_db"] for item in items]
    assert 0 <= min(levels) < 5 < 15 < max(levels) <= 20


def test_a_range_that_runs_backwards_is_refused():
    with pytest.raises(InputError, match="snr_db"):
        dataset(**KEYS, snr_db=(20, 0))


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2, bias=False)
        torch.nn.init.zeros_(self.layer.weight)

    def forward(self, y):
        return {"cascade": torch.view_as_complex(self.layer(torch.view_as_real(y)))[..., :12].unflatten(2, (6, 2))}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_is_called_in_its_own_precision(dtype):
    (row,) = rismp_torch.sweep(algorithm=Scaled().to(dtype), trials=2, **KEYS)
    assert row["nmse_cascade_db"] == pytest.approx(0, abs=1e-6)
