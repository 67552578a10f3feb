"""Several surfaces, a surface's own noise, paths that move, and frames that follow each other."""

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from rismp_torch import InputError, Statistics, estimate, simulate, sweep
from tests.support import normal

BLOCKS = {"users": 2, "phase_blocks": 32, "block_pilots": 2, "pilot_kind": "orthogonal"}
TWO = BLOCKS | {"ris_shape": [(4, 4), (4, 8)], "bs_shape": (8,)}
PLACES = {"name": "placed", "ris": [[0, 0, 0], [0, -50, 5]], "h_r_rician": 1e9, "h_b_rician": 1e9}


def errors(frames, **told):
    figures = frames.score(estimate(**frames.observed | told))
    return figures["nmse_cascade_db"], figures["predicted_cascade_db"]


@pytest.mark.parametrize(
    ("system", "channel"),
    [({}, {"h_d_loss": None}), pytest.param({"block_slots": 6}, {"h_d_loss": [40, 4]}, marks=pytest.mark.slow)],
)
def test_each_of_two_surfaces_keeps_its_own_shape(system, channel):
    frames = simulate(system=TWO | system, channel=PLACES | channel, signal="qpsk", trials=2)
    true, predicted = errors(frames)
    assert true < errors(frames, ris_shape=None, bs_shape=None)[0] - 8
    assert abs(true - predicted) < 4


def test_a_placed_link_has_the_loss_of_its_distances():
    channel = {"name": "placed", "station": [100, 0, 0], "users": [[0, 10, 0], [0, 10, 0]], "h_b_loss": [20, 3]}
    frames = simulate(system=BLOCKS | {"antennas": 4, "elements": 8}, channel=channel, noise_var=1e-12, trials=64)
    losses = [-10 * hop.abs().square().mean().log10().item() for hop in (frames.h_r, frames.h_b, frames.h_d)]
    assert losses == pytest.approx([30 + 44, 20 + 30, 32.6 + 36.7 * np.log10(np.hypot(100, 10))], abs=0.5)
    with pytest.raises(InputError, match="an entry for each of the 2 surfaces"):
        simulate(system=TWO, channel="placed")


@pytest.mark.slow
def test_noise_that_enters_at_the_surface_is_fitted_when_named():
    system = BLOCKS | {"ris_shape": (6, 6), "bs_shape": (16,), "phase_blocks": 36}
    channel, surface = {"name": "multipath", "bs_paths": 3, "user_paths": 3}, {"noise_db": -5, "gain_db": 10}
    frames = simulate(system=system, channel=channel, surface=surface, snr_db=30, trials=4)
    true, predicted = errors(frames, impairments=["surface_noise"])
    assert true < -10
    assert abs(true - predicted) < 4
    keys = {"system": system, "channel": channel, "algorithm": "true_channel", "rate": {"link": "uplink"}, "trials": 2}
    noisy, quiet = (sweep(**keys, snr_db=30, surface=each)[0]["rate"] for each in (surface, {"gain_db": 10}))
    assert noisy < quiet - 1


@pytest.mark.slow
@pytest.mark.parametrize("doppler", [1 / 96, "auto"])
def test_each_path_is_followed_at_its_own_shift(doppler):
    channel = {"name": "multipath", "bs_paths": 3, "user_paths": 3, "doppler": 1 / 96}
    frames = simulate(
        system=BLOCKS | {"ris_shape": (8, 8), "bs_shape": (8,), "phase_blocks": 48}, channel=channel, trials=2
    )
    true, predicted = errors(frames, statistics=Statistics(doppler=doppler))
    assert true < -20
    assert abs(true - predicted) < 4


@pytest.mark.slow
def test_tracking_under_one_schedule_predicts_its_error_from_the_errors_correlation():
    rng, x = np.random.default_rng(0), np.fft.fft(np.eye(2))
    h_r, h_b, short = normal(rng, 4, 8, 16), normal(rng, 4, 16, 2), 1j ** rng.integers(4, size=(4, 16))

    def frame(phases, known=None):
        pilots = np.tile(x, len(phases))
        y = h_r @ (phases.repeat(2, 0).T * (h_b @ pilots)) + normal(rng, 4, 8, pilots.shape[1])
        return estimate(y, pilots, phases, noise_var=1.0, statistics=known)

    found, truth = frame(1j ** rng.integers(4, size=(24, 16))), h_r[..., None] * h_b[:, None]
    for _ in range(20):
        found = frame(short, found.as_statistics((1, 1)))
    error = np.mean(abs(found.cascade.numpy() - truth) ** 2) / np.mean(abs(truth) ** 2)
    assert abs(10 * np.log10(error / found.predicted_nmse("cascade").mean().item())) < 3


@pytest.mark.parametrize("doppler", [0, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_short_frames_follow_a_long_first_one_and_tensorboard_shows_them(tmp_path, doppler):
    system = {"antennas": 8, "elements": 8, "users": 2, "protocol": "every_slot", "pilots": 12}
    keys = {"channel": {"name": "rayleigh", "doppler": doppler}, "trials": 2, "rate": {"link": "uplink"}}
    (tracked,) = sweep(system=system | {"frames": 3}, **keys, folder=tmp_path)
    (alone,) = sweep(system=system, **keys)
    assert tracked["nmse_cascade_db"] < alone["nmse_cascade_db"] - 10
    assert abs(tracked["nmse_cascade_db"] - tracked["predicted_cascade_db"]) < 4
    (run,) = tmp_path.glob("tensorboard/frames/*")
    curves = EventAccumulator(str(run)).Reload()
    assert [len(curves.Scalars(f"over_frames/{name}")) for name in ("nmse_cascade_db", "rate")] == [3, 3]
