"""The receivers' work at a small size, counted, so that it cannot creep."""

import pytest
import torch

import rismp_torch
from benchmarks.ledger import Ledger, count
from rismp_torch.receivers.registry import make_receiver
from tests.support import SMALL


def blocks(settings, kind):
    system = {"antennas": 16, "elements": 64, "users": 4, "phase_blocks": settings, "block_pilots": 4}
    return rismp_torch.simulate(system=system | {"pilot_kind": kind}, channel="rayleigh", trials=2)


def test_the_ledger_counts_a_known_product_and_a_known_sum():
    a, b = torch.ones(2, 500, 200, dtype=torch.complex64), torch.ones(2, 200, 200, dtype=torch.complex64)
    with Ledger() as ledger:
        (a @ b).mT + 1
    assert ledger.counts == {"products": 2, "traffic": 3.2, "eigh": 0, "calls": 2}


@pytest.mark.parametrize(("kind", "most"), [("orthogonal", (0.4, 28)), ("random", (5.5, 100))])
def test_the_work_under_a_schedule_has_not_grown(kind, most):
    counts = count("scheduled_em", blocks(48, kind))
    assert counts["products"] < most[0]
    assert counts["traffic"] < most[1]


def test_random_pilots_cost_little_more_than_orthogonal_ones_with_few_settings():
    random, orthogonal = (count("scheduled_em", blocks(8, kind)) for kind in ("random", "orthogonal"))
    assert random["products"] < 4 * orthogonal["products"]


@pytest.mark.parametrize(
    ("algorithm", "most"), [("bvamp", (1.49, 83, 4491)), ("butamp", (2.44, 119, 4302)), ("bamp", (2.38, 118, 4220))]
)
def test_the_work_of_an_iteration_has_not_grown(algorithm, most, monkeypatch):
    # A fixed depth, since rounding may move a stop by an iteration.
    monkeypatch.setenv("RISMP_PRODUCT", "plain")
    receiver = make_receiver(algorithm, {"max_iterations": 3})
    counts = count(
        receiver, rismp_torch.simulate(system=SMALL | {"slots": 200}, trials=1, device="cpu"), impairments="none"
    )
    assert all(
        counts[name] < 1.03 * limit for name, limit in zip(("products", "traffic", "calls"), most, strict=True)
    ), counts
