import itertools

import numpy as np
import pytest
import tensorly
import torch
from tensorly.decomposition import parafac

import rismp_torch
from benchmarks.reference import Reference
from rismp_torch.layers import (
    AMPSolver,
    Cavity,
    ColumnStep,
    Eigen,
    GaussianColumnStep,
    KroneckerStep,
    RowMemory,
    RowProblem,
    RowStep,
    UTAMPSolver,
    Variable,
    exchange,
)
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.priors import Belief, Constellation, Gaussian
from rismp_torch.problem.normalise import normalise
from rismp_torch.receivers import BAMP, Control
from tests.support import CPU, close, experiment, nmse_db, normal


def batch(array):
    return torch.from_numpy(np.array(array, ndmin=2))[None]


@pytest.mark.parametrize(("precision", "tolerance"), [("complex128", 1e-8), ("complex64", 2e-3)])
def test_two_layers_match_plain_numpy(precision, tolerance):
    point = experiment(precision=precision)
    problem = normalise(point.observe(point.scenario.draw([0, 1], CPU)))
    arrays = (problem.y, problem.pilots, problem.known_rows * problem.phases)
    plain = Reference(*(each[0].numpy().astype(complex) for each in arrays), problem.noise_var[0].item(), 0.2)
    layers, one = BAMP(inner_steps=0), torch.ones_like(problem.noise_var)
    state = layers.add_rows(problem, layers.start(problem))
    for iteration in range(12):
        state, residual = layers.step(problem, state, Control(iteration, 0.3 * one, one)), plain.iterate(0.3)
    for belief, mean, var in (
        (state.x, plain.x, plain.v_x),
        (state.h_b, plain.h_b, plain.v_b),
        (state.q, plain.q, plain.v_q),
    ):
        close(belief.mean, mean, tolerance)
        close(belief.var, var, tolerance)
    assert state.residual[0].item() == pytest.approx(residual, rel=tolerance)
    assert residual < 0.5 * np.mean(abs(plain.y) ** 2)


@pytest.mark.parametrize("solver", [AMPSolver(), UTAMPSolver()])
def test_inner_solvers_reach_lmmse_under_a_gaussian_prior(solver):
    rng = np.random.default_rng(0)
    a, z = normal(rng, 30, 15), normal(rng, 4, 15)
    start = RowMemory(Belief(batch(np.zeros((4, 30), complex)), batch(np.ones((4, 30)))), batch(0 * z))
    memory, _ = solver(RowProblem(batch(z), batch(a), batch(2.0)), Gaussian(), start, 300, batch(0.7))
    close(memory.q.mean, z @ np.linalg.solve(a.conj().T @ a + 2 * np.eye(15), a.conj().T), 1e-6)


def test_row_step_is_the_dense_posterior():
    rng = np.random.default_rng(1)
    a, z, start = normal(rng, 7, 3), normal(rng, 2, 3), normal(rng, 2, 7)
    weights, precision = rng.uniform(0.5, 2, 7), np.array([[0.7], [3.0]])
    step = RowStep((batch(z), batch(np.eye(3) + 0j)), batch(a), batch(0.3), batch(weights))
    fit = step(Cavity(batch(start), batch(precision)), batch(start))
    covariances = [np.linalg.inv(a @ a.conj().T / 0.3 + np.diag(p * weights)) for p in precision]
    close(fit.mean, [(z[k] @ a.conj().T / 0.3 + start[k] * precision[k] * weights) @ covariances[k] for k in range(2)])
    close(fit.covariance(), sum(covariances))
    close(fit.remain, [np.mean(np.diag(c).real * weights) * p for c, p in zip(covariances, precision, strict=True)])


def test_column_steps_are_the_dense_posterior():
    rng = np.random.default_rng(2)
    g, matched = normal(rng, 9, 4), normal(rng, 4, 3)
    gram, cavity = g.conj().T @ g, Cavity(batch(0 * matched), batch(np.full((1, 3), 0.8)))
    covariance = np.linalg.inv(gram + 0.8 * np.eye(4))
    for step in (
        ColumnStep(batch(gram), batch(matched), batch(np.ones((4, 1)))),
        GaussianColumnStep(batch(gram), batch(matched)),
    ):
        fit = step(cavity, cavity.mean)
        close(fit.mean, covariance @ matched)
        close(fit.covariance(), 3 * covariance)
        close(fit.remain, np.full((1, 3), 0.8 * np.trace(covariance).real / 4))


def test_kronecker_step_is_the_dense_posterior():
    rng = np.random.default_rng(3)
    q, x, matched, start = normal(rng, 8, 5), normal(rng, 3, 6), normal(rng, 5, 3), normal(rng, 5, 3)
    left, right, precision = q.conj().T @ q, x @ x.conj().T, np.array([0.5, 1.0, 4.0])
    step = KroneckerStep(lambda h: batch(matched) - batch(left) @ h @ batch(right), Eigen.of(batch(left)), batch(right))
    fit = step(Cavity(batch(start), batch(precision)), batch(normal(rng, 5, 3)))
    covariance = np.linalg.inv(np.kron(left, right.T) + np.diag(np.tile(precision, 5)))
    close(fit.mean, (covariance @ (matched + start * precision).ravel()).reshape(5, 3))
    close(fit.remain, [np.diag(covariance).real.reshape(5, 3).mean(0) * precision])


def test_detector_matches_a_sum_over_all_symbols():
    rng, prior = np.random.default_rng(4), Constellation("qpsk")
    g, y = normal(rng, 3, 2), normal(rng, 3, 1)
    found = Detector()(batch(g.conj().T @ g), batch(g.conj().T @ y), prior, batch(1.0))
    symbols = np.array(list(itertools.product(np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4), repeat=2))).T
    weight = np.exp(-np.sum(abs(y - g @ symbols) ** 2, 0))
    weight /= weight.sum()
    close(found.belief.mean, symbols @ weight[:, None])
    close(found.gram, (symbols * weight) @ symbols.conj().T)


def test_parafac_agrees_with_tensorly():
    rng, (antennas, elements, users, blocks) = np.random.default_rng(5), (10, 4, 6, 12)
    h_r, h_b = normal(rng, antennas, elements), normal(rng, elements, users)
    phases = np.exp(2j * np.pi * rng.random((blocks, elements)))
    slices = np.einsum("kn,pn,nm->kpm", h_r, phases, h_b) + 0.02 * normal(rng, antennas, blocks, users)
    start = tensorly.cp_tensor.CPTensor((None, [normal(rng, antennas, elements), phases, normal(rng, users, elements)]))
    weights, (a, _, c) = parafac(slices, elements, n_iter_max=300, init=start, fixed_modes=[1], tol=1e-13)
    theirs, true = (np.einsum("kn,nm->knm", *hops).reshape(antennas, -1) for hops in ((a * weights, c.T), (h_r, h_b)))
    found = rismp_torch.estimate(
        slices.reshape(antennas, -1), np.tile(np.eye(users), blocks), phases, noise_var=4e-4, algorithm="parafac_ls"
    )
    ours = torch.einsum("kn,nm->knm", found.h_r, found.h_b).reshape(antennas, -1)
    assert nmse_db(theirs, true) < -35
    assert nmse_db(ours, theirs) < nmse_db(theirs, true) - 10


def test_the_exchange_reaches_the_exact_posterior_of_decoupled_symbols():
    rng, prior = np.random.default_rng(6), Constellation("qpsk")
    matched, start = batch(3 * normal(rng, 4, 5)), Belief(batch(np.zeros((4, 5), complex)), batch(np.ones((4, 5))))
    step = ColumnStep(batch(2 * np.eye(4) + 0j), matched, batch(np.ones((4, 1))))
    found, _ = exchange(step, prior, Variable.start(start, step.axis), 3, 1.0)
    axes = (np.tanh(2**0.5 * part[0].numpy()) / 2**0.5 for part in (matched.real, matched.imag))
    close(found.belief.mean, next(axes) + 1j * next(axes))
    close(found.message.precision, np.full((4, 5), 2.0))


def test_the_exchange_with_a_gaussian_prior_is_lmmse():
    rng = np.random.default_rng(7)
    a, z, weights = normal(rng, 7, 3), normal(rng, 2, 3), batch(np.ones(7))
    step = RowStep((batch(z), batch(np.eye(3) + 0j)), batch(a), batch(0.3), weights)
    start = Variable.start(Belief(batch(normal(rng, 2, 7)), batch(np.ones((2, 7)))), step.axis)
    found, covariance = exchange(step, Gaussian(2.0), start, 5, 0.5)
    exact = np.linalg.inv(a @ a.conj().T / 0.3 + np.eye(7) / 2)
    close(found.belief.mean, z @ a.conj().T / 0.3 @ exact)
    close(covariance, 2 * exact)
