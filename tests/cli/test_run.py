"""rismp and rismp-report: what a sweep leaves, and what is refused."""

import io
import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from rismp_torch.receivers.registry import RECEIVERS, default_settings
from rismp_torch.results.plots import make_figure
from rismp_torch.results.table import read_results
from rismp_torch.scenario.system import DEFAULT_TOTALS
from rismp_torch.sweeps.compose import composer
from rismp_torch.sweeps.job import Reporter
from rismp_torch.sweeps.resources import Machine
from rismp_torch.sweeps.settings import Settings
from rismp_torch.sweeps.sweep import Sweep
from tests.support import ROOT, TINY, assert_same_figures, figures, overrides, read_rows

QUICK = (*overrides(TINY), "channel.density=0.6", "trials=3", "hydra.run.dir=out", "hydra.sweep.dir=out")
PRESETS = sorted(path.stem for path in (ROOT / "conf" / "experiment").glob("*.yaml"))


def scalars(pattern):
    (folder,) = Path("out/tensorboard").glob(pattern)
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {each.step: each.value for each in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.mark.figures
def test_a_sweep_leaves_a_table_a_plot_and_tensorboard_runs(cli):
    ending = cli("rismp", "-m", *QUICK, "algorithm=auto,ls", "snr_db=-0.5,0,20", "signal=qpsk", "log.curve_trials=3")
    assert ending.code == 0
    assert "identifiable: the data" in ending.err
    rows = read_rows("out")
    assert [(row["algorithm"], row["snr_db"]) for row in rows] == [
        (a, s) for a in ("bvamp", "ls") for s in ("-0.5", "0", "20")
    ]
    expected = figures("bvamp", TINY, "qpsk", trials=3, channel={"name": "sparse", "density": 0.6})
    assert float(rows[2]["nmse_hb_db"]) == pytest.approx(expected["nmse_hb_db"], abs=0.02)
    assert f"{float(rows[2]['nmse_hb_db']):.1f}" in ending.out
    assert rows[5]["nmse_hb_db"] == ""
    assert Path("out/results.png").read_bytes().startswith(b"\x89PNG")

    curves = scalars("convergence/20dB,bvamp_*")
    assert {
        f"convergence/{name}" for name in ("nmse_x_db", "nmse_hb_db", "nmse_hr_db", "residual_db", "damping")
    } <= set(curves)
    assert list(curves["convergence/nmse_hb_db"].values())[-1] == pytest.approx(expected["nmse_hb_db"], abs=0.02)
    assert list(scalars("snr/ls*")["against_snr_db_times_10/nmse_x_db"]) == [-5, 0, 200]
    assert scalars("hparams/20dB,bvamp_*")["point/nmse_hb_db"][0] == pytest.approx(expected["nmse_hb_db"], abs=0.02)


@pytest.mark.figures
def test_a_repeated_sweep_draws_its_report_again_only_if_that_is_out_of_date(cli):
    def drawn(command, *more):
        assert cli(command, *more).code == 0
        return Path("out/results.png").stat().st_mtime_ns

    sweep = "rismp", "-m", *QUICK, "algorithm=ls", "plot.y=[nmse_x_db]"
    first = drawn(*sweep)
    assert drawn(*sweep) == first
    Path("out/results.pdf").unlink()
    mended = drawn(*sweep)
    assert Path("out/results.pdf").exists()
    assert first < mended < drawn(*sweep, "trials=4") < drawn("rismp-report", "input=out")


def test_each_swept_key_is_a_column(cli):
    cli("rismp", "-m", *QUICK, "algorithm=ls", "system.pilots=8,16", "batch_size=1,2")
    rows = read_rows("out")
    assert [(row["system.pilots"], row["batch_size"], row["trials"]) for row in rows] == [
        (p, b, "3") for p in ("8", "16") for b in "12"
    ]
    assert rows[-1]["nmse_x_db"] == rows[-1]["ber"] == ""


def test_no_bit_errors_are_shown_as_an_upper_limit(cli):
    assert "<6.1e-01" in cli("rismp", *QUICK, "algorithm=true_channel", "signal=qpsk", "snr_db=60").out
    assert float(read_rows("out")[0]["ber_high"]) == pytest.approx(-math.log(0.025) / 3 / 2, rel=1e-4)
    assert float(read_rows("out")[0]["fer_high"]) == pytest.approx(1 - 0.025 ** (1 / 3), rel=1e-4)


@pytest.mark.parametrize(
    ("label", "cell"), [("'=1+2'", "'=1+2"), ("été (v2)", "été (v2)"), (r"'_$\frac$, [b]'", r"_$\frac$, [b]")]
)
@pytest.mark.figures
def test_labels_stay_text(cli, label, cell):
    ending = cli("rismp", *QUICK, "algorithm=ls", f"label={label}", f"plot.title={label}")
    assert ending.code == 0
    assert cell.lstrip("'") in ending.out
    assert read_rows("out")[0]["label"] == cell


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.slow
def test_every_point_of_a_preset_is_sound_and_its_first_runs(preset, tmp_path):
    with composer() as compose:
        points, swept = compose.keyword_sweep({}, {"experiment": preset, "trials": 1, "log.curve_trials": 0})
    plan = Sweep(points, swept, tmp_path, Machine(1, 1), Reporter())
    # The three-phase estimator sits out the other protocol's four points.
    assert len(plan.jobs) == len(points) - 4 * (preset == "wang_liu_cui") > 5
    assert plan.run(points[-1 if preset == "few_pilots" else 0].values) is None
    assert make_figure(read_results(tmp_path)).axes


def test_the_yaml_defaults_are_the_codes():
    config = yaml.safe_load((ROOT / "conf" / "config.yaml").read_text())
    config |= yaml.safe_load((ROOT / "conf" / "scenario.yaml").read_text())
    for name in ("defaults", "hydra"):
        del config[name]
    assert DEFAULT_TOTALS.items() <= config["system"].items()
    config["system"] |= dict.fromkeys(("antennas", "elements", "users", *DEFAULT_TOTALS))
    assert Settings.checked(config) == Settings()
    for name in RECEIVERS:
        assert yaml.safe_load((ROOT / "conf" / "algorithm" / f"{name}.yaml").read_text()) == {
            "name": name,
            **default_settings(name),
        }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("snr=3", "unknown key snr"),
        ("+snr=3", "unknown key snr"),
        ("system.user=3", "unknown key system.user"),
        ("+algorithm.damping=0.3", "damping"),
        ("algorithm=gamp", "algorithm/gamp"),
        ("algorithm=bamp algorithm.damping=0", "damping must be above 0"),
        ("experiment=nope", "experiment/nope"),
        ("system.pilots=17", "system.pilots=17 is more than the frame's system.slots=16"),
        ("-m system.pilots=8,17", "system.pilots=17"),
        ("system.known_rows=25", "system.known_rows=25"),
        ("trials=0", "trials should be greater than or equal to 1"),
        ("trials=2.5", "trials should be a valid integer"),
        ("trials=true", "trials should be a number"),
        ("snr_db=nan", "snr_db should be a finite number"),
        ("snr_db=0,10", "add -m"),
        ("-m snr_db=range(3,1)", "no points"),
        ("hydra/launcher=slurm", "hydra/launcher=slurm works only with -m"),
        ("-m hydra/sweeper=optuna", "hydra/sweeper=optuna is not supported"),
        ("device=tpu", "device must be"),
        ("channel.density=0", "channel.density must be"),
        ("channel=file channel.h_r=gone.mat", "gone.mat does not exist"),
        ("stop.bit_errors=5", "needs a signal that carries bits"),
        ("plot.y=[nope]", "plot.y must list"),
        ("system.antennas=100000000 system.slots=100000", "would need about"),
        pytest.param(
            "device=cuda",
            "finds no CUDA devices",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA"),
        ),
    ],
)
def test_bad_settings_get_one_line_and_store_nothing(cli, arguments, words):
    flags = [each for each in arguments.split() if each == "-m"]
    cli("rismp", *flags, *QUICK, *arguments.split()[len(flags) :]).refused(words)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"trials: [1", "mine.yaml"),
        (b"trials: 1\ntrials: 2", "duplicate key trials"),
        (b"trails: 2", "unknown key trails"),
        (b"label: \x00\x81\x8d\x00\x00", "is not text"),
    ],
)
def test_a_broken_preset_of_ones_own_gets_one_line(cli, content, words):
    Path("experiment").mkdir()
    Path("experiment/mine.yaml").write_bytes(b"# @package _global_\n" + content)
    cli("rismp", "--config-dir", ".", "experiment=mine").refused(words)


def test_a_report_needs_stored_results(cli):
    cli("rismp-report").refused("input is missing")
    cli("rismp-report", "input=gone").refused("gone does not exist")
    cli("rismp-report", "input=.").refused("holds no stored results")


@pytest.mark.parametrize("start", ["\ufeff", "---\r\n", None])
def test_a_presets_header_is_found_as_editors_save_it(cli, start):
    Path("experiment").mkdir()
    header = "" if start is None else f"{start}# @package _global_\r\n"
    Path("experiment/mine.yaml").write_bytes(f"{header}snr_db: 7\r\n".encode())
    ending = cli("rismp", "--config-dir", ".", "experiment=mine", "algorithm=ls", *QUICK)
    if start is None:
        ending.refused("must begin with the line: # @package _global_")
    else:
        assert read_rows("out")[0]["snr_db"] == "7"


def test_an_ascii_terminal_still_gets_the_report(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("rismp", *QUICK, "algorithm=ls", "label=café").code == 0
    assert read_rows("out")[0]["label"] == "café"


@pytest.mark.slow
def test_a_preset_in_utf_16_runs_in_a_launchers_workers(cli):
    Path("experiment").mkdir()
    for name, encoding in (("clean", "utf-8"), ("wide", "utf-16")):
        start = "---\r\n" * (name == "wide")
        Path(f"experiment/{name}.yaml").write_bytes(f"{start}# @package _global_\r\nsnr_db: 7\r\n".encode(encoding))
    arguments = ("-m", "--config-dir", ".", *QUICK, "algorithm=ls,true_channel")
    cli("rismp", *arguments, "experiment=clean", "hydra.sweep.dir=clean")
    workers = ("hydra/launcher=cores", "hydra.launcher.n_jobs=2")
    subprocess.run(
        [sys.executable, "-m", "rismp_torch", *arguments, "experiment=wide", *workers], check=True, capture_output=True
    )
    assert_same_figures(read_rows("out"), read_rows("clean"))


def test_a_tilde_is_the_home_folder_and_a_signal_has_any_spelling(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert cli("rismp", "-m", *QUICK, "algorithm=ls", "signal=QAM-16,8PSK", "hydra.sweep.dir=~/out").code == 0
    assert [row["signal"] for row in read_rows("home/out")] == ["16qam", "8psk"]
    assert [path.name for path in Path().iterdir()] == ["home"]
