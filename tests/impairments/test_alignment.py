"""Phases, gains, delays and carrier offsets of any size are found from the pilots, without spare ones."""

import numpy as np
import pytest

import rismp_torch
from tests.support import normal

ANTENNAS, ELEMENTS, USERS, SETTINGS = 8, 8, 2, 24
SLOTS = SETTINGS * USERS
NOISE_VAR = 0.02


def centred(values):
    return values - values.mean()


def link(seed, on_settings=1.0, on_symbols=1.0, direct=0.0):
    """Return `estimate`'s arguments and the cascade."""
    rng = np.random.default_rng(seed)
    h_r, h_b = normal(rng, ANTENNAS, ELEMENTS), normal(rng, ELEMENTS, USERS)
    phases, pilots = np.exp(2j * np.pi * rng.random((SETTINGS, ELEMENTS))), np.tile([[1, 1], [1, -1]], SETTINGS)
    sent = pilots * on_symbols
    y = h_r @ (phases.repeat(USERS, 0).T * (h_b @ sent)) + direct * normal(rng, ANTENNAS, USERS) @ sent
    y = y * np.repeat(on_settings * np.ones(SETTINGS), USERS) + NOISE_VAR**0.5 * normal(rng, *y.shape)
    return {"y": y, "pilots": pilots, "phases": phases}, h_r[..., None] * h_b


def errors_db(found, cascade, up_to_a_phase=False):
    """Return the true and the predicted NMSE."""
    estimate = found.cascade.numpy()
    if up_to_a_phase:
        estimate = estimate * np.exp(1j * np.angle(np.vdot(estimate, cascade)))
    error = np.sum(abs(estimate - cascade) ** 2) / np.sum(abs(cascade) ** 2)
    return 10 * np.log10([error, found.predicted_nmse("cascade").item()])


RNG = np.random.default_rng(0)
FAULTS = {
    "phase_noise": {"on_settings": np.exp(1j * centred(RNG.uniform(-1.1, 1.1, SETTINGS)))},
    "gain": {"on_settings": np.exp(centred(RNG.normal(0, 0.5, SETTINGS)))},
    "carrier_offset": {"on_symbols": np.exp(2j * np.pi * np.outer([1.4, -2.2], np.linspace(-0.5, 0.5, SLOTS)))},
}


@pytest.mark.parametrize("direct", [0, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_gross_fault_is_fitted_unasked_also_beside_a_direct_path(fault, direct):
    given, cascade = link(1, direct=direct, **FAULTS[fault])
    found = rismp_torch.estimate(**given)
    true, predicted = errors_db(found, cascade)
    clean = errors_db(rismp_torch.estimate(**link(1, direct=direct)[0]), cascade)[0]
    assert found.fitted[fault]
    assert true < clean + 4
    assert abs(true - predicted) < 4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_random_phases_leave_a_common_one_which_counts_as_error_unless_the_fault_is_named(seed):
    given, cascade = link(seed, np.exp(2j * np.pi * np.random.default_rng(seed).random(SETTINGS)))
    with pytest.warns(rismp_torch.SetupWarning, match="up to a common phase"):
        unasked = rismp_torch.estimate(**given)
    np.testing.assert_allclose(errors_db(unasked, cascade), 0, atol=0.1)
    with pytest.warns(rismp_torch.SetupWarning, match="up to a common phase"):
        named = rismp_torch.estimate(**given, impairments=["phase_noise"])
    true, predicted = errors_db(named, cascade, up_to_a_phase=True)
    assert true < min(-27, predicted + 3)


def band(seed, noise_var):
    """Return `estimate`'s arguments and the cascade, for Rayleigh hops of three taps on eight subcarriers."""
    rng, subcarriers = np.random.default_rng(seed), np.arange(-4, 4)

    def taps(*shape):
        return np.tensordot(
            np.exp(-2j * np.pi * np.outer(subcarriers, rng.uniform(0, 0.1, 3))), normal(rng, 3, *shape), 1
        )

    h_r, h_b = taps(4, ELEMENTS) / 3**0.5, taps(ELEMENTS, 1) / 3**0.5
    phases = np.exp(2j * np.pi * rng.random((16, ELEMENTS)))
    y = h_r @ (phases.T * h_b)
    y = y + noise_var**0.5 * normal(rng, *y.shape)
    given = {"y": y, "pilots": np.ones((1, 16)), "phases": phases, "subcarriers": subcarriers, "noise_var": noise_var}
    return given, h_r[..., None] * h_b[:, None]


@pytest.mark.slow
def test_delays_that_turn_the_band_by_more_than_a_cycle_are_found_beside_phase_jumps():
    given, cascade = band(0, 0.01)
    rng = np.random.default_rng(1)
    delays, jumps = centred(rng.uniform(-0.12, 0.12, 16)), centred(rng.uniform(-0.8, 0.8, 16))
    given["y"] = given["y"] * np.exp(1j * (jumps - 2 * np.pi * given["subcarriers"][:, None, None] * delays))
    found = rismp_torch.estimate(**given)
    np.testing.assert_allclose(found.impairments["timing"], delays, atol=0.005)
    true, predicted = errors_db(found, cascade)
    assert true < min(-23, predicted + 5)


@pytest.mark.slow
def test_a_dense_channel_over_a_band_predicts_its_error():
    gaps = [
        np.subtract(*errors_db(rismp_torch.estimate(**given), cascade))
        for given, cascade in map(band, range(6), [0.01] * 6)
    ]
    assert abs(np.mean(gaps)) < 1.5


def test_one_users_prediction_counts_the_errors_of_the_fitted_phases():
    rng, frames = np.random.default_rng(0), 24
    cascade, phases = normal(rng, frames, 4, ELEMENTS), np.exp(2j * np.pi * rng.random((frames, 12, ELEMENTS)))
    jumps = rng.uniform(-0.8, 0.8, (frames, 1, 12))
    y = (cascade @ phases.swapaxes(1, 2) + 6 * normal(rng, frames, 4, 1)) * np.exp(
        1j * (jumps - jumps.mean(2)[..., None])
    )
    y = y + 0.05 * normal(rng, *y.shape)
    found = rismp_torch.estimate(
        y, np.ones((1, 12)), phases, noise_var=0.0025, impairments=["phase_noise"], direct_path=True
    )
    errors = np.sum(abs(found.cascade[..., 0].numpy() - cascade) ** 2, (1, 2)) / np.sum(abs(cascade) ** 2, (1, 2))
    assert abs(np.median(10 * np.log10(errors / found.predicted_nmse("cascade").numpy()))) < 2.5


@pytest.mark.parametrize("impairments", [["carrier_offset"], pytest.param(None, marks=pytest.mark.slow)])
def test_offsets_of_whole_turns_are_found_with_half_as_many_settings_as_elements_and_no_spare_pilot(impairments):
    rng = np.random.default_rng(3)

    def wave(size):
        return np.exp(2j * np.pi * rng.random() * np.arange(size))

    h_r = sum(normal(rng) * np.outer(wave(ANTENNAS), wave(2 * SETTINGS)) for _ in range(2))
    h_b = np.stack([sum(normal(rng) * wave(2 * SETTINGS) for _ in range(2)) for _ in range(USERS)], 1)
    phases, pilots = 1j ** rng.integers(4, size=(SETTINGS, 2 * SETTINGS)), np.tile([[1, 1], [1, -1]], SETTINGS)
    y = h_r @ (phases.repeat(USERS, 0).T * (h_b @ (pilots * FAULTS["carrier_offset"]["on_symbols"])))
    y = y + 0.1 * np.std(y) * normal(rng, *y.shape)
    found = rismp_torch.estimate(
        y, pilots, phases, ris_shape=(2 * SETTINGS,), bs_shape=(ANTENNAS,), impairments=impairments
    )
    true, predicted = errors_db(found, h_r[..., None] * h_b)
    np.testing.assert_allclose(found.impairments["carrier_offset"] * (SLOTS - 1), [1.4, -2.2], atol=0.05)
    assert true < -22
    assert abs(true - predicted) < 4


def test_jumps_of_phase_and_gain_together_are_fitted_though_each_hides_the_other():
    given, cascade = link(2, FAULTS["phase_noise"]["on_settings"] * FAULTS["gain"]["on_settings"])
    plain = rismp_torch.estimate(**given, impairments=["phase_noise", "gain"], algorithm="cascade_ls")
    assert errors_db(rismp_torch.estimate(**given), cascade)[0] < -25
    assert np.mean(abs(plain.cascade.numpy() - cascade) ** 2) < 0.01 * np.mean(abs(cascade) ** 2)


@pytest.mark.parametrize("fault", ["phase_noise", "gain", "dc_offset"])
@pytest.mark.slow
def test_a_fault_is_found_under_a_square_dft_schedule_though_some_cascade_explains_it(fault):
    rng = np.random.default_rng(4)
    users = 3
    h_r, h_b = normal(rng, ANTENNAS, SETTINGS), normal(rng, SETTINGS, users)
    phases, pilots = np.fft.fft(np.eye(SETTINGS)), np.tile(np.fft.fft(np.eye(users)), SETTINGS)
    y = h_r @ (phases.repeat(users, 0).T * (h_b @ pilots))
    y = y + 8 * normal(rng, ANTENNAS, 1) if fault == "dc_offset" else y * FAULTS[fault]["on_settings"].repeat(users)
    found = rismp_torch.estimate(y + 0.3 * normal(rng, *y.shape), pilots, phases, noise_var=0.09)
    true, predicted = errors_db(found, h_r[..., None] * h_b)
    assert set(found.fitted) & {fault, "direct_path" if fault == "dc_offset" else fault}
    assert true < (-12 if fault == "dc_offset" else -27)  # Along one direction, an offset is just like element 0.
    assert true < predicted + 4
