"""Single trials: listed, indexed, replayed and shown."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rismp_torch
from tests.support import CPU, ROOT, TINY, close, experiment, normal, overrides

DIVERGING = ("algorithm=bamp", "algorithm.damping=1", "algorithm.adaptive=false", "trials=3", *overrides(TINY))


def events(pattern):
    (run,) = Path("out/tensorboard").glob(pattern)
    return run, EventAccumulator(str(run)).Reload()


@pytest.mark.parametrize("algorithm", ["butamp", "true_channel"])
def test_a_replayed_trial_has_its_frame_and_its_figures(algorithm, tmp_path):
    keys = {"system": TINY, "signal": "qpsk", "snr_db": 8, "trials": 3, "seed": 5}
    (row,) = rismp_torch.sweep(algorithm=algorithm, folder=tmp_path, **keys)
    trials = rismp_torch.load_trials(tmp_path)
    assert sum(each["bit_errors"] for each in trials) == row["bit_errors"]
    frames, found = rismp_torch.replay(trials[2])
    assert torch.equal(frames.y, rismp_torch.simulate(**keys)[-1].y)
    assert frames.score(found)["nmse_x_db"] == pytest.approx(trials[2]["nmse_x_db"], abs=0.05)


@pytest.mark.parametrize("stored", ["format1", "release_2d28682/paper", "release_2d28682/blocks"])
def test_trials_of_the_releases_replay(stored):
    last = {row["algorithm"]: row for row in rismp_torch.load_trials(ROOT / "tests/fixtures" / stored)}
    for row in last.values():
        frames, found = rismp_torch.replay(row)
        # The linear receivers have not changed, so they show that the frame is the same.
        better, worse = (0.01, 0.01) if row["algorithm"] in ("ls", "true_channel") else (5, 1)
        name = "nmse_eff_db" if row["nmse_eff_db"] else "nmse_x_db"
        assert -better < frames.score(found)[name] - row[name] < worse


def test_a_stored_true_channel_goes_on_with_its_linear_detector(cli):
    shutil.copytree(ROOT / "tests/fixtures/release_2d28682/true_channel", "old")
    keys = Path("old/command.txt").read_text().split()
    assert cli("rismp", *keys, "trials=4", "hydra.sweep.dir=old").code == 0
    assert cli("rismp", *keys, "trials=4", "algorithm=true_channel_lmmse,true_channel", "hydra.sweep.dir=new").code == 0
    old, new = (rismp_torch.load_trials(folder) for folder in ("old", "new"))
    assert [(row["algorithm.detector"], row["bit_errors"]) for row in old] == [
        ("lmmse", row["bit_errors"]) for row in new[:4]
    ]
    assert sum(row["bit_errors"] for row in new[4:]) < sum(row["bit_errors"] for row in old)


def test_a_simulation_is_indexed_and_takes_a_users_symbols():
    symbols = normal(np.random.default_rng(0), 6, 8)
    frames = rismp_torch.simulate(system=TINY, trials=4, snr_db=30, symbols=symbols)
    np.testing.assert_array_equal(frames[1:3].x[..., 8:], [symbols] * 2)
    noise = (frames.y - frames.h_eff @ frames.x).abs().square().mean() / frames.y.abs().square().mean()
    assert noise == pytest.approx(1e-3, rel=0.2)
    assert len(chosen := frames[torch.tensor([True, False, False, True])]) == 2
    assert chosen.score({"h_eff": 1.1 * frames.h_eff[[0, 3]]})["nmse_eff_db"] == pytest.approx(-20)
    with pytest.raises(rismp_torch.InputError, match="symbols has shape"):
        rismp_torch.simulate(system=TINY, trials=1, symbols=symbols.T)


@pytest.mark.figures
def test_failed_trials_are_named_replayed_and_put_first_in_tensorboard(cli):
    ending = cli("rismp", *DIVERGING, "hydra.run.dir=out")
    assert "3 of 3 diverged: 0, 1, 2" in ending.out
    assert "open.html" in ending.out
    assert "?smoothing=0&pinnedCards=" in Path("out/tensorboard/open.html").read_text()
    assert events("summary")[1].Tags()["images"] == ["summary/3 of 3 trials diverged", "summary/figure"]
    run, curves = events("convergence/*")
    assert run.name.startswith("20dB,bamp")
    best, mean, worst = (
        curves.Scalars(tag)[0].value
        for tag in ("spread/residual_db_best", "convergence/residual_db", "spread/residual_db_worst")
    )
    assert best < mean < worst
    assert Path("out/convergence.pdf").exists()
    command = shlex.split(next(line for line in ending.out.splitlines() if "rismp-replay" in line))
    assert cli(*command).code == 0
    tag = f"trial_{command[-1][-1]}/nmse_hb_db"
    assert events("replay/*/*")[1].Scalars(tag)[0].value == pytest.approx(curves.Scalars(tag)[0].value, abs=0.01)


def test_a_figure_has_a_journals_width_and_formulas_only_when_asked_for():
    rows = rismp_torch.sweep({"label": [r"$\alpha$", "$5 or $^"]}, algorithm="bigamp_ls", system=TINY, trials=1)
    assert [rows.figure(columns=each).get_figwidth() for each in (1, 2)] == [3.5, 7.16]
    assert not any(each.get_parse_math() for each in rows.figure().legends[0].get_texts())
    assert rows.figure(x="iteration", y="nmse_hb_db").axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        rows[0]["nmse_hb_db"], abs=0.01
    )
    rows[1]["label"] = r"$\nothing$"
    with pytest.raises(rismp_torch.InputError, match="is no formula"):
        rows.figure(math=True)


def test_one_weak_pilot_of_16qam_does_not_rescale_the_constellation():
    system = {"antennas": 1, "elements": 1, "users": 1, "known_rows": 0, "slots": 33, "pilots": 1}
    point = experiment("true_channel", system, channel={"name": "rayleigh"}, signal="16qam", snr_db=5)
    truth = point.scenario.draw(range(64), CPU)
    llr = point.contender.answer(point.observe(truth), truth, None).llr[:, 0, :, 0]
    levels = torch.tensor([-3, -1, 1, 3]) / 10**0.5
    seen, noise = (truth.y / truth.h_eff[:, 0])[:, 0, 1:].real, (truth.noise_var / truth.h_eff[:, 0].abs() ** 2)
    fits = -((seen[..., None] - levels) ** 2) / noise
    close(llr[None], fits[..., 2:].logsumexp(-1) - fits[..., :2].logsumexp(-1), 1e-3)
