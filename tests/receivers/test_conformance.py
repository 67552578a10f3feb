"""Every receiver against its row of the table of features."""

from types import MappingProxyType

import pytest

import rismp_torch
from rismp_torch.receivers import ScheduledEM
from rismp_torch.receivers.registry import RECEIVERS
from tests.support import DENSE

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")


def faults(receiver, **options):
    return [each for each in rismp_torch.check_receiver(receiver, thorough=False, **options) if each.fault]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RECEIVERS if name != "three_phase"])
def test_a_receiver_does_what_its_row_says(name):
    assert not faults(name, pairs=name in ("scheduled_em", "parafac_ls", "omp"))


def test_the_suite_finds_a_receiver_that_belies_its_row():
    class Boastful(rismp_torch.receivers.LeastSquares):
        features = MappingProxyType({"decoder": "ignores"})

    assert any("without a warning" in each.fault for each in faults(Boastful(), pairs=False))


def test_a_wrapper_calls_the_receivers_own_forward():
    class Counting(ScheduledEM):
        calls = 0

        def forward(self, *args, **kwargs):
            self.calls += 1
            return super().forward(*args, **kwargs)

    frames, receiver = rismp_torch.simulate(system=DENSE, channel="rayleigh", trials=1), Counting(max_iterations=5)
    rismp_torch.estimate(**frames.observed, algorithm=receiver, impairments="gain")
    assert receiver.calls


def test_an_ignored_argument_is_named():
    frames = rismp_torch.simulate(system=DENSE, channel="rayleigh", trials=1)
    with pytest.warns(rismp_torch.SetupWarning, match="CascadeLS makes no use of ris_shape"):
        rismp_torch.estimate(**frames.observed | {"ris_shape": (8,)}, algorithm="cascade_ls")
