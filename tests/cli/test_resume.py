"""Sweeps that are stopped, extended, spread out and pooled."""

import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from rismp_torch.files.arrays import ArrayFile
from rismp_torch.sweeps.experiment import Experiment
from tests.support import TINY, assert_same_figures, overrides, read_rows

POINT = (*overrides(TINY), "channel.density=0.6", "batch_size=2", "threads=1", "log.curve_trials=0")
SWEEP = ("-m", *POINT, "algorithm=ls,true_channel", "snr_db=10,20")


def batch_files(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).glob("jobs/*/trials-*.json")}


@pytest.fixture
def whole(cli, tmp_path_factory):
    """The rows of the sweep run in one go, which is done once and then copied."""
    if not (kept := tmp_path_factory.getbasetemp() / "whole").exists():
        cli("rismp", *SWEEP, "trials=6", f"hydra.sweep.dir={kept}")
    shutil.copytree(kept, "whole")
    return read_rows("whole")


def fail_on(monkeypatch, error, when):
    run = Experiment.run

    def failing(self, trials, *rest):
        if when(self, trials):
            raise error
        return run(self, trials, *rest)

    monkeypatch.setattr(Experiment, "run", failing)


def test_more_trials_extend_a_sweep_whatever_the_batch_size(cli, whole, monkeypatch):
    cli("rismp", *SWEEP, "trials=3", "hydra.sweep.dir=out")
    before = batch_files()
    fail_on(monkeypatch, AssertionError("run twice"), lambda point, trials: min(trials) < 3)
    assert cli("rismp", *SWEEP, "trials=6", "batch_size=5", "hydra.sweep.dir=out").code == 0
    assert before.items() < batch_files().items()
    assert_same_figures(read_rows("out"), whole)


@pytest.mark.parametrize("change", ["system.users=5", "seed=1", "signal=qpsk", "channel.density=0.5", "learn=true"])
def test_another_experiment_is_refused_by_name(cli, whole, change):
    before = batch_files("whole")
    cli("rismp", *SWEEP, change, "hydra.sweep.dir=whole").refused(
        "another experiment", f"{change.partition('=')[0]} is "
    )
    assert batch_files("whole") == before
    assert read_rows("whole") == whole


def test_a_swept_key_may_grow_and_a_sweep_below_is_not_mixed_in(cli):
    arguments = ("-m", *POINT, "trials=1")
    cli("rismp", *arguments, "algorithm=ls", "hydra.sweep.dir=out/below")
    cli("rismp", *arguments, "algorithm=bamp,butamp", "hydra.sweep.dir=out")
    assert cli("rismp", *arguments, "algorithm=bigamp_ls", "hydra.sweep.dir=out").code == 0
    assert sorted(row["algorithm"] for row in read_rows("out")) == ["bamp", "bigamp_ls", "butamp"]


def test_a_changed_channel_file_is_another_experiment(cli):
    arguments = ("channel=file", "channel.h_r=a.npz", "algorithm=ls", "trials=1", "hydra.run.dir=out")
    np.savez("a.npz", h_r=np.ones((4, 3)), h_b=np.ones((3, 1)))
    assert cli("rismp", *arguments).code == 0
    np.savez("a.npz", h_r=np.ones((4, 3)), h_b=-np.ones((3, 1)))
    cli("rismp", *arguments).refused("channel.content is")


def test_a_channel_file_is_read_once_for_a_whole_sweep(cli, monkeypatch):
    np.savez("a.npz", h_r=np.ones((4, 3)), h_b=np.ones((3, 1)))
    read, names = ArrayFile.read, []
    monkeypatch.setattr(ArrayFile, "read", lambda file, name: names.append(name) or read(file, name))
    cli("rismp", "-m", "channel=file", "channel.h_r=a.npz", "algorithm=ls", "trials=1", "snr_db=0,1,2")
    assert names == ["h_r", "h_b"]


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt(), 130), (RuntimeError("boom"), 1)])
def test_an_interruption_or_a_failed_job_keeps_the_rest_and_the_report(cli, whole, monkeypatch, error, code):
    with monkeypatch.context() as patch:
        fail_on(
            patch, error, lambda point, trials: point.algorithm == "ls" and point.settings.snr_db == 20 and 4 in trials
        )
        ending = cli("rismp", *SWEEP, "trials=6", "hydra.sweep.dir=out")
    assert ending.code == code
    assert "4 of 6 (incomplete)" in ending.out
    assert ("RuntimeError: boom" in ending.err) == (code == 1)
    assert [row["trials"] for row in read_rows("out")] == ["6", "4", *["6" if code == 1 else "0"] * 2]
    assert "(incomplete)" in cli("rismp-report", "input=out").out
    assert cli("rismp", *SWEEP, "trials=6", "hydra.sweep.dir=out").code == 0
    assert_same_figures(read_rows("out"), whole)


def test_a_full_disk_leaves_the_stored_trials_readable(cli, whole, monkeypatch):
    def sync(descriptor):
        if len(batch_files()) >= 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        ending = cli("rismp", *SWEEP, "trials=6", "hydra.sweep.dir=out")
    assert ending.code == 1
    assert "No space left on device" in ending.err
    assert not list(Path("out").rglob("*.tmp"))
    cli("rismp-report", "input=out")
    assert [row["trials"] for row in read_rows("out")] == ["6", "2", "0", "0"]


@pytest.mark.filterwarnings("always")
def test_a_damaged_batch_is_reported_and_run_again(cli, whole):
    path, content = next(iter(batch_files("whole").items()))
    path.write_bytes(content[:40])
    assert "is damaged" in cli("rismp-report", "input=whole").err
    assert sum(row["complete"] == "false" for row in read_rows("whole")) == 1
    cli("rismp", *SWEEP, "trials=6", "hydra.sweep.dir=whole")
    assert_same_figures(read_rows("whole"), whole)


@pytest.mark.slow
def test_a_killed_sweep_ends_with_the_same_figures(cli):
    arguments = (*SWEEP, "trials=60")
    process = subprocess.Popen(
        [sys.executable, "-m", "rismp_torch", *arguments, "hydra.sweep.dir=out"], stderr=subprocess.DEVNULL
    )
    while len(list(Path("out").glob("jobs/*/trials-*.json"))) < 20 and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    assert process.wait() < 0
    for folder in ("out", "whole"):
        cli("rismp", *arguments, "batch_size=64", f"hydra.sweep.dir={folder}")
    assert_same_figures(read_rows("out"), read_rows("whole"))


@pytest.mark.parametrize("launcher", ["gpus", "submitit_local"])
@pytest.mark.slow
def test_launchers_give_the_same_table(cli, launcher):
    arguments = ("-m", *POINT, "algorithm=bvamp,ls", "trials=4")
    cli("rismp", *arguments, "hydra.sweep.dir=whole")
    command = [sys.executable, "-m", "rismp_torch", *arguments, f"hydra/launcher={launcher}", "hydra.sweep.dir=out"]
    subprocess.run(command, check=True, capture_output=True)
    assert_same_figures(read_rows("out"), read_rows("whole"))


def test_the_slurm_config_composes(cli):
    assert "SlurmLauncher" in cli("rismp", "hydra/launcher=slurm", "--cfg", "hydra").out


def test_seeds_pool_and_a_copied_folder_counts_once(cli):
    for seed in (0, 1):
        cli("rismp", *POINT, "algorithm=ls", "trials=3", f"seed={seed}", f"hydra.run.dir=all/{seed}")
    shutil.copytree("all/1", "all/copy")
    cli("rismp-report", "input=all")
    (row,) = read_rows("all")
    ratios = [10 ** (float(read_rows(f"all/{seed}")[0]["nmse_x_db"]) / 10) for seed in (0, 1)]
    assert (row["trials"], row["seed"]) == ("6", "0 1")
    assert 10 ** (float(row["nmse_x_db"]) / 10) == pytest.approx(sum(ratios) / 2, rel=1e-4)


@pytest.mark.parametrize("target", ["stop.interval_db=3", "stop.bit_errors=300"])
def test_a_point_stops_when_precise_enough_whatever_the_batch_size(cli, target):
    for size in (2, 50):
        ending = cli(
            "rismp",
            *POINT,
            "algorithm=ls",
            "signal=qpsk",
            "snr_db=5",
            "trials=500",
            target,
            f"batch_size={size}",
            f"hydra.run.dir={size}",
        )
        assert ending.code == 0
    (row,) = read_rows("2")
    assert 10 <= int(row["trials"]) < 100
    assert (
        int(row["bit_errors"]) >= 300
        if "bit" in target
        else float(row["nmse_eff_db_high"]) - float(row["nmse_eff_db_low"]) <= 3
    )
    assert_same_figures([row], read_rows("50"))
