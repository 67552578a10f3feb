"""A sweep's points are comparable, its limits are stated, and its folder never mixes the figures of two codes."""

import json
import math

import numpy as np
import pytest
import scipy.io

import rismp_torch
from rismp_torch import InputError, protocols

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")

LINK = {"antennas": 4, "elements": 8, "users": 2}
BLOCKS = LINK | {"phase_blocks": 8, "block_pilots": 2}


def drawn(system, **keys):
    return rismp_torch.simulate(**{"channel": "rayleigh", "system": system, "trials": 2, "device": "cpu"} | keys)


def test_no_rows_are_told_under_a_schedule_unless_asked_for():
    assert drawn(BLOCKS | {"antennas": 160}).observed.get("known_rows") is None
    assert drawn(BLOCKS | {"antennas": 160, "known_rows": 3}).observed["known_rows"].shape[1] == 3


def test_protocols_and_gains_share_one_noise_power():
    levels = [drawn(LINK | {"protocol": name}).noise_var for name in ("on_off", "three_phase", "every_slot")]
    levels.append(drawn(LINK | {"protocol": "every_slot"}, surface={"gain_db": 20}).noise_var)
    for level in levels[1:]:
        np.testing.assert_allclose(level, levels[0])


def test_coupling_that_is_not_passive_is_refused():
    with pytest.raises(InputError, match="not passive"):
        drawn(BLOCKS | {"elements": 64, "ris_shape": (8, 8)}, surface={"coupling": 0.5})


@pytest.mark.parametrize(("antennas", "elements", "users"), [(4, 6, 3), (8, 4, 5), (3, 8, 4)])
def test_three_phase_at_its_shortest_determines_the_cascade(antennas, elements, users):
    phases, pilots = protocols.three_phase(antennas=antennas, elements=elements, users=users)
    assert len(phases) == users + elements + max(users - 1, math.ceil((users - 1) * elements / antennas))
    rng = np.random.default_rng(0)
    h_r, h_b, h_d = (
        rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((antennas, elements), (elements, users), (antennas, users))
    )
    y = h_r @ (phases.T * (h_b @ pilots)) + h_d @ pilots
    found = rismp_torch.estimate(
        y, pilots, phases, direct_path=True, noise_var=1e-12, algorithm="three_phase", precision="complex128"
    )
    np.testing.assert_allclose(found.cascade, h_r[..., None] * h_b, atol=1e-2)


def test_too_many_points_are_refused_before_they_are_listed():
    with pytest.raises(InputError, match="20,000 points"):
        rismp_torch.sweep({"snr_db": range(1000), "seed": range(1000)})


def test_a_coupled_surface_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="coupled elements would need"):
        drawn(LINK | {"elements": 4096, "phase_blocks": 4096, "block_pilots": 2}, surface={"coupling": 0.1})


def test_a_cell_of_like_matrices_is_the_realizations(tmp_path):
    cell = np.empty(3, object)
    cell[:] = [np.full((4, 8), number + 0j) for number in (1, 2, 3)]
    scipy.io.savemat(tmp_path / "a.mat", {"h_r": cell, "h_b": np.ones((3, 8, 2))})
    h_r = drawn(BLOCKS, channel={"name": "file", "h_r": f"{tmp_path / 'a.mat'}:h_r"}, trials=3).h_r
    np.testing.assert_allclose(h_r[:, 0, 0] / h_r[0, 0, 0], [1, 2, 3])


def test_a_folder_of_other_code_is_extended_only_if_its_trials_come_out_the_same(tmp_path, monkeypatch):
    keys = {"channel": "rayleigh", "system": BLOCKS, "algorithm": "cascade_ls", "folder": tmp_path}

    def stamp_as_of_other_code():
        (path,) = tmp_path.glob("jobs/*/job.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | {"code": "other"}))

    rismp_torch.sweep(**keys, trials=2)
    stamp_as_of_other_code()
    assert rismp_torch.sweep(**keys, trials=3)[0]["trials"] == 3
    stamp_as_of_other_code()
    monkeypatch.setattr(
        "rismp_torch.scenario.trials.Scenario._reference_power", lambda self, truth, y: y.real[:, :1, :1] ** 0
    )
    with pytest.raises(InputError, match="have changed since"):
        rismp_torch.sweep(**keys, trials=4)
    assert len(rismp_torch.load_trials(tmp_path)) == 3
