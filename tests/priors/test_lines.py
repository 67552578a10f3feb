"""Paths off the grid: the prior, its place in the receivers, and the bound."""

import warnings

import numpy as np
import pytest
import torch

import rismp_torch
from rismp_torch import InputError, Status
from rismp_torch.layers.vamp.entrywise import EntrywiseKroneckerStep, EntrywiseRowStep
from rismp_torch.layers.vamp.exchange import Cavity
from rismp_torch.priors import Belief, Gaussian, GaussianMixture, Lines, Message, VectorPrior
from rismp_torch.receivers import BVAMP, Unrolled
from tests.support import CPU, TINY, close, experiment, nmse_db, normal

SYSTEM = {"antennas": 128, "elements": 40, "users": 32, "slots": 64, "pilots": 32, "known_rows": 44}
OFF_GRID = {"name": "geometric", "on_grid": False, "paths": 8}


def denoised(prior, frequencies, rng):
    """Return the error and its prediction, in dB, for vectors of 128 beams at 10 dB."""
    waves = np.exp(-2j * np.pi * frequencies[..., None] * np.arange(128))
    true = np.fft.ifft((normal(rng, *frequencies.shape, 1) * waves).sum(1), norm="ortho")[None]
    true /= np.sqrt(np.mean(abs(true) ** 2))
    message = Message(
        torch.full((1, 1, 1), 10.0).double(), torch.from_numpy(10 * true + 10**0.5 * normal(rng, *true.shape))
    )
    for _ in range(30):
        belief, prior = prior(message), prior.learn(message)
    return nmse_db(belief.mean, true).item(), 10 * belief.var.mean().log10().item()


def test_as_a_denoiser_it_nears_the_count_of_parameters_and_knows_its_error():
    rng = np.random.default_rng(0)
    frequencies = rng.random((60, 6))
    (error, predicted), (mixture, _) = (denoised(prior, frequencies, rng) for prior in (Lines(), GaussianMixture()))
    counted = 10 * np.log10(0.1 * 1.5 * 6 / 128)
    assert counted < error < min(counted + 3.5, mixture - 3.5)
    assert abs(predicted - error) < 1.5


def test_on_the_grid_it_spends_nothing_on_angles():
    rng = np.random.default_rng(0)
    error, _ = denoised(Lines(), rng.integers(128, size=(60, 6)) / 128, rng)
    assert error < 10 * np.log10(0.1 * 6 / 128) + 2.5


def test_the_entrywise_steps_are_the_dense_posterior():
    rng = np.random.default_rng(0)
    a, z, mean = normal(rng, 5, 3), normal(rng, 4, 3), normal(rng, 4, 5)
    precision = np.outer(rng.random(4) + 0.1, 10 * rng.random(5) + 0.1)
    covariances = [np.linalg.inv(a @ a.conj().T / 0.3 + np.diag(row)) for row in precision]
    expected = np.array([(z[k] @ a.conj().T / 0.3 + precision[k] * mean[k]) @ covariances[k] for k in range(4)])
    remain = np.array([each.diagonal().real for each in covariances]) * precision
    a, z, mean, precision = (torch.from_numpy(each)[None] for each in (a, z, mean, precision))
    identity, gram = torch.eye(4, dtype=a.dtype)[None], a @ a.mH / 0.3
    for step in (
        EntrywiseRowStep((identity, z), a, torch.full((1, 1, 1), 0.3, dtype=torch.float64)),
        EntrywiseKroneckerStep(lambda guess: z @ a.mH / 0.3 - guess @ gram, identity, gram),
    ):
        fit = step(step.tied(Cavity(mean, precision)), mean)
        close(fit.mean, expected, 1e-6)
        close(fit.remain, remain, 1e-6)
        close(fit.removed, 1 - remain, 1e-6)


@pytest.mark.parametrize(
    "algorithm", ["bvamp", *(pytest.param(name, marks=pytest.mark.slow) for name in ("butamp", "bamp"))]
)
def test_off_the_grid_it_beats_the_mixture_and_predicts_its_errors(algorithm):
    # Half the beams are known, so that no element is left unseen.
    sent = rismp_torch.simulate(system=SYSTEM | {"known_rows": 64}, channel=OFF_GRID, trials=2)
    assert sent.observed["prior"] == "lines"
    receiver = getattr(rismp_torch.receivers, algorithm.upper())(max_iterations=50)
    with warnings.catch_warnings(action="ignore"):
        lines, mixture = (
            rismp_torch.score(sent, rismp_torch.estimate(**sent.observed | {"prior": prior}, algorithm=receiver))
            for prior in ("lines", "mixture")
        )
    assert lines["nmse_hr_db"] < mixture["nmse_hr_db"] - 1
    for name in ("x", "hb", "hr"):
        assert lines[f"nmse_{name}_db"] < lines[f"predicted_{name}_db"] + 3


def test_at_a_high_snr_with_few_known_rows_bvamp_does_not_freeze_and_grow_too_sure():
    # Without cooling, X is 10 to 20 dB too sure here.
    system = SYSTEM | {"antennas": 160, "elements": 64, "known_rows": 60}
    sent = rismp_torch.simulate(system=system, channel=OFF_GRID | {"paths": 10}, snr_db=50, trials=2)
    with warnings.catch_warnings(action="ignore"):
        figures = rismp_torch.score(sent, rismp_torch.estimate(**sent.observed))
    for name in ("x", "hb"):
        assert abs(figures[f"nmse_{name}_db"] - figures[f"predicted_{name}_db"]) < 5


@pytest.mark.parametrize("algorithm", ["bvamp", "butamp"])
def test_with_few_paths_the_unseen_elements_are_given_up_and_the_others_kept(algorithm):
    sent = rismp_torch.simulate(system=SYSTEM, channel=OFF_GRID | {"paths": 2}, trials=1)
    receiver = getattr(rismp_torch.receivers, algorithm.upper())(max_iterations=50)
    with pytest.warns(rismp_torch.SetupWarning, match="hardly see"):
        found = rismp_torch.estimate(**sent.observed, algorithm=receiver)
    unseen = (found.h_b[0] == 0).all(1)
    assert found.status != Status.DIVERGED
    assert 5 < unseen.sum() < 30
    assert nmse_db(found.h_b[0, ~unseen], sent.h_b[0, ~unseen]) < -5
    assert found.h_b_var[0, unseen].mean() > 0.5 * sent.h_b.abs().square().mean()
    assert nmse_db(found.h_r, sent.h_r) < 0


def test_a_frame_gives_the_same_alone_and_the_prior_is_left_as_it_was():
    sent, prior = rismp_torch.simulate(system=SYSTEM, channel=OFF_GRID, trials=2, precision="complex128"), Lines()
    with warnings.catch_warnings(action="ignore"):
        both, alone = (
            rismp_torch.estimate(**each.observed | {"prior": prior}, algorithm=BVAMP(max_iterations=4))
            for each in (sent, sent[1:])
        )
    torch.testing.assert_close(both.h_r[1:], alone.h_r)
    assert not list(prior.buffers())


@pytest.mark.parametrize("rows_var", [None, 1e-3])
def test_a_prior_of_ones_own_sees_whole_vectors_and_passes_gradients(rows_var):
    shown = {}

    class Plain(VectorPrior):
        def __init__(self):
            super().__init__()
            self.power = torch.nn.Parameter(torch.ones(()))

        def denoise(self, message):
            shown[message.weighted_mean.shape[1:]] = message
            belief = Gaussian()(message)
            return Belief(belief.mean * self.power, belief.var)

    sent, prior = rismp_torch.simulate(system=TINY, channel="rayleigh", trials=1), Plain()
    arguments = sent.observed | {"prior": prior, "known_rows_var": rows_var}
    found = rismp_torch.estimate(**arguments, algorithm=Unrolled(BVAMP(), iterations=(2, 2)))
    assert set(shown) == {(8, 6), (8, 24)}
    columns = (shown[8, 24].weighted_mean / shown[8, 24].precision)[0, :, :12].T.detach()
    known = (sent.h_r * sent.phases)[0, :12]
    assert nmse_db(columns, known / known.abs().square().mean().sqrt()) < -25
    found.h_r.abs().sum().backward()
    assert prior.power.grad.abs() > 0


def test_a_real_system_is_refused_by_name():
    sent = rismp_torch.simulate(system=TINY | {"real": True, "phase_bits": 0}, trials=1)
    with pytest.raises(InputError, match="prior=lines is for complex"), warnings.catch_warnings(action="ignore"):
        rismp_torch.estimate(**sent.observed | {"prior": "lines"})


def test_the_bound_is_the_dense_linearised_estimate():
    system = {"antennas": 12, "elements": 3, "users": 6, "slots": 8, "pilots": 8, "known_rows": 1}
    point = experiment("bound", system, channel=OFF_GRID | {"paths": 1}, precision="complex128")
    truth, waves = point.scenario.draw([0], CPU), point.scenario.waves(0)

    def hops(change):
        for (gains, frequency), (real, imaginary, angle), size in zip(
            waves, change.reshape(2, 3, 3, 1), (12, 6), strict=True
        ):
            gain, places = gains.numpy() * (1 + real + 1j * imaginary), np.arange(size)
            phase = -2 * np.pi * (frequency.numpy() * places + angle * (places / size - 0.5))
            yield np.fft.ifft(gain * np.exp(1j * phase))

    def slopes(function):
        return np.array([(function(step) - function(-step)).ravel() / 2e-6 for step in 1e-6 * np.eye(18)]).T

    def received(change):
        h_r, h_b = hops(change)
        return (h_r.T * truth.phases[0].numpy()) @ h_b @ truth.x[0].numpy()

    close(truth.y - truth.noise, received(np.zeros(18)))
    known, jacobian = slopes(lambda change: next(hops(change))[:, 0]), slopes(received) / truth.noise_var.item() ** 0.5
    free = np.linalg.svd(np.vstack([known.real, known.imag]))[2][6:].T
    slope = (jacobian.conj().T @ truth.noise.numpy().ravel()).real / truth.noise_var.item() ** 0.5
    gram = (jacobian.conj().T @ jacobian).real + np.eye(18)
    error = free @ np.linalg.solve(free.T @ gram @ free, free.T @ (slope - np.tile(np.repeat([1, 0, 0], 3), 2)))
    found = point.contender.answer(point.observe(truth), truth, None)
    expected = (slopes(lambda change: list(hops(change))[1]) @ error).reshape(3, 6)
    assert nmse_db((found.h_b - truth.h_b)[0], expected) < -40
