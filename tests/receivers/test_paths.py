"""path_em, and the baselines on a grid."""

import warnings

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError, SetupWarning, Status
from rismp_torch.receivers import DSOMP, OMP
from tests.support import FEW_PATHS, LARGE, SURFACE, experiment, figures, nmse_db, normal


def simulate(system=None, channel=None, **keys):
    return rismp_torch.simulate(
        system=SURFACE | (system or {}), channel=FEW_PATHS | (channel or {}), **{"trials": 3, "snr_db": 10} | keys
    )


def errors(frames, **changes):
    """Return the estimate, and each frame's true and predicted cascaded NMSE in dB, the former by NumPy."""
    found = rismp_torch.estimate(**frames.observed | changes)
    true = np.einsum("bkn,bnm->bknm", frames.h_r, frames.h_b)
    flat = (np.reshape(each, (len(true), 1, -1)) for each in (found.cascade.numpy(), true))
    return found, nmse_db(*flat), 10 * np.log10(found.predicted_nmse("cascade").numpy())


def test_256_elements_from_32_settings_near_the_bound():
    found, bound = (figures(name, LARGE, channel={"name": "multipath"}, snr_db=0) for name in ("auto", "bound"))
    assert found["nmse_cascade_db"] < -17.3
    assert 0 < found["nmse_cascade_db"] - bound["nmse_cascade_db"] < 2
    assert found["predicted_cascade_db"] == pytest.approx(found["nmse_cascade_db"], abs=2)


def test_the_bound_counts_the_parameters():
    # Each real parameter costs half of a sample's noise. The hops share a complex scale and two angles.
    parameters, samples = 3 * 6 + 2 * 3 * 4 - 4, 16 * 128 * 2
    bound = figures("bound", SURFACE | {"phase_blocks": 128}, channel=FEW_PATHS, snr_db=20, trials=16)
    assert bound["nmse_cascade_db"] == pytest.approx(10 * np.log10(parameters / 2 / samples) - 20, abs=0.7)


@pytest.mark.parametrize(
    ("system", "channel", "keys", "limit"),
    [
        ({"ris_shape": (64,), "bs_shape": (16,)}, {}, {}, -22),
        ({"ris_shape": (1, 64)}, {}, {}, -22),
        ({"bs_shape": None, "antennas": 16}, {}, {}, -19),
        ({"bs_shape": None, "antennas": 1}, {"bs_paths": 1}, {"snr_db": 20}, -22),
        ({"users": 1, "block_pilots": 1}, {}, {}, -20),
        ({}, {"power_spread_db": 15}, {}, -22),
        ({}, {"los_share": 0.9}, {}, -22),
        ({"block_pilots": 1, "phase_blocks": 64, "pilot_kind": "random"}, {}, {}, -20),
        ({"block_pilots": 1, "block_slots": 8}, {}, {"signal": "16qam", "snr_db": 15}, -30),
        ({"block_slots": 8}, {}, {"signal": "bpsk"}, -28),
        ({"block_slots": 8}, {}, {"signal": "gaussian"}, -23),
        ({"block_pilots": None, "pilots": 64, "slots": 128, "phase_blocks": 128}, {}, {"signal": "qpsk"}, -23),
        ({"direct_path_db": 10}, {}, {"snr_db": 20}, -21),
        ({"known_rows": 4}, {}, {}, -22),
        ({}, {}, {"learn": True}, -22),
        ({}, {}, {"snr_db": 50, "precision": "complex128"}, -60),
    ],
)
def test_it_handles_each_kind_of_frame_and_knows_its_error(system, channel, keys, limit):
    frames = simulate(system, channel, **keys)
    found, true, predicted = errors(frames)
    assert (found.status == Status.CONVERGED).all()
    assert true.max() < limit
    assert (true - predicted).max() < 4.5
    assert (found.h_d is not None) == ("direct_path_db" in system)
    if "known_rows" in system:
        assert nmse_db(found.h_b, frames.h_b).max() < -18


@pytest.mark.parametrize(("diffuse", "blocks", "most"), [(1, 128, 0.5), (0.1, 32, -2)])
@pytest.mark.slow
def test_diffuse_hops_lose_little_and_mixtures_gain(diffuse, blocks, most):
    frames = simulate({"phase_blocks": blocks}, {"diffuse_share": diffuse}, trials=2)
    (_, ours, predicted), (_, plain, _) = errors(frames), errors(frames, algorithm="scheduled_em")
    assert ours.mean() < plain.mean() + most
    assert abs(ours - predicted).max() < 3


@pytest.mark.slow
def test_too_few_settings_or_a_wrong_shape_show_in_the_prediction():
    _, true, predicted = errors(simulate({"phase_blocks": 4}, {"user_paths": 8}, snr_db=0, trials=6))
    assert (true - predicted).max() < 6
    _, true, predicted = errors(simulate({"ris_shape": (5, 13)}, snr_db=20), ris_shape=(13, 5))
    assert (true - predicted).max() < 6


def test_the_paths_found_are_the_true_ones_and_rebuild_the_hops():
    frames = simulate(snr_db=30, trials=1)
    found, true = rismp_torch.estimate(**frames.observed), frames.paths
    assert (found.h_r_gains[0, :, 0].abs() > 0.01).sum() == 3
    order = true.h_r_gains[0, :, 0].abs().argsort(descending=True)
    expected = true.h_r_frequencies[0, order] - true.h_r_frequencies[0, order[0]] * torch.tensor([0, 0, 1, 1])
    assert ((found.h_r_frequencies[0, :3] - expected + 0.5) % 1 - 0.5).abs().max() < 2e-3
    index = np.indices((8, 8)).reshape(2, -1) - 3.5
    for each, h_b in ((found, found.h_b), (true, frames.h_b)):
        rebuilt = np.einsum(
            "ml,mln->nm", each.h_b_gains[0], np.exp(2j * np.pi * each.h_b_frequencies[0].numpy() @ index)
        )
        assert nmse_db(rebuilt, h_b[0]) < -35


@pytest.mark.slow
def test_coinciding_paths_a_dead_user_and_noise_alone_stay_finite_and_apart():
    rng, index = np.random.default_rng(0), np.indices((8, 8)).reshape(2, -1).T
    rays = np.exp(1j * index @ (1 + 1e-3 * rng.standard_normal((2, 20))))
    h_r, h_b = rays[:16] * normal(rng, 20) @ rays.T, rays @ normal(rng, 20, 2) * [1, 0]
    phases, pilots = np.sign(rng.standard_normal((32, 64))), np.tile([[1, 1], [1, -1]], 32)
    y = h_r @ (phases.repeat(2, 0).T * (h_b @ pilots))
    batch = np.stack([y, normal(rng, 16, 64), 0 * y, 1e-12 * y]) + 1e-4 * abs(y).mean() * normal(rng, 16, 64) * [
        [[1]],
        [[0]],
        [[0]],
        [[1e-12]],
    ]
    found = rismp_torch.estimate(batch, pilots, phases, ris_shape=(8, 8), bs_shape=(2, 8))
    assert all(value.isfinite().all() for value in vars(found).values() if isinstance(value, torch.Tensor))
    for frame, scale in ((0, 1), (3, 1e-12)):
        assert nmse_db(found.cascade[frame, ..., 0] / scale, h_r * h_b[:, 0]) < -38
    assert found.predicted_nmse("cascade")[1] > 0.25


def test_shapes_are_checked_and_change_what_can_be_had():
    observed = simulate({"phase_blocks": 8}, trials=1).observed
    for change, message in (
        ({"ris_shape": (8, 7)}, r"ris_shape=\[8, 7\] has 56 elements, but the frame has 64"),
        ({"bs_shape": 5}, "bs_shape=.5. has 5 antennas"),
        ({"ris_shape": (2, 4, 8)}, "ris_shape must be"),
        ({"ris_shape": "8x8"}, "ris_shape must be"),
        ({"ris_shape": None, "algorithm": "path_em"}, "path_em needs ris_shape"),
        ({"bs_shape": None, "algorithm": "omp"}, "OMP needs ris_shape and bs_shape"),
    ):
        with pytest.raises(InputError, match=message):
            rismp_torch.estimate(**observed | change)
    with pytest.warns(SetupWarning, match="or give ris_shape"):
        rismp_torch.estimate(**observed | {"ris_shape": None})
    with warnings.catch_warnings(action="error"):
        rismp_torch.estimate(**observed)
    sizes = {"antennas": 64, "elements": 256, "users": 4, "slots": 128, "pilots": 128, "phase_blocks": 32}
    assert rismp_torch.identify(**sizes, ris_shape=(16, 16)).cascaded_channel
    assert not rismp_torch.identify(**sizes).cascaded_channel
    assert not experiment("scheduled_em", LARGE, channel=FEW_PATHS).identifiability().cascaded_channel


@pytest.mark.parametrize(
    "receiver", [DSOMP(bs_paths=5, user_paths=8), DSOMP(), DSOMP(common_paths=1), OMP(oversampling=1)]
)
def test_on_their_grid_the_baselines_are_near_least_squares_on_the_true_support(receiver):
    frames = rismp_torch.simulate(
        system=LARGE | {"phase_blocks": 64}, channel={"name": "multipath", "on_grid": True}, snr_db=0, trials=2
    )
    _, ours, _ = errors(frames, algorithm=receiver)
    beams, waves = (np.kron(*[np.fft.fft(np.eye(side), norm="ortho")] * 2) for side in (8, 16))
    genie = []
    for y, x, phases, h_r, h_b in zip(
        *(getattr(frames, name).numpy() for name in ("y", "x", "phases", "h_r", "h_b")), strict=True
    ):
        true = np.einsum("bk,kn,nm,nw->mbw", beams.conj(), h_r, h_b, waves.conj(), optimize=True)
        z, fit = (
            np.einsum(
                "bk,kpt,mpt->mbp", beams.conj(), y.reshape(64, 64, 4), x.reshape(4, 64, 4).conj() / 4, optimize=True
            ),
            0 * true,
        )
        for user, beam in np.argwhere(abs(true).max(-1) > 1e-6):
            support = abs(true[user, beam]) > 1e-6
            fit[user, beam, support] = np.linalg.lstsq(phases @ waves[:, support], z[user, beam])[0]
        genie.append(nmse_db(fit.reshape(4, -1), true.reshape(4, -1)))
    assert -1 < ours.mean() - np.mean(genie) < 3.5


def test_a_baselines_own_cascade_is_scored_and_its_hops_are_a_rank_one_fit():
    frames = simulate({"block_slots": 4}, trials=1, signal="qpsk")
    found, true, _ = errors(frames, algorithm="omp")
    assert rismp_torch.score(frames, found)["nmse_cascade_db"] == pytest.approx(true[0], abs=0.01)
    left, values, right = np.linalg.svd(found.cascade[0, :, 5].numpy())
    assert nmse_db(found.h_r[0, :, 5, None] * found.h_b[0, 5], values[0] * np.outer(left[:, 0], right[0])) < -80


def test_the_command_takes_the_shapes_and_designs_phases(cli):
    frames = simulate(trials=1)
    np.savez("a.npz", **{name: frames.observed[name][0] for name in ("y", "pilots", "phases")}, bs_shape=[4.0, 4.0])
    ending = cli(
        "rismp-estimate", "input=a.npz", "output=b.npz", "ris_shape=[8,8]", "design.link=uplink", "design.bits=2"
    )
    found = np.load("b.npz")
    assert "Predicted NMSE of the cascaded channel" in ending.out
    assert found["h_r_frequencies"].shape == (16, 4)
    np.testing.assert_allclose(1j ** found["design_states"], found["design_phases"], atol=1e-6)
    hops = frames.h_r[0], frames.h_b[0]
    best = rismp_torch.design_phases(*hops, frames.noise_var[0], bits=2).rate
    assert rismp_torch.sum_rate(*hops, found["design_phases"], frames.noise_var[0]) > 0.98 * best
    cli("rismp-estimate", "input=a.npz", "output=c.npz", "algorithm=ls", "design.link=uplink").refused("h_r is None")
    assert "x" in np.load("c.npz")


def test_frames_of_blended_and_of_plain_estimates_can_be_merged():
    plain = rismp_torch.estimate(**simulate(trials=2).observed)
    blended = rismp_torch.estimate(**simulate({"phase_blocks": 32}, {"diffuse_share": 1}, trials=1).observed)
    assert (plain.own_cascade is None, blended.own_cascade is None) == (True, False)
    merged = plain.with_frames(torch.tensor([1]), blended)
    torch.testing.assert_close(merged.cascade, torch.cat([plain.cascade[:1], blended.cascade]))
    expected = torch.cat([plain.predicted_nmse("cascade")[:1], blended.predicted_nmse("cascade")])
    torch.testing.assert_close(merged.predicted_nmse("cascade"), expected, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_users_that_see_half_of_the_surface_are_found_and_predicted():
    system = {"ris_shape": (64,), "bs_shape": (8,), "users": 2, "phase_blocks": 48, "block_pilots": 2}
    channel = {"name": "multipath", "bs_paths": 2, "user_paths": 2, "visible": 0.5}
    frames = rismp_torch.simulate(channel=channel, system=system | {"pilot_kind": "orthogonal"}, trials=2)
    assert ((frames.h_b != 0).sum(1) == 32).all()
    ours, theirs = (frames.score(rismp_torch.estimate(**frames.observed, algorithm=name)) for name in ("auto", "sbl"))
    assert ours["nmse_cascade_db"] < min(-25, theirs["nmse_cascade_db"] - 5, ours["predicted_cascade_db"] + 4)


def test_a_frame_that_diverges_in_its_first_step_predicts_all_its_power_as_error(monkeypatch):
    monkeypatch.setattr("rismp_torch.layers.paths.fit.inverse", lambda gram: gram * torch.nan)
    rng = np.random.default_rng(0)
    phases = np.exp(2j * np.pi * rng.random((4, 64)))
    y = np.ones((8, 64)) @ phases.T
    found = rismp_torch.estimate(y, np.ones((1, 4)), phases, noise_var=0.01, ris_shape=(64,), bs_shape=(8,))
    assert found.predicted_nmse("cascade") > 0.5
