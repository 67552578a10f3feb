"""A sweep draws each trial once."""

from collections import Counter

import pytest

import rismp_torch
from rismp_torch.scenario import store
from rismp_torch.scenario.trials import Scenario
from tests.support import TINY

SWEPT = {"system.pilots": [8, 12], "snr_db": [0, 20], "algorithm": ["ls", "true_channel"]}
KEYS = {"system": {key: size for key, size in TINY.items() if key != "pilots"}, "signal": "qpsk", "trials": 3}


@pytest.fixture
def streams(monkeypatch):
    rng, counts = Scenario._rng, Counter()

    def counting(scenario, trial, stream):
        counts[stream.name] += trial > 0
        return rng(scenario, trial, stream)

    monkeypatch.setattr(Scenario, "_rng", counting)
    return counts


def figures(rows):
    return [(row["nmse_x_db"], row["bit_errors"]) for row in rows]


def test_points_share_what_they_can_and_give_the_rows_of_separate_runs(streams, monkeypatch):
    rows = rismp_torch.sweep(SWEPT, **KEYS)
    assert (streams["CHANNEL"], streams["NOISE"]) == (2, 4)
    monkeypatch.setattr(store, "MEMORY_SHARE", 0)
    assert figures(rismp_torch.sweep(SWEPT, **KEYS)) == figures(rows)
    assert streams["CHANNEL"] == 2 + 8 * 2


@pytest.mark.parametrize(
    "swept", [{"seed": [0, 1]}, {"channel.density": [0.5, 0.9]}, {"signal": ["bpsk", "8psk"]}], ids=str
)
def test_points_that_differ_share_nothing_that_they_must_not(swept, monkeypatch):
    keys = {"system": TINY, "algorithm": "ls", "trials": 2}
    together = rismp_torch.sweep(swept | {"snr_db": [0, 20]}, **keys)
    monkeypatch.setattr(store, "MEMORY_SHARE", 0)
    assert figures(rismp_torch.sweep(swept | {"snr_db": [0, 20]}, **keys)) == figures(together)
