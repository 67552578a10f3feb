"""Surfaces whose response is more than a diagonal, on frames that plain NumPy draws."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import rismp_torch
from rismp_torch import InputError, Surface
from rismp_torch.numerics.scattering import from_blocks
from rismp_torch.scoring.crb import surface_bound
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


SWEPT = {"channel": "rayleigh", "trials": 6, "log": {"progress": False}}
SYSTEM = {"antennas": 4, "elements": 4, "users": 2, "protocol": "every_slot"}
KINDS = [{"groups": 2}, {"coupling": 0.25}, {"behind": 1}]


@pytest.mark.parametrize("count", [20, 60])
@pytest.mark.parametrize("kind", [2, "star"])
def test_least_squares_is_numpys_on_the_routes_and_predicts_a_new_setting(kind, count):
    rng, group, x = np.random.default_rng(2), 1 if kind == "star" else kind, qpsk(count)
    h_r, h_b = normal(rng, 12, ELEMENTS), normal(rng, ELEMENTS, USERS)
    (surface, theta), unseen = settings(rng, kind, count), settings(rng, kind, 200)[1]
    y = np.einsum("tkm,mt->kt", channels(h_r[None], theta, h_b[None])[0], x) + 0.2 * normal(rng, 12, count)
    leaves, arrives = np.nonzero(np.kron(np.eye(ELEMENTS // group), np.ones((group, group))))
    feeds = (theta[..., leaves, arrives] * x.T[..., None]).mT.reshape(count, -1)
    found = rismp_torch.estimate(y, x, surface, noise_var=0.04, algorithm="cascade_ls", precision="complex128")
    np.testing.assert_allclose(found.cascade.flatten(1), np.linalg.lstsq(feeds, y.T)[0].T, atol=1e-6)
    truth = channels(h_r[None], unseen, h_b[None])[0]
    error = np.einsum("pmr,krm->pkm", unseen[..., leaves, arrives], found.cascade) - truth
    assert 10 * found.predicted_nmse("cascade").log10() == pytest.approx(
        10 * np.log10(np.sum(abs(error) ** 2) / np.sum(abs(truth) ** 2)), abs=2.5
    )


@pytest.mark.parametrize("known_rows", [0, 1])
@pytest.mark.parametrize("surface", KINDS, ids=str)
def test_the_cramer_rao_bound_is_that_of_the_dense_fisher_matrix(surface, known_rows):
    system = SYSTEM | {"pilots": 14, "direct_path_db": 0, "known_rows": known_rows}
    truth = rismp_torch.simulate(channel="rayleigh", system=system, surface=surface, trials=1)._truth
    h_r, h_b, x = (each[0].numpy() for each in (truth.h_r, truth.h_b, truth.x))
    seen, unseen = (from_blocks(each.blocks)[0, :, list(each.sides)].numpy() for each in (truth.surface, truth.unseen))

    def slopes(theta):
        """By Hr's open rows and by Hb, (P, K, M, unknowns)."""
        by_h_r = np.einsum("kj,pmni,im->pkmjn", np.eye(4)[:, known_rows:], theta, h_b)
        by_h_b = np.einsum("kn,pmni,mj->pkmij", h_r, theta, np.eye(2))
        return np.concatenate([each.reshape(len(theta), 4, 2, -1) for each in (by_h_r, by_h_b)], -1)

    jacobian = np.c_[np.einsum("tkmu,mt->ktu", slopes(seen), x).reshape(4 * 14, -1), np.kron(np.eye(4), x.T)]
    effect = slopes(unseen).reshape(-1, jacobian.shape[1] - 8) @ np.linalg.pinv(jacobian, 1e-9)[:-8]
    expected = (
        truth.noise_var.item() * np.sum(abs(effect) ** 2) / np.sum(abs(channels(h_r[None], unseen, h_b[None])) ** 2)
    )
    assert surface_bound(truth, known_rows).item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("surface", KINDS, ids=str)
def test_a_sweep_puts_the_receiver_at_the_bounds_and_ahead_of_least_squares(surface):
    names = ["auto", "bound", "crb", "cascade_ls"]
    rows = rismp_torch.sweep({"algorithm": names}, system=SYSTEM | {"pilots": 48}, surface=surface, learn=True, **SWEPT)
    ours, bound, crb, least_squares = (row["nmse_cascade_db"] for row in rows)
    assert abs(ours - bound) < 0.5
    assert abs(ours - crb) < 1.5
    assert ours + 1 < least_squares == pytest.approx(rows[3]["predicted_cascade_db"], abs=3)


def test_the_cramer_rao_bound_has_no_figure_where_the_hops_are_open():
    truth = rismp_torch.simulate(channel="rayleigh", system=SYSTEM | {"pilots": 5}, surface=KINDS[0], trials=1)._truth
    assert surface_bound(truth, 0) is None


@pytest.mark.slow
@pytest.mark.parametrize("groups", [4, 16])
def test_with_hardly_a_sample_to_spare_wrong_hops_are_not_reported_as_right(groups):
    system = {"antennas": 8, "elements": 16, "users": 4, "protocol": "every_slot", "pilots": 28}
    frames = rismp_torch.simulate(channel="rayleigh", system=system, surface={"groups": groups}, trials=10)
    found = rismp_torch.estimate(**frames.observed)
    scores = [frames[trial].score(found.mapped(lambda _, each, at=trial: each[at, None])) for trial in range(10)]
    assert max(each["nmse_cascade_db"] - each["predicted_cascade_db"] for each in scores) < 7
    assert np.median([each["nmse_cascade_db"] for each in scores]) < -9
