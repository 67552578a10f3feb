import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from rismp_torch import InputError
from rismp_torch.priors import (
    BernoulliGaussian,
    Constellation,
    Gaussian,
    GaussianMixture,
    KnownEntries,
    Message,
    SideInformation,
)
from tests.support import normal

CONSTELLATIONS = ("bpsk", "qpsk", "16qam", "64qam")
# Each prior beside its components, as (weight, variance).
MIXTURES = [
    (Gaussian(1.7), [(1, 1.7)]),
    (BernoulliGaussian(0.2), [(0.8, 0), (0.2, 5)]),
    (GaussianMixture((0.6, 0.3, 0.1), (0.05, 1, 4)), [(0.6, 0.05), (0.3, 1), (0.1, 4)]),
]


def message(observed, noise_var):
    observed = torch.as_tensor(np.asarray(observed)).reshape(1, 1, -1)
    return Message(torch.full_like(observed.real, 1 / noise_var), observed / noise_var)


def posterior(points, mass, observed, noise_var):
    weight = mass * np.exp(-(abs(observed - points) ** 2) / noise_var / (1 if np.iscomplexobj(observed) else 2))
    mean = np.sum(weight * points) / weight.sum()
    return mean, np.sum(weight * abs(points - mean) ** 2) / weight.sum()


def on_grid(components, is_complex):
    axis = np.linspace(-12, 12, 481)
    points = (axis[:, None] + 1j * axis).ravel() if is_complex else axis
    mass = np.zeros(len(points))
    for weight, var in components:
        shape = np.exp(-(abs(points) ** 2) / var / (1 if is_complex else 2)) if var else abs(points) < 1e-9
        mass += weight * shape / shape.sum()
    return points, mass


@pytest.mark.parametrize(("prior", "components"), MIXTURES)
@pytest.mark.parametrize("observed", [0.1 - 0.2j, 1.1 + 0.6j, -2.5 + 1j, 0.3, -1.4])
@pytest.mark.parametrize("noise_var", [0.1, 2.0])
def test_denoiser_matches_numerical_integration(prior, components, observed, noise_var):
    mean, var = posterior(*on_grid(components, np.iscomplexobj(observed)), observed, noise_var)
    belief = prior(message(observed, noise_var))
    assert belief.mean.item() == pytest.approx(mean, abs=1e-5)
    assert belief.var.item() == pytest.approx(var, abs=1e-5)


@pytest.mark.parametrize("name", CONSTELLATIONS)
@pytest.mark.parametrize("noise_var", [0.02, 1.0])
def test_constellation_matches_the_sum_over_its_points(name, noise_var):
    prior, observed = Constellation(name), 0.37 - 0.81j
    symbols = prior.points(torch.empty(0, dtype=torch.complex128))
    points, bits = symbols.numpy(), prior.bits(symbols).numpy()
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    belief = prior(message(observed, noise_var))
    assert (belief.mean.item(), belief.var.item()) == pytest.approx(posterior(points, 1, observed, noise_var))
    likelihood = np.exp(-(abs(observed - points) ** 2) / noise_var)
    assert prior.llr(message(observed, noise_var)).flatten().numpy() == pytest.approx(
        np.log(likelihood @ ~bits / (likelihood @ bits))
    )
    nearest = min(abs(a - b) for a, b in itertools.combinations(points, 2))
    for i, j in itertools.combinations(range(len(points)), 2):
        if abs(points[i] - points[j]) < 1.01 * nearest:
            assert (bits[i] != bits[j]).sum() == 1


def test_real_bpsk_is_a_hyperbolic_tangent():
    assert Constellation("bpsk")(message(0.3, 0.5)).mean.item() == pytest.approx(np.tanh(0.3 / 0.5))


def gray_ber(levels, axes, snr):
    """The exact BER of Gray-mapped PAM on each axis: Cho and Yoon, IEEE Trans. Commun. 50(7), 2002."""
    bits, distance, total = int(np.log2(levels)), np.sqrt(6 * snr / (axes * (levels**2 - 1))), 0
    for k in range(1, bits + 1):
        for i in range(int((1 - 2**-k) * levels)):
            ratio = i * 2 ** (k - 1) / levels
            total += (-1) ** int(ratio) * (2 ** (k - 1) - int(ratio + 0.5)) * 2 * stats.norm.sf((2 * i + 1) * distance)
    return total / levels / bits


@pytest.mark.parametrize(
    ("name", "levels", "axes", "snr_db"),
    [("bpsk", 2, 1, 3), ("qpsk", 2, 2, 6), ("16qam", 4, 2, 13), ("64qam", 8, 2, 19)],
)
def test_ber_in_white_noise_matches_the_exact_formula(name, levels, axes, snr_db):
    rng, prior, noise_var = np.random.default_rng(1), Constellation(name), 10 ** (-snr_db / 10)
    x = prior.sample((1, 1, 100_000), rng)
    wrong = (prior.llr(message(x.numpy() + normal(rng, 100_000) * noise_var**0.5, noise_var)) < 0) != prior.bits(x)
    interval = stats.binomtest(int(wrong.sum()), wrong.numel()).proportion_ci(0.999)
    assert interval.low < gray_ber(levels, axes, 1 / noise_var) < interval.high


@pytest.mark.parametrize("prior", [BernoulliGaussian(0.2), GaussianMixture(), Gaussian(), Constellation("16qam")])
def test_no_information_gives_the_prior_and_samples_agree(prior):
    belief = prior(message(0j, np.inf))
    assert (abs(belief.mean.item()), belief.var.item()) == pytest.approx((0, 1), abs=1e-9)
    assert prior.sample((100_000,), np.random.default_rng(0)).abs().square().mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("prior", [BernoulliGaussian(0.2), GaussianMixture(), Constellation("bpsk")])
def test_single_precision_survives_a_very_high_snr(prior):
    belief = prior(message(np.complex64(1), 1e-12))
    assert belief.mean.item() == pytest.approx(1)
    assert 0 <= belief.var.item() < 1e-9


def test_em_learns_the_density_and_the_mixture():
    rng = np.random.default_rng(0)
    seen = message(BernoulliGaussian(0.12, 3.0).sample((40_000,), rng).numpy() + 0.1 * normal(rng, 40_000), 0.01)
    sparse, mixture = BernoulliGaussian(0.5, adaptive=True), GaussianMixture((0.5, 0.5), (0.1, 1))
    for _ in range(30):
        sparse, mixture = sparse.learn(seen), mixture.learn(seen)
    for weight, var in ((sparse.density, sparse.variance), (mixture.weights[0, 1], mixture.variances[0, 1])):
        assert (weight.item(), var.item()) == pytest.approx((0.12, 3), rel=0.06)


def test_known_entries_keep_their_value_and_side_information_multiplies():
    belief = KnownEntries(Gaussian(), torch.tensor([[[5.0]]], dtype=torch.float64), dim=-1)(message(2.0, 1))
    assert (belief.mean.flatten().tolist(), belief.var.flatten().tolist()) == ([5, 1], [0, 0.5])
    belief = SideInformation(Gaussian(), message(4.0, 1))(message(2.0, 1))
    assert (belief.mean.item(), belief.var.item()) == pytest.approx((2, 1 / 3))


def test_bad_parameters_are_named():
    with pytest.raises(InputError, match="density"):
        BernoulliGaussian(0)
    with pytest.raises(InputError, match="weights"):
        GaussianMixture((1,), (1, 2))
