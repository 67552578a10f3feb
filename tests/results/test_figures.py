"""The kinds of figure, and the tables of their numbers."""

import numpy as np
import pandas as pd
import pytest

import rismp_torch
from rismp_torch import InputError
from rismp_torch.results.canvas import styles_of
from tests.support import TINY

KEYS = {"system": TINY, "trials": 3, "algorithm": "bvamp"}


def test_a_map_shows_each_points_figure_on_readable_axes():
    rows = rismp_torch.sweep({"channel.density": [0.4, 0.6], "snr_db": [10, 20, 30]}, **KEYS)
    axes = rows.figure(kind="map", x="channel.density", y="nmse_hb_db").axes[0]
    expected = np.reshape([row["nmse_hb_db"] for row in rows], (2, 3)).T
    np.testing.assert_allclose(np.reshape([*axes.collections, *axes.images][0].get_array(), (3, 2)), expected)
    assert not {".", "_"} & set(axes.get_xlabel() + axes.get_ylabel())


def test_a_map_needs_two_swept_keys():
    with pytest.raises(InputError, match="two"):
        rismp_torch.sweep({"snr_db": [10, 20]}, **KEYS).figure(kind="map")


@pytest.mark.figures
def test_the_tables_hold_the_figures_numbers(tmp_path):
    rows = rismp_torch.sweep({"snr_db": [10, 20]}, folder=tmp_path, **KEYS)
    table = pd.read_csv(tmp_path / "results.dat", sep=r"\s+", comment="#")
    (column,) = (name for name in table if name.endswith("nmse-hb-db"))
    np.testing.assert_allclose(table[column], [row["nmse_hb_db"] for row in rows], atol=1e-3)
    assert list(table["snr-db"]) == [10, 20]
    curves = pd.read_csv(tmp_path / "convergence.dat", sep=r"\s+", comment="#")
    assert sum(name.endswith("predicted-hb-db") for name in curves) == 2

    trials = sorted(row["nmse_hb_db"] for row in rismp_torch.load_trials(tmp_path) if row["snr_db"] == 10)
    line = rows.figure(kind="cdf", y="nmse_hb_db").axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata()[1:], np.c_[trials, [1 / 3, 2 / 3, 1]])


def test_receivers_keep_colours_of_their_own_beside_one_that_has_variants():
    names = [(("algorithm", name),) for name in ("bvamp", "butamp", "bamp", "ls")]
    names += [(("algorithm", "bigamp_ls"), ("system.pilots", count)) for count in (100, 150)]
    assert len({style["color"] for style in styles_of(dict.fromkeys(names, ()), "snr_db")}) == 6
