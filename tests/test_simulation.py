"""simulate, score and sweep."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from matplotlib.figure import Figure

import rismp_torch
from rismp_torch import InputError, SetupWarning
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.settings import flatten
from tests.support import DENSE, SCHEDULE, SMALL, TINY, read_rows

SIZES = {key: value for key, value in TINY.items() if key != "pilots"}
QUICK = {"system": TINY, "algorithm": "ls", "trials": 2}


@pytest.mark.parametrize(
    ("algorithm", "keys"),
    [
        ("butamp", {"system": SMALL}),
        ("bvamp", {"system": SMALL, "learn": True, "rows": {"source": "parafac", "slots": 32}}),
        ("auto", {"system": DENSE | {"direct_path_db": -3}, "channel": "rayleigh", "signal": "qpsk", "snr_db": 5}),
        ("auto", {"system": SCHEDULE, "channel": "street_canyon", "signal": "qpsk", "snr_db": 5, "seed": 3}),
    ],
)
@pytest.mark.slow
def test_the_three_ways_agree(cli, algorithm, keys):
    frames = rismp_torch.simulate(**keys, trials=2)
    by_hand = rismp_torch.score(frames, rismp_torch.estimate(**frames.observed, algorithm=algorithm))
    (row,) = rismp_torch.sweep(**keys, algorithm=algorithm, trials=2)
    assert not list(Path().iterdir())
    words = (f"{key}={value}" for key, value in flatten(keys).items())
    cli("rismp", *words, f"algorithm={algorithm}", "trials=2", "hydra.run.dir=out")
    (stored,) = read_rows("out")
    assert list(row) == list(stored)
    for name in ("nmse_x_db", "nmse_hb_db", "nmse_hr_db", "nmse_cascade_db", "predicted_hb_db"):
        assert [row[name], float(stored[name])] == pytest.approx([by_hand[name]] * 2, abs=0.02)
    assert by_hand["bit_errors"] == row["bit_errors"]


def test_what_is_observed_holds_no_more_than_a_receiver_may_see():
    frames = rismp_torch.simulate(system=TINY, trials=3, learn=True, algorithm="known_symbols")
    assert {"noise_var", "algorithm"}.isdisjoint(frames.observed)
    assert frames.observed["density"] is None
    assert torch.equal(frames.observed["pilots"], frames.x[..., :8])
    frames.observed["known_rows"].zero_()
    assert frames.h_r[:, :12].abs().sum() > 0


def test_rows_come_in_the_order_given_as_numbers_and_make_a_table_and_a_figure(tmp_path):
    rismp_torch.sweep({"snr_db": [10, 30], "system.pilots": [8]}, **QUICK | {"system": SIZES}, folder=tmp_path)
    rows = rismp_torch.sweep(
        {"snr_db": np.array([20, 10]), "system.pilots": (12, 8)}, **QUICK | {"system": SIZES}, folder=tmp_path
    )
    table = pd.DataFrame(rows)
    assert table[["snr_db", "system.pilots", "seed"]].to_numpy().tolist() == [
        [20, 12, 0],
        [20, 8, 0],
        [10, 12, 0],
        [10, 8, 0],
    ]
    assert table["nmse_x_db"].dtype == float
    assert len(read_rows(tmp_path)) == 5
    figure = rows.figure(y="nmse_eff_db")
    assert isinstance(figure, Figure)
    assert figure.axes[0].lines[0].get_ydata().tolist() == table["nmse_eff_db"][[2, 0]].tolist()


def test_a_preset_sweeps_its_own_keys_and_a_group_takes_a_dict():
    rows = rismp_torch.sweep({"snr_db": [5]}, experiment="ray_traced", trials=1)
    assert [row["algorithm"] for row in rows] == ["scheduled_em", "parafac_ls", "known_symbols"]
    rows = rismp_torch.sweep({"channel": ["rayleigh", {"name": "sparse", "density": 0.7}]}, **QUICK)
    assert [(row["channel"], row["channel.density"]) for row in rows] == [("rayleigh", None), ("sparse", 0.7)]


def test_nothing_global_changes_even_inside_a_hydra_application():
    def state():
        return torch.get_num_threads(), torch.get_rng_state().tolist(), dict(os.environ), warnings.showwarning

    rismp_torch.sweep(**QUICK)
    assert not GlobalHydra.instance().is_initialized()
    before = state()
    with initialize_config_module("rismp_torch.conf", version_base="1.3"):
        rismp_torch.sweep(**QUICK, threads=2)
        assert compose("report").input is None
    assert state() == before


def test_limits_are_warnings_and_a_failed_point_is_raised_after_the_others(tmp_path, monkeypatch):
    with pytest.warns(SetupWarning, match="no known rows"):
        rismp_torch.sweep(**QUICK | {"system": TINY | {"known_rows": 0}})
    run = Experiment.run
    monkeypatch.setattr(Experiment, "run", lambda point, *rest: run(point, *rest) if point.settings.snr_db else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        rismp_torch.sweep({"snr_db": [0, 10]}, **QUICK, folder=tmp_path)
    assert [row["trials"] for row in read_rows(tmp_path)] == ["0", "2"]


@pytest.mark.parametrize(
    ("swept", "keys", "message"),
    [
        ({}, {"snr": 3}, "unknown key snr"),
        ({}, {"snr_db": [1, 2]}, "snr_db should be a valid number"),
        ({}, {"system": {"user": 3}}, "unknown key system.user"),
        ({}, {"algorithm": "gamp"}, "algorithm must be one of"),
        ({}, {"algorithm": 3}, "algorithm must be the name of an option"),
        ({}, {"channel": {"name": "sparse", "paths": 3}}, "unknown key channel.paths"),
        ({}, {"experiment": "nope"}, "experiment must be one of"),
        ({}, {"config_dir": "gone"}, "not a folder"),
        ({}, {"system": {"real": True}, "signal": "qpsk"}, "signal=qpsk is complex"),
        ({"snr_db": 3}, {}, "needs a list"),
        ({"snr_db": []}, {}, "no points"),
        ({"snr_db": [1]}, {"snr_db": 2}, "both swept and fixed"),
        ([0, 10], {}, "takes a dict"),
    ],
)
def test_bad_keys_are_named(swept, keys, message):
    with pytest.raises(InputError, match=message):
        rismp_torch.sweep(swept, **keys)


def test_an_estimate_of_other_frames_is_refused():
    frames, others = (rismp_torch.simulate(system=TINY, trials=count) for count in (2, 1))
    with pytest.raises(InputError, match=r"found\.x has shape \(1, 6, 16\)"):
        rismp_torch.score(frames, rismp_torch.estimate(**others.observed, algorithm="ls"))
