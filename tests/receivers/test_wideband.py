"""OFDM frames."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError, Status
from rismp_torch.layers.paths.geometry import Paths
from rismp_torch.receivers import PathEM
from rismp_torch.receivers.models.paths.model import PathModel
from rismp_torch.receivers.models.paths.state import geometries
from tests.support import FEW_PATHS, LARGE, SURFACE, TINY, figures, nmse_db, normal

BAND = SURFACE | {"phase_blocks": 8, "subcarriers": 8, "subcarrier_spacing": 7.68e6}
COMB = BAND | {"subcarriers": 16, "subcarrier_spacing": 480e3, "pilot_comb": 4, "phase_blocks": 12}


def simulate(system=BAND, channel=FEW_PATHS, **keys):
    return rismp_torch.simulate(system=system, channel=channel, **{"trials": 2, "snr_db": 10} | keys)


def by_subcarrier(found, h_r, h_b):
    """Return the cascade's NMSE in dB, (B, F), by NumPy."""
    return nmse_db(found.cascade.flatten(-2), np.einsum("bfkn,bfnm->bfknm", h_r, h_b).reshape(*h_r.shape[:3], -1))


def test_y_follows_the_model_on_each_subcarrier_and_the_carrier_is_the_narrowband_draw():
    channel = FEW_PATHS | {"diffuse_share": 0.2}
    frames, narrow = simulate(channel=channel, snr_db=60), simulate(BAND | {"subcarriers": None}, channel)
    clean = np.einsum(
        "bfkn,btn,bfnm,bfmt->bfkt",
        frames.h_r,
        frames.phases.repeat_interleave(2, 1),
        frames.h_b,
        frames.x,
        optimize=True,
    )
    assert nmse_db(frames.y, clean).max() < -50
    torch.testing.assert_close(frames.h_r[:, 4], narrow.h_r)
    assert nmse_db(frames.h_r[:, 0], narrow.h_r).min() > -5


def test_shared_paths_beat_each_subcarrier_alone_and_near_the_bound():
    frames = simulate()
    found, alone = (
        rismp_torch.estimate(**frames.observed, algorithm=PathEM(share_band=each, restarts=2 * each))
        for each in (True, False)
    )
    assert (found.h_r.shape, found.h_eff.shape, found.status.shape) == ((2, 8, 16, 64), (2, 8, 8, 16, 2), (2,))
    ours = rismp_torch.score(frames, found)
    bound = figures("bound", BAND, channel=FEW_PATHS, snr_db=10, trials=2)["nmse_cascade_db"]
    assert (
        bound - 0.5 < ours["nmse_cascade_db"] < min(bound + 3, rismp_torch.score(frames, alone)["nmse_cascade_db"] - 6)
    )
    assert ours["predicted_cascade_db"] == pytest.approx(ours["nmse_cascade_db"], abs=3)
    assert by_subcarrier(found, frames.h_r, frames.h_b).max() < -20


def test_one_subcarrier_is_the_narrowband_result():
    narrow = simulate(SURFACE).observed
    wide = narrow | {"y": narrow["y"][:, None], "pilots": narrow["pilots"][0], "subcarriers": [5]}
    assert nmse_db(rismp_torch.estimate(**wide).h_r[:, 0], rismp_torch.estimate(**narrow).h_r).max() < -60


def test_gaps_any_order_and_a_timing_offset_do_no_harm():
    frames, kept = simulate(), [7, 0, 1, 2, 5, 6]
    index = np.arange(-4, 4)[kept]
    late = torch.from_numpy(np.exp(-0.9j * index))[:, None, None]
    observed = frames.observed | {
        "y": frames.y[:, kept] * late,
        "pilots": frames.observed["pilots"][:, kept],
        "subcarriers": index,
    }
    assert by_subcarrier(rismp_torch.estimate(**observed), frames.h_r[:, kept] * late, frames.h_b[:, kept]).max() < -20


@pytest.mark.parametrize("signal", ["qpsk", "gaussian"])
def test_a_comb_of_pilots_gives_the_channel_on_all_subcarriers(signal):
    frames = simulate(COMB, signal=signal, snr_db=15, trials=1)
    found = rismp_torch.estimate(**frames.observed)
    errors = by_subcarrier(found, frames.h_r, frames.h_b)[0]
    assert np.delete(errors, np.s_[::4]).mean() < errors[::4].mean() + 1 < -20
    if signal == "qpsk":
        assert found.llr.shape == (1, 16, 2, 24, 2)
        assert not found.llr[:, ::4].any()
        assert ((found.llr[:, 1, ..., 0] > 0) == (frames.x[:, 1].real > 0)).float().mean() > 0.99
        assert rismp_torch.score(frames, found)["bits"] == 12 * 2 * 24 * 2


@pytest.mark.slow
def test_without_a_shape_the_delays_alone_gain():
    frames = simulate(BAND | {"ris_shape": (4, 4), "phase_blocks": 16, "subcarriers": 16}, trials=5, snr_db=0)
    order = np.random.default_rng(0).permutation(16)
    observed = frames.observed | {"ris_shape": None, "bs_shape": None, "phases": frames.phases[..., order]}
    ours, plain = (rismp_torch.estimate(**observed, algorithm=name) for name in ("auto", "scheduled_em"))
    hops = frames.h_r[..., order], frames.h_b[:, :, order]
    assert ours.h_r_gains is None
    assert by_subcarrier(ours, *hops).mean() < by_subcarrier(plain, *hops).mean() - 1.5


@pytest.mark.parametrize("fault", ["squint", "element response", "doppler"])
@pytest.mark.slow
def test_what_is_not_modelled_shows_in_the_prediction_or_the_status(fault):
    frames, rng = simulate(BAND | {"phase_blocks": 16}, trials=1, snr_db=25), np.random.default_rng(0)
    h_b, tones, slots = frames.h_b.numpy(), np.arange(-4, 4)[:, None, None], np.arange(32)
    change = {
        "squint": 0.04 * tones * (np.arange(64)[:, None] % 8 - 3.5),
        "element response": 0.15 * tones * rng.standard_normal((64, 1)),
    }
    h_b = h_b * np.exp(1j * change.get(fault, 0))
    x = frames.x.numpy() * np.exp(0.04j * (fault == "doppler") * np.outer([1, -1], slots - 15.5))
    y = frames.h_r.numpy() @ (frames.phases[0].numpy().repeat(2, 0).T * (h_b @ x))
    found = rismp_torch.estimate(
        algorithm=PathEM(restarts=0),
        **frames.observed | {"y": y + frames.noise_var.item() ** 0.5 * normal(rng, *y.shape)},
    )
    error = 10 * np.log10(np.mean(10 ** (by_subcarrier(found, frames.h_r, h_b) / 10)))
    assert found.status != Status.CONVERGED or error < 10 * found.predicted_nmse("cascade").log10() + 6


def test_other_receivers_run_on_each_subcarrier_also_from_a_file(tmp_path, cli):
    rng = np.random.default_rng(0)
    np.savez("h.npz", h_r=normal(rng, 24, 8, 3), h_b=normal(rng, 3, 8, 6))
    channel = {"name": "file", "h_r": "h.npz", "h_r_axes": "knf", "h_b_axes": "fnm"}
    frames = simulate(TINY | {"subcarriers": 3}, channel, signal="qpsk", trials=1)
    found, alone = rismp_torch.estimate(**frames.observed), dict(frames.observed, subcarriers=None)
    alone = rismp_torch.estimate(**alone | {name: alone[name][:, 2] for name in ("y", "pilots", "known_rows")})
    assert nmse_db(found.h_b[:, 2], alone.h_b) < -50
    assert found.llr.shape == (1, 3, 6, 8, 2)
    np.savez("a.npz", **{name: np.asarray(value) for name, value in frames.observed.items() if name != "precision"})
    assert cli("rismp-estimate", "input=a.npz", "output=b.npz", "design.link=downlink").code == 0
    assert (np.load("b.npz")["design_phases"].shape, np.load("b.npz")["design_precoder"].shape) == (
        (1, 8),
        (1, 3, 24, 6),
    )
    with pytest.raises(InputError, match=r"has 3 subcarriers; set system\.subcarriers"):
        simulate(TINY, channel)


def test_one_setting_is_designed_for_the_band_in_a_sweep():
    keys = {"system": BAND, "channel": FEW_PATHS, "snr_db": 5, "trials": 1, "rate": {"link": "uplink"}}
    ours, plain = rismp_torch.sweep({"algorithm": ["auto", "ls"]}, **keys)
    assert plain["rate"] < 0.95 * ours["rate_true"] < ours["rate"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subcarriers": 16}, "must list whole-number indices"),
        ({"subcarriers": np.arange(16) * 1e6}, "give indices"),
        ({"subcarriers": np.arange(-8, 9)}, "with F = 17 subcarriers"),
        ({"subcarriers": None}, "pilot_subcarriers is given without"),
        ({"pilot_subcarriers": [0, 99]}, "has 99"),
        ({"pilot_subcarriers": [0, 4]}, "for the F = 2 subcarriers that carry"),
        ({"algorithm": "ls"}, "needs pilots on all of them"),
    ],
)
def test_bad_bands_are_named(change, message):
    with pytest.raises(InputError, match=message):
        rismp_torch.estimate(**simulate(COMB, trials=1).observed | change)


def test_cdl_is_seeded_by_trial_and_has_the_profiles_line_of_sight():
    pytest.importorskip("sionna")
    system = BAND | {"ris_shape": (3, 5), "bs_shape": (2, 2)}
    two, one = (simulate(system, {"name": "cdl", "profile": "d"}, trials=count) for count in (2, 1))
    assert torch.equal(two.h_b[0], one.h_b[0])
    assert not torch.equal(two.h_b[0], two.h_b[1])
    # CDL-D has nine tenths of its power in one plane wave, which is an outer product over the rows and columns.
    values = np.linalg.svd(one.h_b[0, :, :, 0].mean(0).reshape(3, 5), compute_uv=False)
    assert values[0] ** 2 > 0.95 * np.sum(values**2)


def test_without_sionna_cdl_says_what_to_install(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install sionna-no-rt"):
        simulate(channel="cdl")


@pytest.mark.slow
def test_a_band_with_too_few_settings_is_warned_of_and_predicts_its_failure():
    frames = simulate(BAND | {"ris_shape": (16, 16), "phase_blocks": 3}, "multipath", snr_db=0)
    with pytest.warns(rismp_torch.SetupWarning, match="use at least 8"):
        found = rismp_torch.estimate(**frames.observed)
    scores = rismp_torch.score(frames, found)
    assert -3 < scores["nmse_cascade_db"] < scores["predicted_cascade_db"] + 6


@pytest.mark.slow
def test_a_restart_mends_a_search_that_locked_or_else_the_prediction_shows_it():
    system = LARGE | {"phase_blocks": 8, "subcarriers": 16, "subcarrier_spacing": 1.92e6}
    frames = simulate(system, "multipath", snr_db=0, seed=1000, trials=12)

    def receive(trial, **settings):
        alone = {name: frames.observed[name][trial, None] for name in ("y", "pilots", "phases", "noise_var")}
        found = rismp_torch.estimate(**frames.observed | alone, algorithm=PathEM(**settings))
        errors = by_subcarrier(found, frames.h_r[trial, None], frames.h_b[trial, None])
        return errors.mean(), found.predicted_nmse("cascade").item()

    # In both trials, the first search locks on to a wrong pair of hops.
    assert receive(8)[0] < -20
    error, predicted = receive(11, restarts=1)
    assert error < 10 * np.log10(predicted) + 4


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["alternate subcarriers", "all subcarriers"])
def test_a_short_schedule_over_a_narrow_band_is_mostly_right(pattern):
    system = {
        "ris_shape": (4, 8),
        "bs_shape": (4,),
        "users": 2,
        "phase_blocks": 12,
        "block_pilots": 1,
        "block_slots": 2,
    }
    system |= {"subcarriers": 12, "subcarrier_spacing": 2e5}
    x = np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(4, size=(12, 2, 24)) + 0.5))
    if pattern == "alternate subcarriers":
        x[..., ::2] *= (np.arange(12)[:, None] % 2 == np.arange(2))[..., None] * 2**0.5
    channel = {"name": "multipath", "bs_paths": 2, "user_paths": 2}
    frames = rismp_torch.simulate(channel=channel, system=system, symbols=x, trials=12)
    with warnings.catch_warnings(action="ignore"):
        found = rismp_torch.estimate(
            frames.y, x[..., ::2], frames.phases, pilot_slots=np.arange(0, 24, 2), signal="qpsk",
            subcarriers=np.arange(12) - 6, ris_shape=(4, 8),
        )  # fmt: skip
    true = frames.h_r[..., None] * frames.h_b[:, :, None]
    errors = (found.cascade - true).abs().square().sum((1, 2, 3, 4)) / true.abs().square().sum((1, 2, 3, 4))
    assert errors.median() < 1e-3
    # About one such frame in twelve is still too sure.
    assert (errors > 5 * found.predicted_nmse("cascade")).sum() <= 2


def test_a_search_that_drifted_by_half_a_symbol_is_brought_back(monkeypatch):
    system = {"ris_shape": (8,), "bs_shape": (4,), "users": 2, "phase_blocks": 16, "block_pilots": 1, "block_slots": 1}
    system |= {"subcarriers": 8, "subcarrier_spacing": 2e5}
    x = np.repeat((np.arange(8)[:, None] % 2 == np.arange(2))[..., None] * 2**0.5 + 0j, 16, 2)
    frames = rismp_torch.simulate(
        channel={"name": "multipath", "bs_paths": 1, "user_paths": 1}, system=system, symbols=x, trials=1
    )
    choose = PathModel.entered

    def drifted(self, state, on_data):
        hop, geometry = state.link.h_b, geometries(state.problem)[1]
        half = torch.tensor([-np.pi, 0])
        sign = geometry.delay_waves(half[None, None])[0, 0].conj()
        paths = tuple(Paths(each.gains * sign[user], each.angles + half) for user, each in enumerate(hop.paths))
        hop = replace(hop, paths=paths, specular=torch.cat([geometry.hop(each) for each in paths], 2))
        link = replace(state.link, h_b=hop)
        return choose(self, replace(state, link=link, kept=link), on_data)

    monkeypatch.setattr(PathModel, "entered", drifted)
    found = rismp_torch.estimate(frames.y, x, frames.phases, subcarriers=np.arange(8), ris_shape=(8,), bs_shape=(4,))
    assert by_subcarrier(found, frames.h_r, frames.h_b).max() < -20
