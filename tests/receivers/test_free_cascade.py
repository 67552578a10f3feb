"""Schedules that are too short for the hops."""

import numpy as np
import pytest

import rismp_torch
from rismp_torch import Status
from tests.problem.test_real_frames import link
from tests.support import nmse_db, normal

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")


def channel_error(frame, found):
    true = np.einsum("knm,pn->pkm", frame.cascade, frame.phases)
    return nmse_db(found.h_eff.flatten(1), true.reshape(len(true), -1))


@pytest.mark.parametrize("seed", [2, 5])
@pytest.mark.parametrize(
    ("sizes", "hold"), [((1, 64, 1, 8), (24, 2)), ((1, 32, 1, 16), (24, 1)), ((4, 64, 2, 8), (16, 3))]
)
def test_it_beats_least_squares_and_knows_what_it_has_not_seen(sizes, hold, seed):
    frame = link(sizes=sizes, hold=hold, snr_db=20, seed=seed)
    found, plain = (rismp_torch.estimate(**frame.given, algorithm=each) for each in ("auto", "ls"))
    assert found.status == Status.CONVERGED
    assert channel_error(frame, found) < channel_error(frame, plain) - 2
    assert found.predicted_nmse("cascade") == pytest.approx(1 - sizes[3] / sizes[1], abs=0.15)


def test_a_block_whose_pilots_cannot_tell_the_users_apart_is_flagged():
    frame = link(sizes=(4, 64, 2, 8), hold=(16, 3), snr_db=20, seed=1)
    assert np.linalg.matrix_rank(frame.pilots[:, 18:21]) == 1
    assert rismp_torch.estimate(**frame.given).status == Status.POOR_FIT


def test_on_clean_pilots_the_cascade_is_the_solution_of_least_norm():
    frame = link(sizes=(3, 20, 2, 6), hold=(9, 8), snr_db=70)
    found = rismp_torch.estimate(**frame.given)
    expected = np.einsum("nj,kjm->knm", np.linalg.pinv(frame.phases) @ frame.phases, frame.cascade)
    assert nmse_db(found.cascade.flatten(1), expected.reshape(3, -1)) < -50


def test_a_direct_path_is_part_of_the_blocks_channels():
    frame = link(sizes=(3, 20, 2, 6), hold=(12, 4), snr_db=40)
    h_d = 5 * normal(np.random.default_rng(0), 3, 2)
    found = rismp_torch.estimate(**frame.given | {"y": frame.y + h_d @ frame.x}, direct_path=True)
    blocks = np.einsum("knm,pn->pkm", found.cascade, frame.phases) + found.h_d.numpy()
    true = np.einsum("knm,pn->pkm", frame.cascade, frame.phases) + h_d
    assert nmse_db(blocks, true).max() < -35
    assert nmse_db(found.h_eff, true).max() < -35
