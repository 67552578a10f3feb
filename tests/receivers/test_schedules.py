"""Phase schedules with no known rows."""

import numpy as np
import pytest

import rismp_torch
from rismp_torch import SetupWarning
from tests.support import CANYON, CPU, DENSE, SCHEDULE, SMALL, experiment, figures, frames, nmse_db, normal

RAYLEIGH = {"name": "rayleigh"}


def cascade(name, system=SCHEDULE, channel=CANYON, snr_db=15, **settings):
    return figures(name, system, "qpsk", channel=channel, snr_db=snr_db, **settings)["nmse_cascade_db"]


def test_street_canyon():
    joint = figures("auto", SCHEDULE, "qpsk", channel=CANYON, snr_db=15)
    assert joint["ber"] < 1e-3
    assert joint["nmse_cascade_db"] < min(-27.5, cascade("parafac_ls") - 8, cascade("known_symbols") + 2)


def test_without_low_rank_it_meets_the_bound_of_independent_entries_and_with_it_gains(monkeypatch):
    with pytest.raises(rismp_torch.InputError, match="no bound"):
        cascade("bound")
    monkeypatch.setattr("rismp_torch.scoring.contenders._has_low_rank", lambda scenario: False)
    plain = cascade("scheduled_em", options={"low_rank": False})
    assert plain == pytest.approx(cascade("bound"), abs=0.5)
    assert cascade("scheduled_em") < plain - 1


def test_a_nearly_rank_one_hop_still_gains_and_warns(tmp_path):
    rng = np.random.default_rng(0)
    h_r = np.exp(2j * np.pi * (rng.random((4, 32, 1)) + rng.random((4, 1, 16)))) + 0.03 * normal(rng, 4, 32, 16)
    np.savez(tmp_path / "far.npz", h_r=h_r, h_b=normal(rng, 4, 16, 4))
    channel = CANYON | {"h_r": str(tmp_path / "far.npz")}
    assert cascade("auto", channel=channel) < cascade("parafac_ls", channel=channel) - 2
    assert (
        "usable modes for 4 users"
        in experiment("parafac_ls", SCHEDULE, channel=channel, snr_db=15).run([0], CPU).limits[0]
    )


@pytest.mark.slow
def test_sixteen_unequal_users_are_no_worse_than_pilots_alone():
    settings = {"system": SCHEDULE | {"users": 16}, "channel": CANYON | {"equal_power": False}, "trials": 2}
    assert cascade("auto", **settings) < cascade("parafac_ls", **settings)


@pytest.mark.parametrize(
    "change",
    [
        {"users": 1},
        {"phase_schedule": "dft"},
        {"phase_bits": 1},
        {"phase_bits": None},
        {"pilot_kind": "orthogonal"},
        {"known_rows": 4},
    ],
)
def test_other_schedules_come_close_to_known_symbols(change):
    joint, genie = (cascade(name, DENSE | change, RAYLEIGH, 20) for name in ("auto", "known_symbols"))
    assert joint < min(genie + 1, -24)


def test_the_direct_path_is_estimated_jointly():
    found = figures("auto", DENSE | {"direct_path_db": 0}, "qpsk", channel=RAYLEIGH)
    assert found["nmse_hd_db"] < -20
    assert found["nmse_cascade_db"] < -20


def test_a_users_own_schedule_is_used(tmp_path):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 8)))
    np.save(tmp_path / "phases.npy", phases)
    truth, _ = frames(system=DENSE | {"phases": str(tmp_path / "phases.npy")}, channel=RAYLEIGH)
    assert (truth.phases.numpy() == phases).all()


def test_one_setting_without_known_rows_warns_and_still_gives_the_data():
    truth, arguments = frames(system=SMALL | {"known_rows": 0, "pilots": 48}, signal="qpsk")
    with pytest.warns(SetupWarning, match="one phase setting and no known rows.*switch the phases"):
        found = rismp_torch.estimate(**arguments, signal="qpsk")
    assert found.h_r is None
    assert (nmse_db(found.x, truth.x) < -20).all()
    assert (nmse_db(found.h_eff, truth.h_eff[:, 0]) < -15).all()
