"""A user's own method in a sweep, and what happens when it changes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError
from tests.support import TINY, assert_same_figures, overrides, read_rows

RIDGE = """
import torch
from helper import FLOOR

def ridge(y, pilots, strength=0.1, **told):
    gram = pilots @ pilots.mH + (strength + FLOOR) * torch.eye(pilots.shape[1])
    h_eff = y[..., : pilots.shape[2]] @ pilots.mH @ gram.inverse()
    return dict(h_eff=h_eff, x=torch.linalg.pinv(h_eff) @ y)

def scaled(y, pilots):
    return dict(h_eff=ridge(y, pilots)["h_eff"] * torch.load(f"w{y.shape[1]}"))

class Net(torch.nn.Module):
    display_name = "My net"

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, y, pilots):
        return dict(h_eff=ridge(y, pilots)["h_eff"] * self.gain)
"""
SMALL = (*overrides(TINY), "trials=2", "hydra.sweep.dir=out")


@pytest.fixture(autouse=True)
def _own_files(cli):
    Path("mine.py").write_text(RIDGE)
    Path("helper.py").write_text("FLOOR = 0.0")
    torch.save(1.0, "w24")
    torch.save({"gain": torch.tensor(0.5)}, "net.pt")
    yield
    for name in ("mine", "helper"):
        sys.modules.pop(name, None)


def least_squares(y, pilots):
    return {"h_eff": (y[..., : pilots.shape[2]] @ torch.linalg.pinv(pilots)).numpy()}


def test_a_function_runs_beside_a_receiver_with_its_own_setting_and_name(cli):
    own = "+algorithm.strength=0", "+algorithm.display_name=Ridge"
    assert cli("rismp", "-m", "algorithm=ls,mine:ridge", "signal=qpsk", *own, *SMALL).code == 0
    ours, theirs = read_rows("out")
    assert theirs["algorithm"] == "mine:ridge"
    for name in ("nmse_eff_db", "nmse_x_db", "ber"):
        assert float(theirs[name]) == pytest.approx(float(ours[name]), abs=1e-3)


@pytest.mark.parametrize(
    ("algorithm", "change", "named"),
    [
        (["algorithm=mine:ridge"], lambda: Path("mine.py").write_text(RIDGE.replace("0.1", "0.9")), "mine:ridge"),
        (["algorithm=mine:ridge"], lambda: Path("helper.py").write_text("FLOOR = 9.0"), "mine:ridge"),
        (["algorithm=mine:scaled"], lambda: torch.save(0.5, "w24"), "w24"),
        (
            ["algorithm=mine:Net", "+algorithm.weights=net.pt"],
            lambda: torch.save({"gain": torch.tensor(0.1)}, "net.pt"),
            "mine:Net",
        ),
    ],
)
def test_a_change_of_code_or_weights_is_refused_and_shows_in_a_new_folder(algorithm, change, named, cli):
    for _ in range(2):
        assert cli("rismp", "-m", *algorithm, *SMALL).code == 0
    change()
    cli("rismp", "-m", *algorithm, *SMALL).refused(named, "changed")
    with pytest.raises(InputError, match="changed"):
        rismp_torch.replay(rismp_torch.load_trials("out")[0])
    assert cli("rismp", "-m", *algorithm, *SMALL[:-1], "hydra.sweep.dir=new").code == 0
    assert read_rows("new")[0]["nmse_eff_db"] != read_rows("out")[0]["nmse_eff_db"]


def test_sweep_takes_objects_and_notices_that_one_has_changed():
    gain = torch.ones(())

    def mine(y, pilots):
        return {"h_eff": least_squares(y, pilots)["h_eff"] * gain.item()}

    mine.display_name = "Mine, at $5"
    swept, keys = {"algorithm": ["bvamp", mine, rismp_torch.receivers.LeastSquares()]}, {"system": TINY, "trials": 2}
    rows = rismp_torch.sweep(swept, folder="out", **keys)
    assert rows[1]["nmse_eff_db"] == pytest.approx(rows[2]["nmse_eff_db"], abs=1e-3)
    assert rismp_torch.sweep(swept, folder="out", **keys) == rows
    figure = rows.figure()
    assert "Mine, at $5" in [each.get_text() for each in figure.legends[0].get_texts()]
    assert r"\Phi" in figure.axes[-1].get_ylabel()
    gain += 1
    with pytest.raises(InputError, match="have changed since: its trial"):
        rismp_torch.sweep(swept, folder="out", **keys)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("nowhere:ridge", "No module named 'nowhere'; is nowhere.py in"),
        ("mine:lasso", "has no attribute 'lasso'"),
        ({"name": "mine:scaled", "strength": 1}, "unknown key algorithm.strength"),
        (lambda y: {"h_eff": y}, r"h_eff of shape \(1, 24, 16\), which should be \(1, 24, 6\)"),
        (lambda y: y, "must return a dict"),
        (lambda y: {"channel": y}, "returned 'channel'"),
        (lambda y: {"x": np.full((1, 6, 16), np.nan)}, "non-finite"),
        (lambda y, h_r: {}, "needs h_r"),
    ],
)
def test_what_is_wrong_with_a_method_is_named(method, message):
    with pytest.raises(InputError, match=message):
        rismp_torch.sweep(algorithm=method, system=TINY, trials=1)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["cores", "submitit_local"])
def test_it_runs_under_a_launcher(cli, launcher):
    arguments = ("-m", *SMALL, "algorithm=mine:ridge", "snr_db=10,20")
    cli("rismp", *arguments, "hydra.sweep.dir=plain")
    # -P, because the installed command does not have the current folder on its path either.
    command = [sys.executable, "-P", "-m", "rismp_torch", *arguments, f"hydra/launcher={launcher}"]
    subprocess.run(command, check=True, capture_output=True)
    assert_same_figures(read_rows("out"), read_rows("plain"))
