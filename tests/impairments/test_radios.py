"""Frames from real radios: each fault is made here in NumPy, then fitted or noticed."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

import rismp_torch
from rismp_torch import InputError, SetupWarning, Status
from rismp_torch.impairments import Effect, Impairment
from rismp_torch.priors import Belief
from rismp_torch.problem.quantiser import best_step, read_converter
from tests.support import SMALL, nmse_db, normal

P, HOLD = 32, 4
LINK = {"antennas": 8, "elements": 8, "users": 2, "known_rows": 0, "phase_blocks": P, "block_pilots": HOLD}
LINK |= {"phase_bits": 1, "pilot_kind": "orthogonal"}
PATHS = {"name": "multipath", "bs_paths": 2, "user_paths": 2}
SHAPED = LINK | {"ris_shape": (4, 4), "bs_shape": (4, 4), "antennas": None, "elements": None}
TIMES = np.arange(P * HOLD) - (P * HOLD - 1) / 2


def link(system=LINK, **keys):
    return rismp_torch.simulate(
        **{"system": system, "channel": "rayleigh", "snr_db": 20, "trials": 1, "learn": True} | keys
    )


def error_db(frames, found):
    return frames.score(found)["nmse_cascade_db"]


def spoiled(name, frames):
    """Return y with the impairment, and its true value."""
    rng, y, x = np.random.default_rng(0), frames.y[0].numpy(), frames.x[0].numpy()
    size, steps = np.sqrt(np.mean(abs(y) ** 2)), rng.standard_normal(P)
    if name in ("phase_noise", "gain"):
        value = 0.15 * (each := steps.cumsum() if name == "phase_noise" else steps) - 0.15 * each.mean()
        return y * np.exp(np.repeat(value, HOLD) * (1j if name == "phase_noise" else 1)), np.exp(
            value
        ) if name == "gain" else value
    if name == "carrier_offset":
        value = np.array([1.5, -0.7]) / len(TIMES)
        moved = x * (np.exp(2j * np.pi * value[:, None] * TIMES) - 1)
        return y + np.einsum("tkm,mt->kt", np.repeat(frames.h_eff[0].numpy(), HOLD, 0), moved), value
    if name == "bursts":
        struck = np.arange(len(TIMES)) % 29 == 3
        return y + 4 * size * struck * normal(rng, *y.shape), None
    value = size * normal(rng, len(y), 1) * (1 if name == "dc_offset" else 3 * normal(rng, 1, len(TIMES)))
    return y + value, value.squeeze()


@pytest.mark.parametrize("name", ["phase_noise", "gain", "carrier_offset", "dc_offset", "bursts", "interference"])
@pytest.mark.slow
def test_an_impairment_is_fitted_unasked_in_the_callers_units(name):
    frames = link(SHAPED, channel=PATHS) if name == "interference" else link()
    y, value = spoiled(name, frames)
    seen = frames.observed | {"y": 1e3 * y[None], "pilots": 1e3 * frames.observed["pilots"]}
    found = rismp_torch.estimate(**seen)
    assert found.fitted[name].all()
    assert error_db(frames, found) < error_db(frames, rismp_torch.estimate(**frames.observed)) + 2.5
    assert found.status == Status.CONVERGED
    if name == "phase_noise" and "carrier_offset" in found.fitted:
        # A walk's trend and an offset that all users share turn the settings alike.
        middles = TIMES.reshape(P, HOLD).mean(1)
        value = value - 2 * np.pi * found.impairments["carrier_offset"].mean().item() * middles
    if value is not None:
        unit = 1e3 if np.iscomplexobj(value) else 1
        assert np.linalg.norm(found.impairments[name][0].numpy() / unit - value) < 0.2 * np.linalg.norm(
            value - value.mean()
        )


@pytest.mark.parametrize(
    ("radio", "system"),
    [
        ({"states": [[1, 0], [0.7, 150]]}, LINK),
        ({"phase_noise_deg": 4, "carrier_offset": 1, "dc_offset_db": -5}, LINK | {"block_slots": 8}),
        ({"chains_deg": 20}, SHAPED),
        ({"timing": 0.03}, SHAPED | {"subcarriers": 4, "subcarrier_spacing": 3e6, "phase_blocks": 16}),
    ],
    ids=lambda each: next(iter(each)),
)
def test_auto_finds_what_a_simulated_radio_adds(radio, system):
    keys = {"channel": PATHS if "ris_shape" in system else "rayleigh", "signal": "qpsk"}
    clean, frames = link(system, **keys), link(system, radio=radio, impairments="auto", **keys)
    assert nmse_db(frames.y.flatten(1, -2), clean.y.flatten(1, -2)) > -18
    found = rismp_torch.estimate(**frames.observed)
    # A gain for each antenna doubles the unknowns of these few paths.
    allowed = 3 + 2 * ("chains_deg" in radio)
    assert error_db(frames, found) < error_db(clean, rismp_torch.estimate(**clean.observed)) + allowed
    if "states" in radio:
        assert found.impairments["states"][0].tolist() == pytest.approx(
            [1, 0.7 * np.exp(1j * np.radians(150))], abs=0.03
        )


@pytest.mark.filterwarnings("error")
def test_a_clean_frame_is_quiet_and_auto_leaves_it_alone():
    frames = link(trials=4)
    plain, auto = (rismp_torch.estimate(**frames.observed, impairments=each) for each in (None, "auto"))
    assert error_db(frames, auto) < error_db(frames, plain) + 0.3
    assert not auto.impairments["phase_noise"].any()


@pytest.mark.parametrize("algorithm", ["bvamp", "butamp"])
def test_one_setting_takes_an_offset_and_lost_samples(algorithm):
    frames = rismp_torch.simulate(system=SMALL | {"slots": 96, "pilots": 48}, trials=1)
    valid = np.ones(frames.y.shape, bool)
    valid[..., 70:73] = valid[:, 100, 60:64] = False
    y = np.where(valid, frames.y + frames.y.std() * torch.from_numpy(normal(np.random.default_rng(0), 160, 1)), np.nan)
    found = rismp_torch.estimate(
        **frames.observed | {"y": y}, algorithm=algorithm, valid=valid, impairments="dc_offset"
    )
    clean = rismp_torch.estimate(**frames.observed, algorithm=algorithm)
    assert frames.score(found)["nmse_hb_db"] < frames.score(clean)["nmse_hb_db"] + 2
    assert found.x_var[0, :, 70:73].min() == pytest.approx(1)


def test_an_impairment_of_your_own():
    class Ramp(Impairment):
        name = "ramp"

        def effect(self, value, air):
            return Effect(gain=(value * air.times).exp())

        def start(self, pilots):
            return torch.zeros_like(pilots.noise_var)

        def refit(self, value, left):
            slope = left.signal * left.air.times
            return (
                value
                + ((slope.conj() * left.residual).real.sum((1, 2)) / slope.abs().square().sum((1, 2)))[:, None, None]
            )

    frames = link()
    found = rismp_torch.estimate(
        **frames.observed | {"y": frames.y.numpy() * np.exp(0.004 * TIMES)}, impairments=[Ramp()]
    )
    assert found.impairments["ramp"].item() == pytest.approx(0.004, rel=0.05)


@pytest.mark.parametrize("pattern", ["interleaved", "cover code"])
def test_a_resource_grid_with_guards_empty_places_and_shared_pilot_slots(pattern):
    system = SHAPED | {
        "subcarriers": 12,
        "subcarrier_spacing": 5e5,
        "phase_blocks": 16,
        "block_pilots": 1,
        "block_slots": 2,
        "bs_shape": (4,),
    }
    rng, odd = np.random.default_rng(0), np.arange(12)[:, None, None] % 2
    x = np.exp(0.5j * np.pi * (rng.integers(4, size=(12, 2, 32)) + 0.5))
    x[..., ::2] = (odd == np.arange(2)[:, None]) if pattern == "interleaved" else (-1) ** (odd * np.arange(2)[:, None])
    sent = np.ones((12, 2, 32), bool)
    sent[[0, 11]] = sent[:, 1, 1] = False
    frames = link(system, channel=PATHS, signal="qpsk", symbols=x * sent)
    found = rismp_torch.estimate(**frames.observed, data_mask=sent)
    assert error_db(frames, found) < -25
    assert (found.x - frames.x).abs().max() < 0.5


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: y * (np.arange(P * HOLD) > 5), "exactly 0"),
        (
            lambda y: y / np.sqrt(np.mean(abs(y.reshape(8, P, HOLD)) ** 2, (0, 2))).repeat(HOLD),
            "same power under every",
        ),
        (lambda y: y.real.clip(-4, 4) + 1j * y.imag.clip(-4, 4), "clipping"),
        (lambda y: 20 * np.log10(abs(y)) - 80, "dBm"),
    ],
)
def test_plain_signs_are_named(spoil, message):
    frames = link()
    with pytest.warns(SetupWarning, match=message):
        rismp_torch.estimate(**frames.observed | {"y": spoil(frames.y[0].numpy())}, algorithm="ls")


def test_a_cell_gives_the_moments_of_a_truncated_normal():
    _, cells = read_converter(torch.tensor([[[0.5, 1.5, -1.5]]], dtype=torch.float64), (2, 1.0), None)
    found = cells.posterior(Belief(torch.full((1, 1, 3), 3.0, dtype=torch.float64), torch.tensor(0.25)))
    exact = scipy.stats.truncnorm([-6, -4, -np.inf], [-4, np.inf, -8], 3, 0.5)
    np.testing.assert_allclose(found.mean.flatten(), exact.mean(), rtol=1e-6)
    np.testing.assert_allclose(found.var.flatten(), exact.var(), rtol=1e-4)
    assert [best_step(bits) for bits in (1, 2, 3, 4)] == pytest.approx(
        [1.596, 0.996, 0.586, 0.335], rel=0.02
    )  # Max, 1960.


@pytest.mark.parametrize("algorithm", ["bamp", "bvamp"])
@pytest.mark.slow
def test_knowing_the_converter_beats_taking_it_for_noise(algorithm):
    frames = rismp_torch.simulate(system=SMALL, snr_db=30, trials=2, radio={"adc_bits": 3})
    known, unknown = (
        frames.score(rismp_torch.estimate(**frames.observed | change, algorithm=algorithm))["nmse_hb_db"]
        for change in ({}, {"adc": None, "noise_var": None})
    )
    assert known < unknown


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"impairments": ["jitter"]}, "impairments must be one of"),
        ({"valid": np.ones(7)}, "valid has shape"),
        ({"valid": np.zeros(P * HOLD)}, "no pilot slot"),
        ({"data_mask": 2}, "must be a mask"),
        ({"adc": (3, 0.1)}, "does not lie on the 8 levels"),
        ({"adc": 3}, r"adc must be \(bits, step\)"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        rismp_torch.estimate(**link().observed | change)


def test_identify_says_when_a_schedule_cannot_check_itself():
    sizes = {"antennas": 4, "slots": 64, "elements": 16, "users": 1, "pilots": 64}
    assert "no setting is spare" in str(
        found := rismp_torch.identify(**sizes, phase_blocks=16, phases=scipy.linalg.hadamard(16))
    )
    assert "element 0 never switches" in found.cautions[1]
    assert not rismp_torch.identify(**sizes, phase_blocks=32).cautions


def test_the_command_reads_the_mask_in_its_file(cli):
    frames, valid = link(radio={"dc_offset_db": 0}), np.arange(P * HOLD) != 7
    np.savez("a.npz", y=np.where(valid, frames.y[0], np.nan), pilots=frames.x[0], phases=frames.phases[0], valid=valid)
    command = "rismp-estimate", "input=a.npz", "output=b.npz", "impairments=[dc_offset]"
    assert cli(*command).code == 0
    assert nmse_db(np.load("b.npz")["h_eff"], frames.h_eff[0]).mean() < -20
    assert np.load("b.npz")["impairments_dc_offset"].shape == (8,)


@pytest.mark.slow
def test_an_interferer_does_not_take_the_channels_part_in_its_direction():
    frames = link(SHAPED, channel=PATHS, radio={"interference_db": 10}, trials=4)
    found = rismp_torch.estimate(**frames.observed, impairments=["interference"])
    direction = torch.linalg.svd(found.impairments["interference"].cdouble())[0][..., :1]
    true = (frames.h_r[..., None] * frames.h_b[:, None]).flatten(2)
    assert nmse_db(direction.mH @ found.cascade.flatten(2).cdouble(), direction.mH @ true).mean() < -10


@pytest.mark.slow
def test_a_carrier_offset_is_fitted_though_the_settings_differ_widely_in_power():
    system = {"ris_shape": (8, 8), "bs_shape": (2,), "users": 1, "phase_blocks": 64, "block_pilots": 4}
    frames = link(system, channel=PATHS, trials=6)
    phases = torch.from_numpy(scipy.linalg.hadamard(64) + 0j)
    y = frames.h_r @ (phases.T.repeat_interleave(4, 1) * (frames.h_b @ frames.x))
    y = (y / y.abs().square().mean((1, 2), keepdim=True).sqrt()).numpy() * np.exp(2j * np.pi * np.arange(256) / 256)
    y = y + 0.05 * normal(np.random.default_rng(0), *y.shape)
    offsets = rismp_torch.estimate(y, frames.x, phases).impairments["carrier_offset"]
    assert offsets.flatten().tolist() == pytest.approx([1 / 256] * 6, rel=0.2)


@pytest.mark.slow
def test_a_delay_of_its_own_in_each_packet_is_found_beyond_a_linear_steps_reach():
    system = {"ris_shape": (8, 8), "bs_shape": (2,), "users": 1, "phase_blocks": 96, "block_pilots": 1}
    system |= {"subcarriers": 64, "subcarrier_spacing": 5e5}
    channel = {"name": "multipath", "bs_paths": 2, "user_paths": 2}
    frames = rismp_torch.simulate(channel=channel, system=system, radio={"timing": 0.02}, trials=1)
    figures = frames.score(rismp_torch.estimate(**frames.observed | {"impairments": ["timing"]}))
    assert figures["nmse_cascade_db"] < min(-30, figures["predicted_cascade_db"] + 6)


def test_guards_that_hold_a_large_constant_are_left_out():
    system = {"ris_shape": (4,), "bs_shape": (2,), "users": 1, "phase_blocks": 24, "block_pilots": 1, "subcarriers": 8}
    frames = rismp_torch.simulate(
        channel={"name": "multipath", "bs_paths": 1, "user_paths": 1}, system=system, trials=1
    )
    is_used = torch.arange(8)[:, None, None] > 1
    given = frames.observed | {"y": frames.y.where(is_used, 30 * frames.y.abs().max())}
    found, named = rismp_torch.estimate(**given), rismp_torch.estimate(**given, valid=is_used)
    assert set(found.fitted) == {"lost_samples"}
    assert error_db(frames, found) == pytest.approx(error_db(frames, named), abs=0.01)
    assert error_db(frames, found) < -20
