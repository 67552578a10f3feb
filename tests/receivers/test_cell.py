"""A cell that is known from samples, as a mixture."""

import numpy as np
import pytest

import rismp_torch
from rismp_torch import InputError, Statistics
from tests.support import normal

H_R = np.exp(1j * np.pi * 0.4 * np.subtract.outer(np.arange(4), np.arange(32)))


def cell(rng, count, places=(-0.6, 0.1, 0.5)):
    """Lines of sight, with each of two users in one of a few places."""
    sight = np.exp(1j * np.pi * np.arange(32)[:, None] * rng.choice(places, (count, 1, 2)))
    return H_R + 0.1 * normal(rng, count, 4, 32), sight + 0.1 * normal(rng, count, 32, 2)


def errors(hops, settings, **known):
    rng, x = np.random.default_rng(1), np.tile(np.fft.fft(np.eye(2)), settings)
    phases = np.exp(2j * np.pi * rng.random((settings, 32)))
    y = hops[0] @ (phases.repeat(2, 0).T * (hops[1] @ x)) + 0.3 * normal(rng, len(hops[0]), 4, 2 * settings)
    found, truth = rismp_torch.estimate(y, x, phases, noise_var=0.09, **known), hops[0][..., None] * hops[1][:, None]
    ratio = np.sum(abs(found.cascade.numpy() - truth) ** 2) / np.sum(abs(truth) ** 2)
    return 10 * np.log10([ratio, found.predicted_nmse("cascade").mean()])


@pytest.fixture(scope="module")
def samples():
    return cell(np.random.default_rng(0), 400)


@pytest.mark.parametrize("shapes", [{}, {"ris_shape": (32,), "bs_shape": (4,)}])
@pytest.mark.slow
def test_a_mixture_finds_each_users_place_from_two_settings(samples, shapes):
    hops = cell(np.random.default_rng(2), 8)
    one, several = (
        errors(hops, 2, statistics=Statistics.from_samples(*samples, components=count), **shapes) for count in (1, 12)
    )
    assert several[0] < min(one[0] - 2, -14)
    assert several[0] == pytest.approx(several[1], abs=3)


def test_a_mixture_that_the_frame_contradicts_falls_back(samples):
    hops = cell(np.random.default_rng(2), 4, places=(-0.2, 0.8))
    told = errors(hops, 48, statistics=Statistics.from_samples(*samples, components=12))
    assert told[0] < errors(hops, 48)[0] + 1
    assert told[0] < told[1] + 3


def test_too_few_samples_for_the_components_are_refused(samples):
    with pytest.raises(InputError, match="components=500 needs"):
        Statistics.from_samples(*samples, components=500)
