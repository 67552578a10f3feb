"""Sizes and shortcuts that the tests share."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

from rismp_torch.results.statistics import summarise
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.settings import Settings

ROOT = Path(__file__).parents[1]
CPU = torch.device("cpu")
SMALL = {"antennas": 160, "slots": 64, "elements": 64, "users": 32, "pilots": 32, "known_rows": 48}
TINY = {"antennas": 24, "slots": 16, "elements": 8, "users": 6, "pilots": 8, "known_rows": 12}
SCHEDULE = {"users": 4, "slots": 1024, "pilots": 128, "phase_blocks": 64, "known_rows": 0}
DENSE = {"antennas": 12, "elements": 8, "users": 3, "slots": 256, "pilots": 32, "phase_blocks": 16, "known_rows": 0}
CANYON = {"name": "file", "h_r": "street_canyon", "equal_power": True}
SURFACE = {
    "ris_shape": (8, 8),
    "bs_shape": (4, 4),
    "users": 2,
    "known_rows": 0,
    "phase_blocks": 32,
    "block_pilots": 2,
    "pilot_kind": "orthogonal",
}
LARGE = SURFACE | {"ris_shape": (16, 16), "bs_shape": (8, 8), "users": 4, "block_pilots": 4, "phase_bits": 1}
FEW_PATHS = {"name": "multipath", "bs_paths": 3, "user_paths": 3}
PUBLIC = ROOT.parent / "shared" / "data"
needs_public_files = pytest.mark.skipif(not PUBLIC.is_dir(), reason="other authors' files are not part of the project")
RECEIVERS = ("bvamp", "butamp", "bamp", "bigamp_ls", "ls", "scheduled_em", "parafac_ls")


def overrides(system):
    return [f"system.{key}={value}" for key, value in system.items()]


def experiment(algorithm="auto", system=SMALL, signal="gaussian", options=None, **settings):
    algorithm = {"name": algorithm, **(options or {})}
    return Experiment(
        Settings.checked({"algorithm": algorithm, "system": system, "signal": {"name": signal}, **settings})
    )


def figures(*args, trials=4, **kwargs):
    return summarise(experiment(*args, **kwargs).run(range(trials), CPU).trials)


def frames(trials=2, **kwargs):
    """Return drawn trials, and the arguments that estimate() needs for them."""
    point = experiment(**kwargs)
    truth = point.scenario.draw(range(trials), CPU)
    return truth, {
        "y": truth.y,
        "pilots": truth.x[..., truth.pilot_slots],
        "phases": truth.phases,
        "known_rows": truth.h_r[:, : point.sizes.known_rows],
        "pilot_slots": truth.pilot_slots,
        "noise_var": truth.noise_var.flatten(),
    }


def nmse_db(found, true):
    """Return each frame's NMSE, by NumPy."""
    found, true = np.asarray(found), np.asarray(true)
    return 10 * np.log10(np.sum(abs(found - true) ** 2, (-2, -1)) / np.sum(abs(true) ** 2, (-2, -1)) + 1e-30)


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def read_rows(folder):
    with (Path(folder) / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_same_figures(rows, others):
    assert len(rows) == len(others)
    for row, other in zip(rows, others, strict=True):
        for name in ("algorithm", "snr_db", "trials", "complete", "diverged"):
            assert row[name] == other[name]
        for name in ("nmse_x_db", "nmse_hb_db", "nmse_hr_db"):
            assert row[name] == other[name] or abs(float(row[name]) - float(other[name])) < 0.02


def close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found[0].resolve_conj().numpy(), expected, rtol=tolerance, atol=tolerance)
