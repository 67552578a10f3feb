"""Users that move, on frames that are sums of tones and so owe nothing to the receiver's basis."""

import warnings

import numpy as np
import pytest
import scipy.special

import rismp_torch
from rismp_torch import InputError, Statistics
from tests.support import normal

SLOTS = 96


def moving(cycles, frames=2):
    """Return the arguments of estimate(), and a function for the true and the predicted NMSE in dB at a slot."""
    rng = np.random.default_rng(0)
    h_r, gains = normal(rng, frames, 12, 8), normal(rng, frames, 8, 2, 16) / 4
    shifts = cycles / SLOTS * np.cos(2 * np.pi * rng.random(gains.shape))

    def h_b(slot):
        return np.sum(gains * np.exp(2j * np.pi * shifts * slot), -1)

    phases, x = np.exp(2j * np.pi * rng.random((SLOTS, 8))), 1j ** rng.integers(4, size=(2, SLOTS))
    y = np.stack([h_r * phases[slot] @ h_b(slot) @ x[:, slot] for slot in range(SLOTS)], -1)

    def errors(found, slot=SLOTS - 1):
        truth = h_r[..., None] * h_b(slot)[:, None]
        ratio = np.sum(abs(found.cascade.numpy() - truth) ** 2) / np.sum(abs(truth) ** 2)
        return 10 * np.log10([ratio, found.predicted_nmse("cascade").mean()])

    return {"y": y + 0.2 * normal(rng, *y.shape), "pilots": x, "phases": phases}, errors


@pytest.mark.parametrize("cycles", [0.1, 1])
def test_the_last_slot_is_followed_with_the_shift_told_or_learned(cycles):
    given, errors = moving(cycles)
    told, learned = (
        errors(rismp_torch.estimate(**given, statistics=Statistics(doppler=each))) for each in (cycles / SLOTS, "auto")
    )
    assert told[0] < -24
    assert told[0] == pytest.approx(told[1], abs=2.5)
    assert learned[0] < told[0] + 2


def test_a_still_frame_loses_little_to_a_shift_that_is_learned_and_is_not_warned_of():
    given, errors = moving(0)
    with warnings.catch_warnings(action="error"):
        still = errors(rismp_torch.estimate(**given))
    assert errors(rismp_torch.estimate(**given, statistics=Statistics(doppler="auto")))[0] < still[0] + 0.5


def test_a_frame_that_moves_unannounced_is_followed_as_if_it_had_been():
    given, errors = moving(0.3)
    found, told = rismp_torch.estimate(**given), rismp_torch.estimate(**given, statistics=Statistics(doppler="auto"))
    assert set(found.fitted) == {"motion"}
    assert errors(found)[0] < errors(told)[0] + 0.5
    assert (found.at(0).cascade - told.at(0).cascade).norm() < 0.02 * told.cascade.norm()


def test_the_channel_is_predicted_past_the_frame_and_far_ahead_nothing_is_claimed():
    (given, errors), ahead = moving(0.5), SLOTS - 1 + SLOTS // 5
    found = rismp_torch.estimate(**given, statistics=Statistics(doppler=0.5 / SLOTS))
    true, predicted = errors(found.at(ahead), ahead)
    assert true < errors(found, ahead)[0] - 8
    assert true == pytest.approx(predicted, abs=3)
    assert errors(found.at(50 * SLOTS), 50 * SLOTS) == pytest.approx([0, 0], abs=1)


def test_data_are_detected_while_the_users_move():
    (given, errors), slots = moving(0.3), np.arange(0, SLOTS, 2)
    known = {"pilots": given["pilots"][:, slots], "pilot_slots": slots, "signal": 1j ** np.arange(4)}
    found = rismp_torch.estimate(**given | known, statistics=Statistics(doppler=0.3 / SLOTS))
    assert abs(found.x.numpy() - given["pilots"]).max() < 0.1
    assert errors(found)[0] < -24


def test_the_simulated_correlation_in_time_is_clarkes():
    system = {"antennas": 1, "elements": 1, "users": 64, "known_rows": 0, "slots": 64, "pilots": 64, "phase_bits": 0}
    frames = rismp_torch.simulate(channel={"name": "rayleigh", "doppler": 0.02}, system=system, trials=48)
    gains = (frames.h_eff[:, :, 0] / frames.h_r).numpy()
    measured = np.mean(gains * gains[:, :1].conj(), (0, 2))
    assert measured == pytest.approx(scipy.special.j0(2 * np.pi * 0.02 * np.arange(64)), abs=0.06)


@pytest.mark.parametrize(("doppler", "words"), [(-1, "from 0 up"), ([0, 0, 0], "1 or 2"), (50, "cycles a slot")])
def test_a_shift_that_cannot_be_used_is_refused_by_name(doppler, words):
    with pytest.raises(InputError, match=words):
        rismp_torch.estimate(**moving(0)[0], statistics=Statistics(doppler=doppler))
