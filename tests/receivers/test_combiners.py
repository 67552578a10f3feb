"""Fewer radio chains than antennas, against dense NumPy models of the same link."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io

import rismp_torch
from rismp_torch import InputError, estimate, simulate
from tests.support import normal

K, R, N, M = 6, 2, 4, 2
LINK = {"antennas": K, "elements": N, "users": M, "chains": R, "protocol": "every_slot", "pilots": 64}
WHITE = {"name": "rayleigh", "antenna_correlation": 0, "element_correlation": 0}


def link(slots=64, noise_var=0.05, direct=0.0):
    rng = np.random.default_rng(3)
    h_r, h_b, h_d = normal(rng, K, N), normal(rng, N, M), direct * normal(rng, K, M)
    phases, x = 1j ** rng.integers(4, size=(slots, N)), 1j ** rng.integers(4, size=(M, slots))
    combiners = normal(rng, slots, K, R)
    at_antennas = h_r @ (phases.T * (h_b @ x)) + h_d @ x + noise_var**0.5 * normal(rng, K, slots)
    y = np.einsum("tkr,kt->rt", combiners.conj(), at_antennas)
    cascade = h_r[..., None] * h_b
    return SimpleNamespace(y=y, x=x, phases=phases, combiners=combiners, cascade=cascade, h_d=h_d, noise_var=noise_var)


def linear_model(y, x, phases, combiners):
    """Return the matrix from the cascade's entries to the samples, and the samples, with the noise whitened."""
    heard = combiners.conj().swapaxes(1, 2)
    root = np.linalg.cholesky(heard @ combiners)
    matrix = np.einsum("trk,tn,mt->trknm", np.linalg.solve(root, heard), phases, x)
    return matrix.reshape(y.size, -1), np.linalg.solve(root, y.T[..., None]).ravel()


def error_db(found, true):
    return 10 * np.log10(np.sum(abs(np.asarray(found) - true) ** 2) / np.sum(abs(true) ** 2))


def receive(frame, **changes):
    return estimate(**{"y": frame.y, "pilots": frame.x, "phases": frame.phases, "combiners": frame.combiners} | changes)


def test_least_squares_is_that_of_the_whitened_samples():
    frame = link()
    expected = np.linalg.lstsq(*linear_model(frame.y, frame.x, frame.phases, frame.combiners), rcond=None)[0]
    assert error_db(receive(frame, algorithm="cascade_ls").cascade.flatten(), expected) < -50


def test_the_hops_beat_least_squares_and_predict_their_error():
    frame = link()
    found = receive(frame)
    error = error_db(found.cascade, frame.cascade)
    assert error < error_db(receive(frame, algorithm="cascade_ls").cascade, frame.cascade) - 2
    assert abs(error - 10 * np.log10(found.predicted_nmse("cascade").item())) < 3
    assert found.noise_var.item() == pytest.approx(frame.noise_var, rel=0.4)


def test_lmmse_is_near_the_dense_one():
    frame = link(slots=32, noise_var=1.0)
    matrix, samples = linear_model(frame.y, frame.x, frame.phases, frame.combiners)
    expected = np.linalg.solve(matrix.conj().T @ matrix + np.eye(K * N * M), matrix.conj().T @ samples)
    found = receive(frame, algorithm="cascade_lmmse", noise_var=1.0).cascade
    assert error_db(found, frame.cascade) < error_db(expected, frame.cascade.ravel()) + 1


def test_a_masked_sample_counts_for_nothing():
    frame = link()
    valid = np.arange(R * 64).reshape(R, 64) % 9 != 0
    first, second = (receive(frame, y=np.where(valid, frame.y, junk), valid=valid).cascade for junk in (np.nan, 50))
    np.testing.assert_allclose(first, second, atol=1e-4)
    assert error_db(first, frame.cascade) < -22


def test_a_direct_path_is_found_unasked():
    frame = link(slots=96, direct=2.0)
    found = receive(frame)
    assert found.fitted["direct_path"]
    assert max(error_db(found.cascade, frame.cascade), error_db(found.h_d, frame.h_d)) < -20


def test_data_slots_are_detected_and_improve_the_channel():
    frame = link(slots=160)
    slots = np.arange(0, 160, 4)
    joint = receive(frame, pilots=frame.x[:, slots], pilot_slots=slots, signal=1j ** np.arange(4))
    alone = estimate(frame.y[:, slots], frame.x[:, slots], frame.phases[slots], combiners=frame.combiners[slots])
    assert np.mean(abs(joint.x.numpy() - frame.x) > 0.7) < 0.03
    assert error_db(joint.cascade, frame.cascade) < error_db(alone.cascade, frame.cascade) - 3


@pytest.mark.slow
@pytest.mark.parametrize("band", [{}, {"subcarriers": 4, "subcarrier_spacing": 5e6}], ids=["carrier", "band"])
def test_paths_are_found_behind_combiners(band):
    system = {"ris_shape": (4, 4), "bs_shape": (8,), "users": 1, "chains": 2, "phase_blocks": 32, "block_pilots": 2}
    frames = simulate(channel={"name": "multipath", "bs_paths": 2, "user_paths": 2}, system=system | band, trials=1)
    ours = frames.score(estimate(**frames.observed))
    assert ours["nmse_cascade_db"] < min(-22, ours["predicted_cascade_db"] + 4)
    for baseline in ("omp", "sbl"):
        assert (
            ours["nmse_cascade_db"] < frames.score(estimate(**frames.observed, algorithm=baseline))["nmse_cascade_db"]
        )


def test_the_bounds_are_those_of_the_dense_linearised_model():
    keys = {"channel": WHITE, "system": LINK, "trials": 1}
    frames = simulate(**keys)
    y, x, phases, combiners = (frames.observed[name][0].numpy() for name in ("y", "pilots", "phases", "combiners"))
    h_r, h_b = frames.h_r[0].numpy(), frames.h_b[0].numpy()
    by_h_r = np.einsum("kl,nj,nm->knmlj", np.eye(K), np.eye(N), h_b).reshape(K * N * M, -1)
    by_h_b = np.einsum("kn,nj,ml->knmjl", h_r, np.eye(N), np.eye(M)).reshape(K * N * M, -1)
    change = np.hstack([by_h_r, by_h_b])
    jacobian = linear_model(y, x, phases, combiners)[0] @ change
    covariance = frames.noise_var.item() * np.linalg.pinv(jacobian.conj().T @ jacobian, rcond=1e-9)
    expected = np.trace(change @ covariance @ change.conj().T).real / np.sum(abs(h_r[..., None] * h_b) ** 2)
    crb, bound = rismp_torch.sweep({"algorithm": ["crb", "bound"]}, **keys)
    assert crb["nmse_cascade_db"] == pytest.approx(10 * np.log10(expected), abs=0.05)
    assert bound["nmse_cascade_db"] == pytest.approx(crb["nmse_cascade_db"], abs=2.5)  # One draw of the noise.


def test_identify_counts_the_chains():
    sizes = {"antennas": 16, "elements": 8, "users": 2, "slots": 32, "pilots": 32, "phase_blocks": 16}
    assert rismp_torch.identify(**sizes).cascaded_channel
    assert not rismp_torch.identify(**sizes, chains=2).cascaded_channel


def test_the_command_reads_combiners_from_a_file(cli):
    frame = link()
    scipy.io.savemat("in.mat", {"y": frame.y, "pilots": frame.x, "phases": frame.phases, "combiners": frame.combiners})
    assert cli("rismp-estimate", "input=in.mat", "output=out.npz").code == 0
    found = np.load("out.npz")
    assert error_db(found["h_r"][..., None] * found["h_b"], frame.cascade) < -22


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda combiners: combiners.swapaxes(1, 2), "combiners must be"),
        (lambda combiners: combiners[:7], "do not divide"),
        (lambda combiners: combiners[..., [0, 0]], "rank 1"),
        (lambda combiners: combiners[:1], "never hear"),
    ],
)
def test_bad_combiners_are_refused_by_name(spoil, words):
    frame = link()
    with pytest.raises(InputError, match=words):
        receive(frame, combiners=spoil(frame.combiners))
