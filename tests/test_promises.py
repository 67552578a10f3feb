"""Results that a release stored keep opening whole, and a seed keeps its frames. tests/fixtures/ holds such results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rismp_torch
from tests.support import ROOT, read_rows

FIXTURES = ROOT / "tests" / "fixtures"
STORED = ("format1", "geometric_2d28682", "release_2d28682/paper", "release_2d28682/blocks")
STORED += ("release_a2ef4a7/radios", "release_a2ef4a7/statistics")


@pytest.mark.parametrize("stored", STORED)
def test_a_result_of_format_1_opens_whole_and_takes_no_trials_of_other_code(stored, cli):
    shutil.copytree(FIXTURES / stored, "old")
    expected = read_rows("old")
    assert cli("rismp-report", "input=old").code == 0
    for row, old in zip(read_rows("old"), expected, strict=True):
        # Means and counts stay. Intervals may be corrected.
        assert {name: old[name] for name in old if not name.endswith(("_low", "_high"))}.items() <= row.items()
    before = read_rows("old")
    command = Path("old/command.txt").read_text().split()
    cli("rismp", *command, "trials=3", "hydra.sweep.dir=old").refused("have changed since", "another folder")
    assert cli("rismp-report", "input=old").code == 0
    assert read_rows("old") == before


@pytest.mark.parametrize("drawn", json.loads((FIXTURES / "release_2d28682" / "frames.json").read_text()))
def test_a_seed_draws_the_frames_that_it_drew(drawn):
    y = rismp_torch.simulate(trials=2, seed=3, **drawn["keys"]).y
    assert list(y.shape) == drawn["shape"]
    expected = np.array(drawn["real"]) + 1j * np.array(drawn["imag"])
    np.testing.assert_allclose(y.flatten()[[0, y.numel() // 3, -1]], expected, rtol=1e-9)


def test_a_later_format_is_refused(cli):
    shutil.copytree(FIXTURES / "format1", "new")
    path = next(Path("new").glob("jobs/*/job.json"))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 999}))
    cli("rismp-report", "input=new").refused("format 999", "upgrade")
