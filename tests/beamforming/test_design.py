"""design_phases and sum_rate."""

import itertools

import numpy as np
import pytest
import torch

import rismp_torch
from benchmarks.adam import adam_phases
from benchmarks.phases import rician_downlink
from rismp_torch import InputError, design_phases, sum_rate
from tests.support import FEW_PATHS, SURFACE, normal


def hops(seed, *batch, antennas=3, elements=10, users=2):
    rng = np.random.default_rng(seed)
    return (
        normal(rng, *batch, antennas, elements),
        normal(rng, *batch, elements, users),
        normal(rng, *batch, antennas, users),
    )


def uplink_sinrs(channel, noise_var):
    def sinr(user):
        others = np.delete(channel, user, 1)
        disturbance = others @ others.conj().T + noise_var * np.eye(len(channel))
        return (channel[:, user].conj() @ np.linalg.solve(disturbance, channel[:, user])).real

    return np.array([sinr(user) for user in range(channel.shape[1])])


def test_sum_rate_is_numpys_on_both_links():
    (h_r, h_b, h_d), rng, weights = hops(0, users=4), np.random.default_rng(1), np.array([1, 2, 0, 4])
    phases, precoder = np.exp(6j * rng.random(10)), normal(rng, 3, 4)
    channel = h_d + h_r @ np.diag(phases) @ h_b
    assert sum_rate(h_r, h_b, phases, 0.7, h_d, weights) == pytest.approx(
        weights @ np.log2(1 + uplink_sinrs(channel, 0.7))
    )
    received = abs(channel.T @ precoder) ** 2
    sinrs = received.diagonal() / (received.sum(1) - received.diagonal() + 0.7)
    assert sum_rate(h_r, h_b, phases, 0.7, h_d, weights, "downlink", precoder) == pytest.approx(
        weights @ np.log2(1 + sinrs)
    )


@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("direct", [0, 0.01, 3])
def test_one_user_and_one_antenna_reach_the_closed_form(link, direct):
    h_r, h_b, h_d = hops(0, 3, antennas=1, elements=64, users=1)
    gain = abs(h_r[:, 0] * h_b[..., 0]).sum(1) + direct * abs(h_d[:, 0, 0])
    design = design_phases(h_r, h_b, 5, direct * h_d if direct else None, link=link)
    assert design.rate.tolist() == pytest.approx(np.log2(1 + gain**2 / 5), rel=1e-6)


@pytest.mark.parametrize(("bits", "elements"), [(1, 10), (2, 5)])
def test_few_bits_are_near_exhaustive_search(bits, elements):
    h_r, h_b, _ = hops(0, 12, elements=elements)
    every = np.exp(2j * np.pi / 2**bits * np.array(list(itertools.product(range(2**bits), repeat=elements))))
    design = design_phases(h_r, h_b, 3, bits=bits)
    assert 0.995 < design.rate.mean() / sum_rate(h_r, h_b, every[:, None], 3).amax(0).mean() < 1 + 1e-9
    np.testing.assert_allclose(design.phases, np.exp(2j * np.pi * design.states.numpy() / 2**bits), atol=1e-12)


@pytest.mark.parametrize("snr_db", [-5, 15])
def test_the_downlink_matches_joint_adam_within_the_power_limit(snr_db):
    link = rician_downlink(4, snr_db)
    design = design_phases(**link, link="downlink")
    assert design.rate.mean() > 0.995 * adam_phases(**link, downlink=True)[1].mean()
    assert design.precoder.abs().square().sum((1, 2)).tolist() == pytest.approx([1] * 4)
    for precoder in (design.precoder, None):
        rate = sum_rate(**link, phases=design.phases, link="downlink", precoder=precoder)
        assert rate.tolist() == pytest.approx(design.rate.tolist(), rel=1e-3)


def test_a_design_is_repeatable_and_depends_on_neither_scale_nor_batch():
    h_r, h_b, h_d = hops(0, 2, 2)
    state, design = torch.get_rng_state(), design_phases(h_r, h_b, 1, h_d)
    assert torch.equal(design.phases, design_phases(h_r, h_b, 1, h_d).phases)
    assert torch.equal(state, torch.get_rng_state())
    small = (
        torch.tensor(each[1, 0] * scale, dtype=torch.complex64, requires_grad=True)
        for each, scale in ((h_r, 1e-12), (h_b, 1e-9))
    )
    alone = design_phases(*small, 1e-42, h_d[1, 0] * 1e-21)
    assert alone.rate.item() == pytest.approx(design.rate[1, 0].item(), rel=1e-4)
    assert (alone.phases.shape, alone.phases.dtype, alone.rate.requires_grad) == ((10,), torch.complex64, False)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_dead_hops_and_users_give_finite_designs(link):
    h_r, h_b, _ = hops(0, 3)
    h_r[0], h_b[1, :, 0] = 0, 0
    for bits in (None, 1):
        design = design_phases(h_r, h_b, [1, 1, 1e-12], bits=bits, link=link)
        assert all(value is None or value.isfinite().all() for value in vars(design).values())
        assert design.rate[0] == 0 < design.rate[1] < design.rate[2]


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_the_rate_is_differentiable(link):
    h_r, h_b, h_d = (torch.tensor(each, requires_grad=True) for each in hops(0, elements=3))
    angles, precoder = torch.ones(3, dtype=torch.float64, requires_grad=True), h_d if link == "downlink" else None
    assert torch.autograd.gradcheck(
        lambda a, h: sum_rate(h, h_b, torch.exp(1j * a), 2, link=link, precoder=precoder), (angles, h_r)
    )


def test_one_setting_serves_a_band():
    h_r, h_b, _ = hops(0, 2, 5)
    design = design_phases(h_r, h_b, [1, 2], link="downlink", wideband=True)
    assert (design.phases.shape, design.precoder.shape) == ((2, 10), (2, 5, 3, 2))
    each = sum_rate(h_r, h_b, design.phases[:, None], [[1], [2]], link="downlink", precoder=design.precoder)
    assert design.rate.tolist() == pytest.approx(each.mean(1).tolist())
    first_alone = design_phases(h_r[:, 0], h_b[:, 0], [1, 2], link="downlink").phases
    assert (design.rate > sum_rate(h_r, h_b, first_alone, [1, 2], link="downlink", wideband=True)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h_b": np.ones((2, 10))}, "h_b has shape .* but h_r has N = 10"),
        ({"h_r": np.ones((4, 3, 10)), "h_b": np.ones((5, 10, 2))}, "the batch of h_b"),
        ({"h_r": None}, "h_r is None"),
        ({"h_d": np.full((3, 2), np.nan)}, "h_d has non-finite"),
        ({"noise_var": 0}, "noise_var must be real and above 0"),
        ({"weights": [1, -1]}, "weights must be"),
        ({"weights": [1, 1, 1]}, "weights has shape"),
        ({"bits": 1, "coefficients": [1, -1]}, "give one of them"),
        ({"coefficients": np.ones((3, 2))}, "coefficients has shape .* N = 10"),
        ({"stuck": np.arange(10)}, "stuck must be a mask"),
        ({"stuck_at": 1}, "without stuck"),
        ({"bits": 0}, "bits must be"),
        ({"link": "sidelink"}, "link must be"),
        ({"wideband": True}, "with wideband=True"),
    ],
)
def test_bad_arguments_are_named(change, message):
    h_r, h_b, _ = hops(0)
    with pytest.raises(InputError, match=message):
        design_phases(**{"h_r": h_r, "h_b": h_b, "noise_var": 1} | change)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_sweep_scores_the_design_on_the_true_channel(link):
    keys = {"system": SURFACE, "channel": FEW_PATHS, "snr_db": 0, "trials": 2, "rate": {"link": link, "coherence": 256}}
    ours, plain, genie = rows = rismp_torch.sweep({"algorithm": ["path_em", "ls", "true_channel"]}, **keys)
    assert max(ours["rate_random"], plain["rate"]) < 0.95 * ours["rate_true"] < ours["rate"]
    if link == "uplink":  # A downlink also pays for a precoder made from the noisy estimate.
        assert ours["rate_random"] < plain["rate"]
    assert genie["rate"] == pytest.approx(ours["rate_true"])
    assert ours["rate_low"] < ours["rate_net"] / 0.75 == pytest.approx(ours["rate"])
    frames = rismp_torch.simulate(**keys)
    found = rismp_torch.estimate(**frames.observed)
    design = design_phases(found.h_r, found.h_b, found.noise_var, link=link)
    earned = sum_rate(frames.h_r, frames.h_b, design.phases, frames.noise_var, link=link, precoder=design.precoder)
    assert ours["rate"] == pytest.approx(earned.mean().item(), rel=1e-2)
    assert "Random phases" in [text.get_text() for text in rows.figure().legends[0].get_texts()]
    # A bound has no rate, and must not hide the rate's limits.
    rows = rismp_torch.sweep({"algorithm": ["ls", "bound"]}, **keys)
    drawn = [value for axes in rows.figure().axes for line in axes.lines for value in line.get_ydata()]
    assert rows[0]["rate_random"] in drawn
    with pytest.raises(InputError, match=r"rate\.bits needs rate\.link"):
        rismp_torch.sweep(rate={"bits": 1})


STATES = np.array([1, 0.7 * np.exp(1j * np.radians(150))])


@pytest.mark.parametrize("for_each", [False, True])
def test_a_surfaces_own_states_are_near_exhaustive_search_and_ahead_of_signs(for_each):
    h_r, h_b, _ = hops(0, 12)
    table = np.tile(STATES, (10, 1)) + for_each * 0.2 * normal(np.random.default_rng(1), 10, 2)
    every = table[np.arange(10), np.array(list(itertools.product(range(2), repeat=10)))]
    design = design_phases(h_r, h_b, 3, coefficients=table if for_each else STATES)
    assert (design.rate > 0.99 * sum_rate(h_r, h_b, every[:, None], 3).amax(0)).all()
    np.testing.assert_allclose(design.phases, table[np.arange(10), design.states])
    as_signs = table[np.arange(10), design_phases(h_r, h_b, 3, bits=1).states]
    assert design.rate.mean() > 1.01 * sum_rate(h_r, h_b, as_signs, 3).mean()


@pytest.mark.parametrize(("keys", "held"), [({"bits": 1}, 1), ({"coefficients": STATES, "stuck_at": 0.5j}, 0.5j)])
def test_stuck_elements_stay_and_the_others_make_the_best_of_them(keys, held):
    (h_r, h_b, _), stuck = hops(0, 6), np.arange(10) < 3
    every = np.array(list(itertools.product(*[[held]] * 3, *[keys.get("coefficients", [1, -1])] * 7)))
    design = design_phases(h_r, h_b, 3, stuck=stuck, **keys)
    assert (design.phases[:, :3] == held).all()
    assert design.rate.tolist() == pytest.approx(sum_rate(h_r, h_b, every[:, None], 3).amax(0).tolist(), rel=0.01)


def test_a_sweep_designs_on_the_states_that_were_fitted():
    system = {
        "antennas": 4,
        "elements": 12,
        "users": 1,
        "known_rows": 0,
        "phase_blocks": 32,
        "block_pilots": 2,
        "phase_bits": 1,
    }
    keys = {"radio": {"states": [[1, 0], [0.5, 110]]}, "rate": {"link": "uplink", "stuck": [0]}, "channel": "rayleigh"}
    told, fitted = rismp_torch.sweep({"impairments": ["none", None]}, system=system, trials=3, snr_db=25, **keys)
    assert told["rate_random"] < told["rate"] < fitted["rate"] == pytest.approx(fitted["rate_true"], rel=0.002)
