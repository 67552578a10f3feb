"""Surfaces whose response is more than a diagonal, on frames that plain NumPy draws."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import rismp_torch
from rismp_torch import InputError, Surface
from tests.support import normal

ANTENNAS, ELEMENTS, USERS = 6, 8, 2


def random_phases(rng, count):
    return np.exp(2j * np.pi * rng.random((count, ELEMENTS)))


def settings(rng, kind, count):
    """Return a Surface, and the matrices (count, users, N, N) that each user meets."""
    if kind == "coupled":
        apart = abs(np.subtract.outer(np.arange(ELEMENTS), np.arange(ELEMENTS))) * np.pi / 2
        coupling, phases = 0.25 * np.exp(-1j * apart) / np.where(apart, apart, np.inf), random_phases(rng, count)
        theta = np.linalg.inv(np.eye(ELEMENTS) / phases[..., None] - coupling)
        return Surface(phases, coupling=coupling), np.stack([theta] * USERS, 1)
    if kind == "star":
        front, back = (random_phases(rng, count) / 2**0.5 for _ in range(2))
        return Surface(front, transmitted=back, behind=[1]), np.stack([front, back], 1)[..., None] * np.eye(ELEMENTS)
    theta = np.array(
        [
            block_diag(*(unitary_group.rvs(kind, random_state=rng) for _ in range(ELEMENTS // kind)))
            for _ in range(count)
        ]
    )
    return Surface(matrices=theta), np.stack([theta] * USERS, 1)


def channels(h_r, theta, h_b):
    return np.einsum("bkn,pmni,bim->bpkm", h_r, theta, h_b)


def link(kind, count, symbols, direct=0.0):
    """Return the arguments of estimate(), and a function for the NMSE in dB under settings that no frame had."""
    rng = np.random.default_rng(0)
    h_r, h_b = normal(rng, 4, ANTENNAS, ELEMENTS), normal(rng, 4, ELEMENTS, USERS)
    (surface, theta), unseen = settings(rng, kind, count), settings(rng, kind, 32)[1]
    through = channels(h_r, theta, h_b) + direct * normal(rng, 4, 1, ANTENNAS, USERS)
    y = np.einsum("btkm,mt->bkt", through.repeat(symbols.shape[1] // count, 1), symbols)

    def error_db(found):
        truth = channels(h_r, unseen, h_b)
        ours = channels(found.h_r.numpy(), unseen, found.h_b.numpy())
        return 10 * np.log10(np.sum(abs(ours - truth) ** 2) / np.sum(abs(truth) ** 2))

    return {"y": y + 0.2 * normal(rng, *y.shape), "pilots": symbols, "phases": surface}, error_db


def qpsk(slots):
    return 1j ** np.random.default_rng(1).integers(4, size=(USERS, slots)) * (1 + 1j) / 2**0.5


@pytest.mark.parametrize("direct", [0, 2])
@pytest.mark.parametrize("kind", [2, 8, "coupled", "star"])
def test_each_surface_is_found_and_its_error_predicted_with_the_noise_learned(kind, direct):
    given, error_db = link(kind, 40, qpsk(40), direct)
    found = rismp_torch.estimate(**given, direct_path=bool(direct))
    assert error_db(found) < -22
    assert 10 * found.predicted_nmse("cascade").mean().log10() == pytest.approx(error_db(found), abs=2)
    assert found.noise_var.mean() == pytest.approx(0.04, rel=0.25)


def test_data_slots_add_to_the_pilots_behind_a_connected_surface():
    symbols = qpsk(120)
    (given, error_db), slots = link(4, 24, symbols), np.arange(0, 120, 5)
    found = rismp_torch.estimate(**given | {"pilots": symbols[:, slots]}, pilot_slots=slots, signal="qpsk")
    pilots_alone = rismp_torch.estimate(given["y"][..., slots], symbols[:, slots], given["phases"])
    assert abs(found.x.numpy() - symbols).max() < 0.1
    assert error_db(found) < error_db(pilots_alone) - 5


def test_both_sides_of_a_star_surface_share_one_hop():
    given, error_db = link("star", 20, qpsk(20))
    surface, found = given["phases"], rismp_torch.estimate(**given)
    apart = rismp_torch.estimate(**given | {"phases": np.c_[surface.phases, surface.transmitted]})
    halves = {"h_r": apart.h_r.numpy(), "h_b": apart.h_b.numpy()}
    cascades = [halves["h_r"][..., 8 * m : 8 * m + 8] * halves["h_b"][:, None, 8 * m : 8 * m + 8, m] for m in range(2)]
    distance = np.sum(abs(np.stack(cascades, -1) - found.cascade.numpy()) ** 2) / found.cascade.abs().square().sum()
    assert error_db(found) < min(-15, 10 * distance.log10() - 4)


def test_a_diagonal_surface_is_the_plain_call():
    frames = rismp_torch.simulate(
        channel="rayleigh", system={"antennas": 4, "elements": 4, "users": 2, "protocol": "on_off"}, trials=1
    )
    plain, as_matrices = (
        rismp_torch.estimate(**frames.observed | {"phases": each})
        for each in (frames.phases, Surface(matrices=frames.phases.diag_embed()))
    )
    assert (plain.cascade == as_matrices.cascade).all()


@pytest.mark.parametrize(
    ("phases", "words"),
    [
        (lambda: np.ones((5, 8, 8)), "Surface"),
        (lambda: Surface(), "either phases or matrices"),
        (lambda: Surface(matrices=np.ones((40, 8, 7))), r"N, N"),
        (lambda: Surface(np.ones((40, 8)), coupling=np.eye(8)), "resonates"),
        (lambda: Surface(np.ones((40, 8)), transmitted=np.ones((40, 8)), behind=[2]), "users from 0 to 1"),
    ],
)
def test_a_surface_that_cannot_be_used_is_refused_by_name(phases, words):
    with pytest.raises(InputError, match=words):
        rismp_torch.estimate(np.ones((6, 40), complex), qpsk(40), phases())
