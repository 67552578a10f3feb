"""Folders of an earlier release, after keys have been added and defaults changed."""

import functools
import json
import shutil
from pathlib import Path

import pytest

import rismp_torch
from rismp_torch import InputError
from rismp_torch.cli import preflight
from rismp_torch.scenario.system import System
from rismp_torch.sweeps import compose, experiment, resume, settings, sweep
from tests.support import ROOT, TINY, read_rows

OLD = ROOT / "tests" / "fixtures" / "format1_auto"
COMMAND = (OLD / "command.txt").read_text().split()


def stored_trials(folder):
    return {path: path.read_bytes() for path in Path(folder).glob("jobs/*/trials-*.json")}


def become_a_later_release(monkeypatch):
    """Add a key, and change two defaults."""

    class LaterSystem(System):
        tilt: int = 3

    class LaterSettings(settings.Settings):
        system: LaterSystem = LaterSystem()

    plain = compose.plain

    def later_defaults(config):
        values = plain(config)
        values["system"] = {"tilt": 3} | values["system"] | {"phase_bits": 3}
        return values | {"learn": True}

    for module in (experiment, preflight, resume, sweep):
        monkeypatch.setattr(module, "Settings", LaterSettings)
    # The shipped defaults are read once in a process.
    monkeypatch.setattr(compose, "_shipped", functools.cache(compose._shipped.__wrapped__))
    for module in ("sweeps.compose", "cli.run"):
        monkeypatch.setattr(f"rismp_torch.{module}.plain", later_defaults)


@pytest.mark.slow
def test_an_old_sweep_extends_after_a_new_key_and_changed_defaults(cli, monkeypatch):
    cli("rismp", *COMMAND, "trials=2", "hydra.sweep.dir=old")
    expected, before = read_rows("old"), stored_trials("old")
    become_a_later_release(monkeypatch)
    assert cli("rismp", *COMMAND, "trials=2", "hydra.sweep.dir=old").code == 0
    assert (read_rows("old"), stored_trials("old")) == (expected, before)

    ending = cli("rismp", *COMMAND, "snr_db=10,20,30", "trials=3", "hydra.sweep.dir=old")
    assert "system.phase_bits=2" in ending.err
    assert [(row["algorithm"], row["trials"]) for row in read_rows("old")] == [("scheduled_em", "3")] * 3
    added = [json.loads(text)["trials"] for path, text in stored_trials("old").items() if path not in before]
    assert sorted(trial["index"] for batch in added for trial in batch) == [0, 1, 2, 2, 2]
    cli("rismp", *COMMAND, "+system.tilt=4", "hydra.sweep.dir=old").refused("system.tilt is 3 there and 4 here")

    monkeypatch.setattr(experiment, "automatic", lambda *_: "ls")
    cli("rismp", *COMMAND, "trials=4", "hydra.sweep.dir=old").refused("'scheduled_em' there and 'ls' here")


def test_old_seeds_draw_the_same_frames_and_pool_with_new_ones(cli):
    shutil.copytree(OLD, "all/old")
    cli("rismp", *COMMAND, "trials=2", "hydra.sweep.dir=again")
    for row, old in zip(read_rows("again"), read_rows("all/old"), strict=True):
        # Today's receiver is not that release's. Two other frames would differ by decibels.
        assert float(row["nmse_cascade_db"]) == pytest.approx(float(old["nmse_cascade_db"]), abs=0.6)
    cli("rismp", *COMMAND, "trials=1", "seed=1", "hydra.sweep.dir=all/new")
    cli("rismp-report", "input=all")
    assert [(row["seed"], row["trials"]) for row in read_rows("all")] == [("0 1", "3")] * 2


def test_only_keys_that_are_not_set_take_their_stored_values(tmp_path):
    first = rismp_torch.sweep(algorithm={"name": "ls", "lmmse": True}, system=TINY, snr_db=7, trials=1, folder=tmp_path)
    assert rismp_torch.sweep(trials=1, folder=tmp_path) == first
    with pytest.raises(InputError, match="snr_db is 7 there and 20 here"):
        rismp_torch.sweep(snr_db=20, folder=tmp_path)
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text("# @package _global_\nsnr_db: 20\n")
    with pytest.raises(InputError, match="snr_db is 7 there and 20 here"):
        rismp_torch.sweep(experiment="mine", config_dir=tmp_path, folder=tmp_path)


def test_an_option_keeps_the_keys_that_it_sets(tmp_path):
    keys = {"system": {"antennas": 8, "elements": 4, "users": 2, "known_rows": 6}, "trials": 1, "folder": tmp_path}
    rismp_torch.sweep({"algorithm": ["bigamp_ls_150", "ls"]}, **keys)
    rows = rismp_torch.sweep({"algorithm": ["bigamp_ls", "bigamp_ls_150"]}, **keys)
    assert [row["system.pilots"] for row in rows] == [100, 150]
