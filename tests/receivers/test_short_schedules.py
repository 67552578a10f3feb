"""Schedules that are too short for the hops."""

import warnings

import numpy as np
import pytest

import rismp_torch
from rismp_torch import Status
from rismp_torch.receivers import ParafacLS, ScheduledEM
from tests.problem.test_real_frames import link
from tests.support import nmse_db, normal

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")


def channel_error(frame, found):
    true = np.einsum("knm,pn->pkm", frame.cascade, frame.phases)
    return nmse_db(found.h_eff.flatten(1), true.reshape(len(true), -1))


@pytest.mark.parametrize(
    ("sizes", "hold", "may_fail"),
    [((1, 64, 1, 8), (24, 2), 0), ((1, 32, 1, 16), (24, 1), 0), ((4, 64, 2, 8), (16, 3), 1)],
)
def test_it_beats_least_squares_and_knows_what_it_has_not_seen(sizes, hold, may_fail):
    # Three random pilots may not tell two users apart in some block.
    flagged = 0
    for seed in range(6):
        frame = link(sizes=sizes, hold=hold, snr_db=20, seed=seed)
        found, plain = (rismp_torch.estimate(**frame.given, algorithm=each) for each in ("auto", "ls"))
        flagged += int(found.status != Status.CONVERGED)
        assert found.status == Status.POOR_FIT or channel_error(frame, found) < channel_error(frame, plain) - 2
        assert found.predicted_nmse("cascade") == pytest.approx(1 - sizes[3] / sizes[1], abs=0.15)
        assert abs(cascade_error(frame, found) - 10 * found.predicted_nmse("cascade").log10()) < 2
    assert flagged <= may_fail


def cascade_error(frame, found):
    return nmse_db(found.cascade.flatten(1), frame.cascade.reshape(len(frame.y), -1))


@pytest.mark.parametrize(("users", "algorithm"), [(1, "auto"), (2, "cascade_ls")])
def test_on_clean_pilots_a_linear_cascade_is_the_solution_of_least_norm(users, algorithm):
    frame = link(sizes=(3, 20, users, 6), hold=(9, 8), snr_db=70)
    found = rismp_torch.estimate(**frame.given, algorithm=algorithm)
    expected = np.einsum("nj,kjm->knm", np.linalg.pinv(frame.phases) @ frame.phases, frame.cascade)
    assert nmse_db(found.cascade.flatten(1), expected.reshape(3, -1)) < -50


@pytest.mark.parametrize("snr_db", [20, 60])
def test_half_as_many_settings_as_elements_give_the_hops_under_a_strong_direct_path(snr_db):
    frame = link(sizes=(8, 24, 6, 12), hold=(9, 8), snr_db=snr_db)
    h_d = 30 * normal(np.random.default_rng(0), 8, 6)
    found = rismp_torch.estimate(**frame.given | {"y": frame.y + h_d @ frame.x}, direct_path=True)
    assert cascade_error(frame, found) < 10 - snr_db
    assert abs(cascade_error(frame, found) - 10 * found.predicted_nmse("cascade").log10()) < 2


def test_a_frame_that_runs_out_of_iterations_predicts_the_error_that_it_has():
    frame = link(sizes=(8, 24, 6, 12), hold=(9, 8), snr_db=60)
    for receiver in (ScheduledEM(max_iterations=4), ParafacLS(max_iterations=4)):
        found = rismp_torch.estimate(**frame.given, algorithm=receiver)
        assert cascade_error(frame, found) < 10 * found.predicted_nmse("cascade").log10() + 3


@pytest.mark.parametrize("keys", [{}, {"algorithm": "ls"}, {"ris_shape": (3, 4)}], ids=str)
@pytest.mark.slow
def test_one_row_of_phases_a_slot_gives_what_blocks_give(keys):
    frame = link(sizes=(4, 12, 2, 16), hold=(6, 3))
    blocks = rismp_torch.estimate(**frame.given | keys)
    slots = rismp_torch.estimate(**frame.given | keys | {"phases": frame.phases.repeat(6, 0)})
    np.testing.assert_array_equal(slots.h_eff, blocks.h_eff.repeat_interleave(6, 0))


@pytest.mark.parametrize("keys", [{}, {"algorithm": "ls"}, {"ris_shape": (3, 4)}], ids=str)
@pytest.mark.slow
def test_blocks_of_unequal_length_give_what_equal_ones_give_with_silent_slots(keys):
    frame, kept = link(sizes=(4, 12, 2, 16), hold=(6, 3)), np.arange(96) % 12 < 10
    phases, noise_var = frame.phases.repeat(6, 0), rismp_torch.estimate(**frame.given).noise_var.item()
    unequal = {"y": frame.y[:, kept], "pilots": frame.x[:, kept], "phases": phases[kept]}
    with warnings.catch_warnings(action="error"):
        found, learning = (rismp_torch.estimate(**unequal | keys, noise_var=each) for each in (noise_var, None))
    padded = rismp_torch.estimate(frame.y * kept, frame.x * kept, frame.phases, noise_var=noise_var, **keys)
    # These hops have no paths, and rounding decides which few the search takes.
    limit = -33 if "ris_shape" in keys else -40
    assert nmse_db(found.h_eff.flatten(1), padded.h_eff.repeat_interleave(6, 0)[kept].flatten(1)) < limit
    assert learning.noise_var.item() == pytest.approx(noise_var, rel=0.3)
    with_data = rismp_torch.estimate(
        **frame.given | keys | unequal | {"pilots": frame.pilots, "pilot_slots": frame.is_pilot[kept]}
    )
    assert with_data.status == Status.CONVERGED
    assert nmse_db(with_data.x, frame.x[:, kept]) < -10


def test_a_direct_path_is_part_of_the_blocks_channels():
    frame = link(sizes=(3, 20, 2, 6), hold=(12, 4), snr_db=40)
    h_d = 5 * normal(np.random.default_rng(0), 3, 2)
    found = rismp_torch.estimate(**frame.given | {"y": frame.y + h_d @ frame.x}, direct_path=True)
    blocks = np.einsum("knm,pn->pkm", found.cascade, frame.phases) + found.h_d.numpy()
    true = np.einsum("knm,pn->pkm", frame.cascade, frame.phases) + h_d
    assert nmse_db(blocks, true).max() < -35
    assert nmse_db(found.h_eff, true).max() < -35
