"""Faults that nobody names are found, fitted and reported; and no estimate is worse than zero."""

import numpy as np
import pytest

import rismp_torch
from rismp_torch import Statistics, Status
from tests.support import nmse_db, normal

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")

ANTENNAS, ELEMENTS, USERS, SETTINGS, HOLD = 8, 8, 2, 24, 4
NOISE_VAR = 0.05


def link(seed=0):
    """Return the clean y, the other arguments of `estimate`, and the cascade."""
    rng = np.random.default_rng(seed)
    h_r, h_b = normal(rng, ANTENNAS, ELEMENTS), normal(rng, ELEMENTS, USERS)
    phases = 1j ** rng.integers(4, size=(SETTINGS, ELEMENTS))
    pilots = np.tile(np.fft.fft(np.eye(HOLD))[:USERS], SETTINGS) * 1j ** rng.integers(4, size=SETTINGS * HOLD)
    y = h_r @ (phases.repeat(HOLD, 0).T * (h_b @ pilots))
    return y + NOISE_VAR**0.5 * normal(rng, *y.shape), {"pilots": pilots, "phases": phases}, h_r[..., None] * h_b


def clipped(y):
    top = np.quantile(abs(y.real), 0.97)
    return y.real.clip(-top, top) + 1j * y.imag.clip(-top, top)


FAULTS = {
    "direct_path": lambda y, told: (y + 3 * normal(np.random.default_rng(1), ANTENNAS, USERS) @ told["pilots"], told),
    "lost_samples": lambda y, told: (y * (np.arange(y.shape[1]) % 17 != 3), told),
    "clipping": lambda y, told: (clipped(y), told),
    "capture_lag": lambda y, told: (np.roll(y, 2, 1), told),
    "surface_lag": lambda y, told: (y, told | {"phases": np.roll(told["phases"], 1, 0)}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_fitted_and_named_unless_that_is_turned_off(fault):
    clean, told, cascade = link()
    y, spoiled = FAULTS[fault](clean, told)
    found = rismp_torch.estimate(y, **spoiled)
    assert found.fitted.numpy() == {fault: True}
    error = nmse_db(found.cascade.flatten(1), cascade.reshape(ANTENNAS, -1))
    assert error < nmse_db(rismp_torch.estimate(clean, **told).cascade.flatten(1), cascade.reshape(ANTENNAS, -1)) + 2
    assert abs(error - 10 * np.log10(found.predicted_nmse("cascade").item())) < 3
    assert rismp_torch.estimate(y, **spoiled, impairments="none", direct_path=False).fitted is None
    assert rismp_torch.estimate(y, **spoiled, algorithm="cascade_ls").fitted is None


def test_clean_frames_raise_no_alarm():
    links = [link(seed) for seed in range(16)]
    told = {name: np.stack([arguments[name] for _, arguments, _ in links]) for name in ("pilots", "phases")}
    assert rismp_torch.estimate(np.stack([y for y, _, _ in links]), **told).fitted is None


def test_dft_settings_and_pilots_raise_no_alarm_though_a_shift_or_a_direct_path_fits_them_too():
    rng = np.random.default_rng(0)
    phases, pilots = np.fft.fft(np.eye(16)), np.tile(np.fft.fft(np.eye(4)), 16)
    y = normal(rng, 32, 8, 16) @ (phases.repeat(4, 0).T * (normal(rng, 32, 16, 4) @ pilots))
    assert rismp_torch.estimate(y + normal(rng, *y.shape), pilots, phases).fitted is None


def test_swapped_i_and_q_are_named_and_nothing_confident_is_returned():
    y, told, _ = link()
    with pytest.warns(rismp_torch.SetupWarning, match="I and Q look swapped"):
        found = rismp_torch.estimate(y.imag + 1j * y.real, **told)
    assert found.status == Status.POOR_FIT
    assert found.predicted_nmse("cascade") > 0.9


def test_motion_is_followed_as_if_it_were_named():
    system = {"antennas": 8, "elements": 8, "users": 2, "protocol": "every_slot", "pilots": 96}
    frames = rismp_torch.simulate(channel={"name": "rayleigh", "doppler": 0.004}, system=system, snr_db=25, trials=1)
    found = rismp_torch.estimate(**frames.observed)
    named = rismp_torch.estimate(**frames.observed | {"statistics": Statistics(doppler=0.004)})
    assert set(found.fitted) == {"motion"}
    assert frames.score(found)["nmse_cascade_db"] < frames.score(named)["nmse_cascade_db"] + 1.5


def moving_under_a_dft(seed):
    """Return the arguments of a frame with as many settings as elements, and the cascade of its last slot."""
    rng = np.random.default_rng(seed)
    elements, users = 12, 3
    h_r = normal(rng, ANTENNAS, 4) @ normal(rng, 4, elements) / 2
    turns = 0.08 * np.cos(rng.uniform(0, 2 * np.pi, (elements, users, 16)))
    times = np.linspace(0, 1, elements * users)[:, None, None, None]
    h_b = (normal(rng, *turns.shape) * np.exp(2j * np.pi * turns * times)).sum(-1) / 4
    phases, pilots = np.fft.fft(np.eye(elements)), np.tile(np.fft.fft(np.eye(users)), elements)
    y = h_r @ (phases.repeat(users, 0) * np.einsum("tnm,mt->tn", h_b, pilots)).T
    told = {"y": y + 0.1 * normal(rng, *y.shape), "pilots": pilots, "phases": phases, "noise_var": 0.01}
    return told, (h_r[..., None] * h_b[-1]).reshape(ANTENNAS, -1)


def test_motion_under_a_square_dft_is_followed_though_a_free_cascade_fits_it():
    told, cascade = moving_under_a_dft(0)
    found = rismp_torch.estimate(**told)
    error = nmse_db(found.cascade.flatten(1), cascade)
    assert set(found.fitted) == {"motion"}
    assert error < -22
    assert abs(error - 10 * np.log10(found.predicted_nmse("cascade").item())) < 4


def test_a_cascade_predicts_no_less_error_than_its_distance_from_rank_one():
    found = rismp_torch.estimate(**moving_under_a_dft(0)[0], impairments="none", direct_path=False)
    energies = np.linalg.svd(found.cascade.numpy().swapaxes(0, 1), compute_uv=False) ** 2
    beyond_rank_one = energies[:, 1:].sum() / energies.sum()
    assert 1e-3 < beyond_rank_one < found.predicted_nmse("cascade").item()


def square_link(seed, antennas, rank, elements, users):
    """Return the clean y under a square DFT schedule, the other arguments of `estimate`, and the cascade."""
    rng = np.random.default_rng(seed)
    h_r, h_b = normal(rng, antennas, rank) @ normal(rng, rank, elements) / rank**0.5, normal(rng, elements, users)
    phases, pilots = np.fft.fft(np.eye(elements)), np.tile(np.fft.fft(np.eye(users)), elements)
    y = h_r @ (phases.repeat(users, 0).T * (h_b @ pilots)) + 0.1 * normal(rng, antennas, elements * users)
    return y, {"pilots": pilots, "phases": phases, "noise_var": 0.01}, (h_r[..., None] * h_b).reshape(antennas, -1)


@pytest.mark.parametrize("seed", [2, 3])
def test_a_late_capture_is_found_beside_slots_that_the_channel_leaves_quiet(seed):
    y, told, cascade = square_link(seed, 4, 2, 16, 3)
    levels = np.sum(abs(y) ** 2, 0)
    assert levels[:-1].min() < 0.1 * np.median(levels)
    found = rismp_torch.estimate(np.c_[0.1 * normal(np.random.default_rng(1), 4, 1), y[:, :-1]], **told)
    assert found.impairments["capture_lag"] == 1
    assert nmse_db(found.cascade.flatten(1), cascade) < -30


@pytest.mark.parametrize(("schedule", "antennas", "snr_db"), [("dft", 8, 10), ("random", 16, 15)])
def test_another_model_of_a_clean_frame_is_not_taken_for_motion_or_a_lag(schedule, antennas, snr_db):
    system = {"antennas": antennas, "elements": 8, "users": 2, "phase_blocks": 8, "block_pilots": 2}
    system |= {"phase_schedule": schedule, "pilot_kind": "orthogonal"}
    frames = rismp_torch.simulate(system=system, channel="rayleigh", snr_db=snr_db, trials=32)
    fitted = rismp_torch.estimate(**frames.observed).fitted or {}
    assert not {"motion", "capture_lag", "surface_lag"} & set(fitted)


def test_a_first_slot_that_a_channel_of_rank_one_leaves_quiet_is_no_late_capture():
    rng = np.random.default_rng(4)
    h_r, h_b = normal(rng, 8, 1) @ normal(rng, 1, 8), normal(rng, 8, 2)
    h_b[:, 0] -= 0.98 * (h_r[0] @ h_b.sum(1)) / 8 / h_r[0]
    phases, pilots = np.fft.fft(np.eye(8)), np.tile(np.fft.fft(np.eye(2)), 8)
    y = h_r @ (phases.repeat(2, 0).T * (h_b @ pilots)) + 0.03 * normal(rng, 8, 16)
    levels = np.sum(abs(y) ** 2, 0)
    assert levels[0] < 0.01 * np.median(levels)
    found = rismp_torch.estimate(y, pilots, phases, noise_var=0.03**2)
    assert nmse_db(found.cascade.flatten(1), (h_r[..., None] * h_b).reshape(8, -1)) < -30


def test_bursts_are_left_out_though_no_setting_is_spare():
    y, told, cascade = square_link(0, 16, 16, 24, 2)
    y[:, [10, 17]] = 20 * normal(np.random.default_rng(1), 16, 2)
    found = rismp_torch.estimate(y, **told)
    assert set(found.fitted) == {"bursts"}
    assert nmse_db(found.cascade.flatten(1), cascade) < -30


def test_a_sweeps_table_says_what_was_fitted():
    system = {"antennas": 8, "elements": 8, "users": 2, "phase_blocks": 24, "block_pilots": 4}
    keys = {"channel": "rayleigh", "system": system, "radio": {"dc_offset_db": 0}, "trials": 2}
    ours, baseline = rismp_torch.sweep({"algorithm": ["scheduled_em", "cascade_ls"]}, **keys)
    assert ours["fitted"] == "dc_offset 2"
    assert not baseline["fitted"]


def test_least_squares_leaves_masked_samples_out_exactly():
    y, told, _ = link()
    valid = np.random.default_rng(2).random(y.shape) > 0.2
    found = rismp_torch.estimate(np.where(valid, y, np.nan), **told, valid=valid, algorithm="cascade_ls")
    design = (told["phases"].repeat(HOLD, 0)[:, :, None] * told["pilots"].T[:, None]).reshape(y.shape[1], -1)
    exact = np.stack(
        [np.linalg.lstsq(design[heard], row[heard], rcond=None)[0] for row, heard in zip(y, valid, strict=True)]
    )
    assert nmse_db(found.cascade.flatten(1), exact) < -60


WEAK = {"antennas": 8, "elements": 16, "users": 2}


@pytest.mark.parametrize(
    "keys",
    [
        {"system": WEAK | {"protocol": "on_off"}, "noise_var": 3e3},
        {"system": WEAK | {"phase_blocks": 12, "block_pilots": 2}, "snr_db": -8, "learn": True},
        {"system": WEAK | {"phase_blocks": 12, "block_pilots": 3}, "snr_db": -20, "learn": True},
    ],
)
def test_a_reflection_under_the_noise_is_no_worse_than_zero(keys):
    frames = rismp_torch.simulate(channel="rayleigh", trials=8, seed=5, **keys)
    assert frames.score(rismp_torch.estimate(**frames.observed))["nmse_cascade_db"] < 0.1


@pytest.mark.parametrize("algorithm", ["bamp", "butamp", "bvamp"])
def test_one_setting_at_a_low_snr_is_no_worse_than_zero(algorithm):
    system = {"antennas": 80, "elements": 32, "users": 16, "slots": 32, "pilots": 16, "known_rows": 24}
    frames = rismp_torch.simulate(system=system, snr_db=-5, trials=4, seed=5)
    assert frames.score(rismp_torch.estimate(**frames.observed, algorithm=algorithm))["nmse_cascade_db"] < 0.1


@pytest.mark.slow
def test_three_faults_at_once_are_found_though_one_of_them_clearly_leads():
    system = {"ris_shape": (8, 8), "bs_shape": (4, 4), "users": 2, "phase_blocks": 32, "block_pilots": 4}
    frames = rismp_torch.simulate(
        channel={"name": "multipath", "bs_paths": 3, "user_paths": 3},
        system=system | {"pilot_kind": "orthogonal"},
        radio={"phase_noise_deg": 5, "carrier_offset": 2, "dc_offset_db": -5},
        learn=True,
        trials=2,
    )
    assert frames.score(rismp_torch.estimate(**frames.observed))["nmse_cascade_db"] < -30


@pytest.mark.parametrize(("radio", "seed"), [({"gain_db": 1}, 10), ({"carrier_offset": 1}, 14)])
def test_a_fault_beside_wrong_states_is_found_as_if_both_were_named(radio, seed):
    system = {"antennas": 8, "elements": 16, "users": 2, "phase_blocks": 48, "block_pilots": 4, "phase_bits": 1}
    keys = {"channel": "rayleigh", "system": system | {"pilot_kind": "orthogonal"}, "snr_db": 15, "learn": True}
    frames = rismp_torch.simulate(**keys, radio=radio | {"states": [[1, 0], [0.7, 150]]}, seed=seed, trials=1)
    named = [key.removesuffix("_db") for key in (*radio, "states")]
    unasked, told = (rismp_torch.estimate(**frames.observed | {"impairments": names}) for names in (None, named))
    assert frames.score(unasked)["nmse_cascade_db"] < frames.score(told)["nmse_cascade_db"] + 0.5 < -20


def test_pilot_slots_that_count_from_1_are_named_though_a_shift_of_y_fits_them():
    system = {"antennas": 8, "elements": 8, "users": 2, "phase_blocks": 16, "block_pilots": 3, "block_slots": 12}
    given = rismp_torch.simulate(channel="rayleigh", system=system, signal="qpsk", trials=1).observed
    with pytest.warns(rismp_torch.SetupWarning, match="count from 1"):
        rismp_torch.estimate(**given | {"pilot_slots": [slot + 1 for slot in given["pilot_slots"]]})


@pytest.mark.parametrize("is_noise_told", [False, True])
@pytest.mark.parametrize("snr_db", [-10, -5])
def test_noise_passes_for_no_fault_and_for_no_channel(snr_db, is_noise_told):
    system = {"antennas": 8, "elements": 16, "users": 2, "phase_blocks": 16, "block_pilots": 2}
    frames = rismp_torch.simulate(
        channel="rayleigh",
        system=system | {"known_rows": 0, "pilot_kind": "orthogonal"},
        snr_db=snr_db,
        trials=40,
        seed=1,
    )
    found = rismp_torch.estimate(**frames.observed | ({} if is_noise_told else {"noise_var": None}))
    assert found.fitted is None
    assert nmse_db(found.cascade.flatten(2), frames.cascade.flatten(2)).max() < 1


def test_a_weak_reflection_in_unknown_noise_is_kept_where_the_pilots_prove_it():
    rng = np.random.default_rng(0)
    trials, antennas, elements, users, settings = 8, 8, 16, 8, 12
    h_r, h_b = normal(rng, trials, antennas, elements), normal(rng, trials, elements, users)
    phases = np.exp(2j * np.pi * rng.random((settings, elements)))
    pilots = np.tile(np.fft.fft(np.eye(users)), settings)
    noise_var = 3.0 * elements * users
    y = h_r @ (phases.repeat(users, 0).T * (h_b @ pilots)) + normal(rng, trials, antennas, users) @ pilots
    y = y + noise_var**0.5 * normal(rng, *y.shape)
    cascade = h_r[..., None] * h_b[:, None]
    by_setting = y.reshape(trials, antennas, settings, users) @ np.linalg.inv(pilots[:, :users])
    covariance = phases @ phases.conj().T + 1 + noise_var / users * np.eye(settings)
    ridge = phases.conj().T @ np.linalg.solve(covariance, by_setting)
    found = rismp_torch.estimate(y, pilots, phases, direct_path=True)
    assert nmse_db(found.cascade, cascade).mean() < nmse_db(ridge, cascade).mean() + 0.3


def square_dft_link():
    """Return y without noise, the pilots and the phases, which are all DFTs, and the cascade."""
    rng = np.random.default_rng(1)
    h_r, h_b = normal(rng, 4, 16), normal(rng, 16, 4)
    phases, pilots = np.fft.fft(np.eye(16)), np.tile(np.fft.fft(np.eye(4)), 16)
    return h_r @ (phases.repeat(4, 0).T * (h_b @ pilots)), pilots, phases, h_r[..., None] * h_b


def true_and_predicted_db(found, cascade):
    return nmse_db(found.cascade.flatten(1), cascade.reshape(4, -1)), 10 * found.predicted_nmse(
        "cascade"
    ).log10().item()


def test_a_late_capture_is_found_by_its_silence_where_the_shifted_frame_fits_another_channel():
    y, pilots, phases, cascade = square_dft_link()
    y = np.c_[np.zeros(4), y[:, :-1]] + 0.1 * normal(np.random.default_rng(2), *y.shape)
    found = rismp_torch.estimate(y, pilots, phases, noise_var=0.01)
    assert found.impairments["capture_lag"] == 1
    assert true_and_predicted_db(found, cascade)[0] < -30


def test_an_element_that_never_switches_keeps_its_error_beside_a_direct_path():
    y, pilots, phases, cascade = square_dft_link()
    rng = np.random.default_rng(2)
    y = y + 3 * normal(rng, 4, 4) @ pilots + 0.1 * normal(rng, *y.shape)
    found = rismp_torch.estimate(y, pilots, phases, noise_var=0.01, direct_path=True)
    true, predicted = true_and_predicted_db(found, cascade)
    assert abs(true - predicted) < 4
