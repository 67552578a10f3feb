"""The receivers for one setting as torch modules."""

import pytest
import torch

import rismp_torch
from rismp_torch.layers import AMPSolver
from rismp_torch.receivers import BAMP, BUTAMP, BVAMP, BiGAMPLS
from tests.support import SMALL, TINY

RECEIVERS = [BAMP, BUTAMP, BVAMP, BiGAMPLS, lambda **settings: BUTAMP(printed=True, **settings)]


@pytest.mark.parametrize("make", RECEIVERS)
def test_a_receiver_shows_its_layers_and_calls_every_one(make):
    receiver, called = make(max_iterations=2), set()
    for name, layer in receiver.named_modules():
        layer.register_forward_hook(lambda *_, name=name: called.add(name))
    rismp_torch.estimate(**rismp_torch.simulate(system=TINY, trials=1).observed, algorithm=receiver)
    assert called == {name for name, _ in receiver.named_modules()}
    assert len(list(receiver.children())) >= 3
    assert all(f"({name}): " in repr(receiver) for name, _ in receiver.named_children())
    assert "max_iterations=2" in repr(receiver)


class Slowed(AMPSolver):
    def __init__(self):
        super().__init__()
        self.register_buffer("share", torch.tensor(0.5))

    def forward(self, problem, prior, memory, steps, damping):
        return super().forward(problem, prior, memory, steps, damping * self.share)


def test_a_swapped_layer_runs_and_belongs_to_its_receiver_alone():
    given, receiver = rismp_torch.simulate(system=TINY, trials=1).observed, BAMP(max_iterations=5)
    receiver.solver = Slowed()
    swapped, slowed, usual = (
        rismp_torch.estimate(**given, algorithm=each).h_r
        for each in (receiver, BAMP(max_iterations=5, inner_damping=0.35), BAMP(max_iterations=5))
    )
    torch.testing.assert_close(swapped, slowed)
    assert not torch.allclose(swapped, usual)
    assert receiver.to(torch.float64).state_dict()["solver.share"].dtype == torch.float64


@pytest.mark.parametrize("snr_db", [20, 50])
def test_the_linear_start_saves_iterations_on_the_known_rows_and_loses_nothing(snr_db):
    frames = rismp_torch.simulate(system=SMALL, snr_db=snr_db, trials=2)
    started, printed = (
        rismp_torch.estimate(**frames.observed, algorithm=BUTAMP(printed=printed)) for printed in (False, True)
    )
    assert started.start_iterations.sum() < 0.6 * printed.start_iterations.sum()
    assert frames.score(started)["nmse_hb_db"] < frames.score(printed)["nmse_hb_db"] + 0.5
