"""Each baseline against a plain version of the method that its name stands for."""

import numpy as np
import pytest
import tensorly
from tensorly.decomposition import parafac

import rismp_torch
from rismp_torch import estimate, simulate
from rismp_torch.receivers.registry import make_receiver
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("ignore::rismp_torch.SetupWarning")


def error_db(found, true):
    return 10 * np.log10(np.sum(abs(np.asarray(found) - np.asarray(true)) ** 2) / np.sum(abs(np.asarray(true)) ** 2))


def by_setting(frames, trial=0):
    """Return the least-squares channel (P, K, M) under each setting, for orthogonal pilots."""
    y, x = frames.y[trial].numpy(), frames.x[trial].numpy()
    settings, users = frames.phases.shape[1], len(x)
    return np.einsum("kpt,mpt->pkm", y.reshape(len(y), settings, -1), x.reshape(users, settings, -1).conj()) / users


def blocks(settings, users, **sizes):
    return {"users": users, "phase_blocks": settings, "block_pilots": users, "pilot_kind": "orthogonal", **sizes}


@pytest.mark.parametrize("snr_db", [5, 25])
def test_parafac_als_agrees_with_tensorly_from_the_same_start(snr_db):
    frames = simulate(channel="rayleigh", system=blocks(16, 3, antennas=6, elements=12), snr_db=snr_db, trials=1)
    channels, phases = by_setting(frames), frames.phases[0].numpy()
    ridge = np.linalg.solve(phases.conj().T @ phases + np.eye(12), phases.conj().T)
    left, values, right = np.linalg.svd(np.einsum("np,pkm->nkm", ridge, channels))
    start = tensorly.cp_tensor.CPTensor((None, [phases, left[:, :, 0].T * values[:, 0], right[:, 0].T]))
    weights, (_, h_r, h_b) = parafac(channels, 12, init=start, fixed_modes=[0], n_iter_max=200, tol=1e-9)
    expected = error_db((h_r * weights)[..., None] * h_b.T, frames.cascade[0])
    found = estimate(**frames.observed, algorithm="parafac_als")
    assert error_db(found.cascade, frames.cascade) == pytest.approx(expected, abs=0.1)


def one_antenna(cascade, noise_var, settings=24):
    rng = np.random.default_rng(1)
    phases = np.exp(2j * np.pi * rng.random((settings, len(cascade))))
    y = phases @ cascade + noise_var**0.5 * normal(rng, settings)
    shapes = {"ris_shape": (len(cascade),), "bs_shape": (1,)}
    return {"y": y, "pilots": np.ones(settings), "phases": phases, "noise_var": noise_var} | shapes


def grid(elements):
    """Return the twice oversampled DFT's waves as columns."""
    return np.exp(1j * np.pi * np.outer(np.arange(elements), np.arange(2 * elements)) / elements)


def test_sbl_ends_where_tippings_updates_end():
    waves = grid(16)
    cascade = waves[:, [3, 17, 26]] @ [1, 0.7j, -0.5]
    given = one_antenna(cascade, 0.05)
    atoms, variances = given["phases"] @ waves, np.full(32, 0.05)
    for _ in range(200):
        gain = (atoms * variances).conj().T @ np.linalg.inv((atoms * variances) @ atoms.conj().T + 0.05 * np.eye(24))
        mean = gain @ given["y"]
        variances = abs(mean) ** 2 / np.maximum(np.diag(gain @ atoms).real, 1e-12)
    found = estimate(**given, algorithm=make_receiver("sbl", {"rounds": 200})).cascade.flatten()
    assert error_db(found, waves @ mean) < error_db(waves @ mean, cascade) - 15


def test_polar_omp_picks_the_atoms_that_a_plain_pursuit_picks():
    squares = ((np.arange(16) - 7.5) / 7.5) ** 2
    waves = np.hstack([grid(16) * np.exp(-1.5j * ring * squares)[:, None] for ring in range(7)])
    cascade = waves[:, [4 * 32 + 5, 2 * 32 + 20]] @ [1, 0.6j]
    given = one_antenna(cascade, 0.01, settings=40)
    atoms, chosen, left = given["phases"] @ waves, [], given["y"]
    for _ in range(2):
        chosen.append(np.argmax(abs(atoms.conj().T @ left) / np.linalg.norm(atoms, axis=0)))
        gains = np.linalg.lstsq(atoms[:, chosen], given["y"], rcond=None)[0]
        left = given["y"] - atoms[:, chosen] @ gains
    polar, flat = (
        estimate(**given, algorithm=make_receiver(name, {"max_atoms": 2})).cascade.flatten()
        for name in ("polar_omp", "omp")
    )
    assert error_db(polar, waves[:, chosen] @ gains) < -45
    assert error_db(polar, cascade) < error_db(flat, cascade) - 10


def test_oracle_ls_is_least_squares_on_the_true_directions():
    keys = {"channel": {"name": "multipath", "bs_paths": 2, "user_paths": 2}, "trials": 1, "snr_db": 10}
    keys["system"] = blocks(12, 2, ris_shape=(8,), bs_shape=(4,))
    frames = simulate(**keys)
    channels, paths = by_setting(frames), frames.paths
    cascade = np.zeros((4, 8, 2), complex)
    for user in range(2):
        atoms = np.array(
            [
                np.exp(2j * np.pi * np.add.outer(at_station * np.arange(4), (at_ris + arriving) * np.arange(8)))
                for at_station, at_ris in paths.h_r_frequencies[0].numpy()
                for (arriving,) in paths.h_b_frequencies[0, user].numpy()
            ]
        )
        matrix = np.einsum("jkn,pn->pkj", atoms, frames.phases[0].numpy()).reshape(-1, 4)
        cascade[..., user] = (
            atoms.T.swapaxes(0, 1) @ np.linalg.lstsq(matrix, channels[..., user].ravel(), rcond=None)[0]
        )
    (row,) = rismp_torch.sweep(algorithm="oracle_ls", **keys)
    assert row["nmse_cascade_db"] == pytest.approx(error_db(cascade, frames.cascade[0]), abs=0.01)


@pytest.mark.slow
def test_cascade_lmmse_with_statistics_is_near_the_exact_lmmse():
    keys = {"channel": {"name": "multipath", "max_cosine": 0.2}, "snr_db": 30}
    keys["system"] = blocks(8, 1, ris_shape=(4, 4), bs_shape=(4,))
    samples = simulate(**keys, trials=3000, seed=5).cascade.flatten(1).numpy()
    covariance = samples.T @ samples.conj() / len(samples)
    frames = simulate(**keys, trials=40, statistics=True)
    exact = []
    for trial, noise_var in enumerate(frames.noise_var.tolist()):
        matrix = np.kron(np.eye(4), frames.phases[trial].numpy())
        heard = matrix @ covariance @ matrix.conj().T + noise_var * np.eye(32)
        exact.append(covariance @ matrix.conj().T @ np.linalg.solve(heard, by_setting(frames, trial)[..., 0].T.ravel()))
    found = estimate(**frames.observed, algorithm="cascade_lmmse").cascade
    assert error_db(found, frames.cascade) < error_db(exact, frames.cascade.flatten(1)) + 0.5


def test_three_phase_gains_from_the_covariances():
    system = {"antennas": 8, "elements": 8, "users": 3, "protocol": "three_phase", "direct_path_db": 0}
    channel = {"name": "rayleigh", "antenna_correlation": 0.9, "element_correlation": 0.9}
    keys = {"algorithm": "three_phase", "channel": channel, "system": system, "snr_db": 10, "trials": 24}
    without, told = rismp_torch.sweep({"statistics": [False, True]}, **keys)
    assert told["nmse_cascade_db"] < without["nmse_cascade_db"] - 0.5
