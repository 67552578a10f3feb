"""Curved waves: simulated exactly, and fitted where a frame supports them."""

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch.numerics.apertures import FINELY_CURVED, Aperture
from tests.support import SURFACE

LINE = SURFACE | {"ris_shape": (32,), "bs_shape": (8,), "users": 1, "block_pilots": 1}
NEAR = {"name": "multipath", "bs_paths": 2, "user_paths": 2, "max_cosine": 0.6, "distance": 60, "distance_ratio": 2}


def test_a_response_has_the_slopes_that_it_says():
    aperture, values = Aperture((5, 4), FINELY_CURVED), torch.linspace(-1, 1, 11, dtype=torch.float64)

    def response(values):
        return aperture.response(values[..., :2], values[..., 2:])

    numerical = (response(values + 1e-7 * torch.eye(11, dtype=torch.float64)) - response(values)) * 1e7
    torch.testing.assert_close(numerical, response(values) * aperture.slopes(values).T, atol=1e-5, rtol=1e-5)


def test_a_line_of_sight_follows_from_the_elements_positions():
    channel = {"name": "multipath", "bs_paths": 1, "user_paths": 1, "los_share": 1, "max_cosine": 1e-9, "distance": 12}
    frames = rismp_torch.simulate(channel=channel, system=LINE, trials=1)
    bs, ris = (np.arange(count) / 2 - (count - 1) / 4 for count in (8, 32))
    for hop, length in ((frames.h_r[0], np.hypot(12, bs[:, None] - ris)), (frames.h_b[0, :, 0], np.hypot(12, ris))):
        ratio = hop.numpy() / (np.exp(-2j * np.pi * length) * 12 / length)
        np.testing.assert_allclose(ratio, ratio.flat[0], atol=1e-6)
    assert np.linalg.matrix_rank(frames.h_r[0].numpy(), rtol=0.1) > 3


@pytest.mark.parametrize("band", [{}, {"subcarriers": 4, "subcarrier_spacing": 5e6}], ids=["narrow", "band"])
def test_near_sources_are_estimated_near_the_bound_and_as_predicted(band):
    keys = {"channel": NEAR, "system": LINE | band, "snr_db": 15, "trials": 2}
    ours, bound = rismp_torch.sweep({"algorithm": ["path_em", "bound"]}, **keys, log={"curve_trials": 0})
    assert ours["nmse_cascade_db"] < min(bound["nmse_cascade_db"] + 7, ours["predicted_cascade_db"] + 4, -18)


def test_the_curvatures_add_up_to_those_of_the_two_distances():
    channel = NEAR | {"bs_paths": 1, "user_paths": 1, "max_cosine": 1e-9, "distance_ratio": 1}
    near, far = (
        rismp_torch.estimate(
            **rismp_torch.simulate(channel=channel | {"distance": each}, system=LINE, trials=1).observed
        )
        for each in (60, None)
    )
    # A source at r delays the element at x = n / 2 wavelengths by x² / 2r cycles.
    assert (near.h_r_curvatures[0, 0, 1] + near.h_b_curvatures[0, 0, 0, 0]).item() == pytest.approx(
        -2 / (8 * 60), rel=0.05
    )
    assert not far.h_b_curvatures.any()


@pytest.mark.slow
def test_a_search_that_ends_unfinished_is_trusted_once_its_paths_explain_the_frame():
    # In this frame one start alone is on its way to the paths when the search's iterations run out.
    system = SURFACE | {"ris_shape": (16, 16), "bs_shape": (8, 8), "phase_blocks": 32, "users": 4, "block_pilots": 4}
    frame = rismp_torch.simulate(channel={"name": "multipath", "distance": 25}, system=system, trials=4, seed=1000)[2]
    score = frame.score(rismp_torch.estimate(**frame.observed))
    assert score["nmse_cascade_db"] < -25
    assert score["predicted_cascade_db"] == pytest.approx(score["nmse_cascade_db"], abs=3)
