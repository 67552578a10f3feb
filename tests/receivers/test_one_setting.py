"""Accuracy with one phase setting."""

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import Status
from tests.support import CANYON, CPU, SMALL, experiment, figures, frames, nmse_db

HOPS = ("nmse_x_db", "nmse_hb_db", "nmse_hr_db")
PAPER = {}


@pytest.mark.parametrize(
    ("algorithm", "limits"),
    [
        ("bamp", (-19, -25.5, -12)),
        ("butamp", (-20, -27, -19)),
        ("bvamp", (-20.3, -27.2, -19.3)),
        ("bigamp_ls", (-16.5, -22.5, -8.5)),
    ],
)
def test_accuracy_at_the_papers_size(algorithm, limits):
    found = figures(algorithm, PAPER)
    assert found["diverged"] == found["poor_fit"] == 0
    for name, limit in zip(HOPS, limits, strict=True):
        assert found[name] < limit


@pytest.mark.parametrize("snr_db", [30, 60])
@pytest.mark.slow
def test_bvamp_is_within_a_decibel_of_the_bound_and_knows_its_error(snr_db):
    found, bound = (figures(name, PAPER, snr_db=snr_db, trials=2) for name in ("bvamp", "bound"))
    for name in HOPS:
        assert 0 < found[name] - bound[name] < 1
        assert abs(found[name] - found[name.replace("nmse", "predicted")]) < 3


@pytest.mark.parametrize("settings", [{"snr_db": 10}, {"snr_db": 5}, {"rows": {"source": "parafac"}}])
@pytest.mark.slow
def test_bvamp_settles_where_its_step_would_swing(settings):
    found = figures("bvamp", trials=8, **settings)
    assert found["iterations"] < 30
    assert found["diverged"] == found["out_of_iterations"] == 0


def test_qpsk_from_fewer_pilots_than_users():
    joint, two_stage = (figures(name, SMALL | {"pilots": 16}, "qpsk") for name in ("bvamp", "bigamp_ls"))
    assert joint["ber"] < 1e-3
    assert two_stage["ber"] > 0.05


@pytest.mark.parametrize("algorithm", ["bvamp", "butamp", "bamp", "bigamp_ls"])
def test_learning_costs_little(algorithm):
    told, learning = (figures(algorithm, learn=learn) for learn in (False, True))
    assert learning["nmse_x_db"] < told["nmse_x_db"] + 1
    assert learning["nmse_cascade_db"] < told["nmse_cascade_db"] + 1


@pytest.mark.parametrize("algorithm", ["bvamp", "butamp", "ls"])
def test_the_noise_level_is_learned(algorithm):
    truth, arguments = frames()
    found = rismp_torch.estimate(**arguments | {"noise_var": None}, algorithm=algorithm)
    assert (found.noise_var / truth.noise_var.flatten()).tolist() == pytest.approx([1, 1], rel=0.15)


def test_real_problems_run_in_real_arithmetic():
    system = {"real": True, "phase_bits": 0}
    truth, arguments = frames(system=system, signal="bpsk", snr_db=26)
    found = rismp_torch.estimate(**arguments, signal="bpsk", density=0.2)
    assert found.h_b.dtype == found.x.dtype == torch.float32
    assert (nmse_db(found.h_b, truth.h_b) < -30).all()
    assert (nmse_db(found.h_r[:, 150:], truth.h_r[:, 150:]) < -17).all()
    assert ((found.llr[..., 0] > 0) == (truth.x[..., 100:] > 0)).all()


@pytest.mark.slow
def test_a_setup_that_cannot_work_says_so():
    for trial in experiment("bvamp", SMALL | {"known_rows": 6}).run(range(4), CPU).trials:
        assert trial["nmse_hb"] > 0.3
        assert trial["status"] != Status.CONVERGED or trial["predicted_hb"] > 0.1


def test_a_fit_far_above_the_noise_is_not_converged():
    _, arguments = frames()
    found = rismp_torch.estimate(**arguments | {"noise_var": arguments["noise_var"] / 100}, density=0.2)
    assert (found.status != Status.CONVERGED).all()
    assert (found.residual > 30).all()


def test_without_adaptation_too_little_damping_diverges_and_still_counts():
    found = figures("bamp", options={"damping": 1.0, "adaptive": False, "inner_adaptive": False})
    assert found["diverged"] == 4
    assert -16 < found["nmse_x_db"] < 10
    assert figures("bamp", options={"damping": 1.0})["nmse_x_db"] < -17


@pytest.mark.parametrize("source", ["parafac", "bigamp"])
@pytest.mark.slow
def test_trained_rows_serve_as_well_as_true_ones(source):
    assert figures(rows={"source": source})["nmse_x_db"] < figures()["nmse_x_db"] + 1.5


def test_butamp_on_ray_traced_channels_is_near_lmmse_with_the_true_channel():
    system = {"users": 4, "slots": 64, "pilots": 16, "known_rows": 48}
    ours, genie = (
        experiment(name, system, channel=CANYON).run(range(4), CPU).trials for name in ("butamp", "true_channel")
    )
    for trial, reference in zip(ours, genie, strict=True):
        assert trial["nmse_x"] < 10**0.6 * reference["nmse_x"]


def test_ls_is_numpys_least_squares():
    truth, arguments = frames(1, system=SMALL | {"pilots": 48})
    y, pilots = truth.y[0].numpy(), truth.x[0, :, :48].numpy()
    channel = np.linalg.lstsq(pilots.T, y[:, :48].T)[0].T
    found = rismp_torch.estimate(**arguments, algorithm="ls")
    assert found.h_r is found.h_b is None
    assert nmse_db(found.h_eff[0], channel) < -80
    assert nmse_db(found.x[0, :, 48:], np.linalg.lstsq(channel, y[:, 48:])[0]) < -80


def test_two_stage_variances_include_the_channels_error():
    found = figures("bigamp_ls")
    assert abs(found["predicted_x_db"] - found["nmse_x_db"]) < 2


def test_the_mixture_prior_beats_the_sparse_one_off_the_grid():
    truth, arguments = frames(channel={"name": "geometric", "paths": 8, "on_grid": False})
    mixture, sparse = (
        rismp_torch.estimate(**arguments, **prior) for prior in ({"prior": "mixture"}, {"prior": "sparse"})
    )
    assert (nmse_db(mixture.h_b, truth.h_b) < nmse_db(sparse.h_b, truth.h_b) - 0.3).all()


def test_an_element_that_the_known_rows_barely_see_is_not_lost():
    point = experiment("bvamp", PAPER, channel={"name": "geometric"}, seed=1002)
    for trial in point.run([3, 4], CPU).trials:
        assert trial["nmse_hb"] < 10**-2.6
        assert trial["status"] == Status.CONVERGED


def test_many_open_rows_do_not_outvote_the_known_ones():
    found = figures("bvamp", SMALL | {"antennas": 1600}, trials=2)
    assert found["nmse_x_db"] < -27
    assert found["diverged"] == found["out_of_iterations"] == 0


@pytest.mark.parametrize("algorithm", ["bvamp", "butamp"])
def test_an_element_that_the_known_rows_do_not_see_is_warned_of_and_shows_in_the_variances(algorithm):
    sent = rismp_torch.simulate(system=SMALL, snr_db=30, trials=1)
    h_r = sent.h_r.clone()
    h_r[:, :48, 5] = 0
    y = sent.y + ((h_r - sent.h_r) * sent.phases) @ sent.h_b @ sent.x
    with pytest.warns(rismp_torch.SetupWarning, match="hardly see"):
        found = rismp_torch.estimate(**sent.observed | {"y": y, "known_rows": h_r[:, :48]}, algorithm=algorithm)
    error = (found.h_b - sent.h_b).abs().square().sum(2)[0]
    assert error[5] < 4 * found.h_b_var[0, 5].sum()
    assert error.sum() < 4 * found.h_b_var.sum()


@pytest.mark.slow
def test_butamp_does_not_swing_where_the_known_rows_give_a_poor_start():
    found = figures("butamp", {"known_rows": 100}, trials=3, options={"max_iterations": 60})
    assert found["nmse_x_db"] < -19.5


def test_equal_rows_give_a_receiver_for_one_setting_one_channel():
    system = {"antennas": 24, "elements": 4, "users": 4, "known_rows": 16, "slots": 40, "pilots": 16}
    seen = rismp_torch.simulate(system=system, trials=2).observed | {"algorithm": "bvamp"}
    rows = seen["phases"].reshape(2, 1, 4).expand(2, 40, 4)
    assert rismp_torch.estimate(**seen | {"phases": rows}).h_eff.equal(rismp_torch.estimate(**seen).h_eff)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")
@pytest.mark.parametrize(("known_rows", "most_db"), [(32, -20), (24, 0)])
def test_with_few_known_rows_the_open_ones_lead_on_only_where_they_resolve(known_rows, most_db):
    system = {"antennas": 200, "elements": 80, "users": 40, "slots": 80, "pilots": 40, "known_rows": known_rows}
    sent = rismp_torch.simulate(system=system, snr_db=30, trials=2)
    found = sent.score(rismp_torch.estimate(**sent.observed))
    assert found["nmse_hb_db"] < most_db
    assert found["nmse_cascade_db"] < found["predicted_cascade_db"] + 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")
@pytest.mark.parametrize("algorithm", ["bamp", "butamp", "bvamp"])
@pytest.mark.parametrize(("known_rows", "density"), [pytest.param(5, 0.1, marks=pytest.mark.slow), (8, 0.4)])
def test_too_few_known_rows_give_no_hop_that_is_worse_than_zero_or_far_too_sure(algorithm, known_rows, density):
    system = {"antennas": 80, "elements": 32, "users": 16, "slots": 32, "pilots": 16, "known_rows": known_rows}
    frames = rismp_torch.simulate(system=system, channel={"name": "sparse", "density": density}, snr_db=30, trials=4)
    found = rismp_torch.estimate(**frames.observed, algorithm=algorithm)
    error = frames.score(found)["nmse_hb_db"]
    assert error < 1
    assert error < 10 * found.predicted_nmse("h_b").mean().log10() + 5
