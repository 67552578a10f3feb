"""State evolution for Y = Q Hb X + W with one setting: the errors of message passing on a very large link.

docs/studying.md derives it. All entries have unit power, so an estimate of error v has the power 1 − v.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import on_host
from rismp_torch.priors import BernoulliGaussian, Constellation, Message, PointSet, Prior
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import GeometricChannel, RayleighChannel, SparseChannel
from rismp_torch.scenario.system import Radio
from rismp_torch.scenario.trials import Scenario

Denoiser = Callable[[float], float]
"""The mean squared error of a prior's denoiser, at the precision of its message."""

_PRECISIONS = np.logspace(-4, 9, 79)  # A denoiser's error is tabulated at these precisions.
_NODES = 24  # Nodes of the Gauss–Hermite quadrature for PSK, on each real axis. One axis alone can afford more.
_RADII = 300  # Nodes of the quadrature for a sparse prior, evenly spaced in their logarithm.
_MOST_ITERATIONS = 3000
_SETTLED = 1e-4  # The relative change of every error in one iteration.
_TINY = 1e-30


def _sparse_samples(prior: BernoulliGaussian, precisions: Tensor, real: bool) -> tuple[Tensor, Tensor]:
    """Return what a denoiser hears (precisions, 2, nodes), and its probability. Only the modulus matters."""
    radii = torch.logspace(-5, 0.9, _RADII, dtype=torch.float64)
    masses = radii * (-radii.square() / 2).exp() if real else radii.square() * (-radii.square()).exp()
    density, variance = prior.density[0], prior.variance[0]
    heard = (torch.cat([0 * variance, variance]) + 1 / precisions).sqrt() * radii
    return heard if real else heard + 0j, torch.cat([1 - density, density]) * masses / masses.sum()


def _discrete_samples(prior: Constellation, precisions: Tensor, real: bool) -> tuple[Tensor, Tensor]:
    """Return what a denoiser hears (precisions, points, nodes), and its probability."""
    count = _NODES if isinstance(prior, PointSet) else 4 * _NODES
    nodes, masses = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(count))
    points = prior.points(nodes if real else nodes + 0j)
    if isinstance(prior, PointSet):
        # The named ones are PSK, whose points are all alike.
        points = points[:1]
        nodes = (nodes[:, None] + 1j * nodes).flatten() / 2**0.5
        masses = masses.outer(masses).flatten()
    elif not real:
        # The two axes are independent, so one diagonal of the points and of the nodes covers both.
        points = points.real.unique() * (1 + 1j * (prior.axes == 2))
        nodes = nodes * (1 + 1j) / 2**0.5
    return points[:, None] + nodes * precisions.rsqrt(), masses / (masses.sum() * len(points))


@on_host()
def denoiser_error(prior: Prior, real: bool) -> Denoiser:
    """Return the error of the ``prior``'s own denoiser, which is its mean posterior variance."""
    if prior.is_gaussian:
        return lambda precision: 1 / (1 + precision)
    precisions = torch.from_numpy(_PRECISIONS)[:, None, None]
    if isinstance(prior, Constellation):
        heard, probabilities = _discrete_samples(prior, precisions, real)
    else:
        assert isinstance(prior, BernoulliGaussian)
        heard, probabilities = _sparse_samples(prior, precisions, real)
    errors = (prior(Message(precisions, precisions * heard)).var * probabilities).sum((1, 2))
    # Times 1 + precision, the error is smooth and has a limit at both ends of the table.
    coarse = np.log(np.maximum(errors.numpy() * (1 + _PRECISIONS), _TINY))
    places = np.linspace(np.log(_PRECISIONS[0]), np.log(_PRECISIONS[-1]), 10 * len(_PRECISIONS))
    table = PchipInterpolator(np.log(_PRECISIONS), coarse)(places)
    return lambda precision: float(np.exp(np.interp(np.log(max(precision, _TINY)), places, table))) / (1 + precision)


@functools.lru_cache(64)
def _sparse_error(density: float, real: bool) -> Denoiser:
    return denoiser_error(BernoulliGaussian(density), real) if density < 1 else lambda precision: 1 / (1 + precision)


def evolve(sizes: Sizes, noise_var: float, x: Denoiser, h_b: Denoiser, h_r: Denoiser) -> np.ndarray:
    """Return the errors of the data, of Hb and of Hr's open rows after each iteration, (iterations, 3)."""
    elements, users = sizes.elements, sizes.users
    # Along the first axis the rows are known or open, and along the second the slots hold pilots or data.
    rows = np.array([sizes.known_rows, sizes.antennas - sizes.known_rows])
    slots = np.array([sizes.pilots, sizes.slots - sizes.pilots])
    errors = [np.full(3, 1 - 1e-6)]
    g_error = np.full(2, float(elements))  # Of G = Q Hb.
    u_error = users * 1e-6  # Of U = Hb X in a data slot, given Hb.
    while len(errors) <= _MOST_ITERATIONS:
        x_power, h_b_power, q_power = 1 - errors[-1]
        by_row, by_slot = np.array([1, q_power]), np.array([1, x_power])
        g_power = np.maximum(elements - g_error, 1e-9) / h_b_power
        y_precision = 1 / (noise_var + users * g_error[:, None] + np.outer(g_power, [0, u_error]))

        # Q hears y through G, whose M columns are all that y shows of a row.
        g_from_y = y_precision @ (slots * by_slot)
        g_from_hops = elements * np.maximum(1 - by_row * h_b_power, _TINY)
        g_precision = 1 / (g_from_hops + 1 / g_from_y)
        g_error = 1 / (1 / g_from_hops + g_from_y)
        q_error = h_r(users * h_b_power * g_precision[1])

        # Hb hears y through G and through U. The noise of y is in both ways, and must count once.
        u_from_y = np.maximum((rows * by_row) @ y_precision, _TINY)
        through_g = rows @ (by_row * g_precision)
        through_u = slots @ (by_slot / (users * (1 - h_b_power * by_slot) + 1 / u_from_y))
        h_b_error = h_b(1 / (1 / through_g + 1 / through_u - 1 / (u_from_y @ (slots * by_slot))))

        # X hears y through U, whose N rows are all that y shows of a slot.
        data_from_y = rows @ (g_power * y_precision[:, 1]) / elements
        u_from_x = users * h_b_power * max(errors[-1][0], _TINY)
        u_error = 1 / (1 / u_from_x + data_from_y)
        x_error = x(elements * h_b_power / (u_from_x + 1 / data_from_y))

        errors.append(np.clip([x_error, h_b_error, q_error], _TINY, 1 - 1e-12))
        # The recursion starts slowly from powers near zero, so those must have settled too.
        if np.allclose([errors[-1], 1 - errors[-1]], [errors[-2], 1 - errors[-2]], rtol=_SETTLED, atol=1e-12):
            break
    return np.array(errors[1:])


def _densities(scenario: Scenario) -> tuple[float, float]:
    """Return the densities of Hr and Hb, or refuse a link that the recursion does not describe."""
    channel = scenario.channel
    is_white = isinstance(channel, RayleighChannel) and not (
        channel.antenna_correlation or channel.element_correlation or channel.spacing
    )
    h_r, h_b = channel.densities(scenario.sizes)
    if h_r is None or h_b is None or not (is_white or isinstance(channel, SparseChannel | GeometricChannel)):
        raise InputError(
            "state evolution needs hops with independent entries: channel=sparse, geometric on its grid, or rayleigh "
            "with both correlations at 0"
        )
    if scenario.sizes.phase_blocks > 1 or not scenario.sizes.known_rows or scenario.trains:
        raise InputError("state evolution needs one setting (system.phase_blocks=1) and exact system.known_rows")
    has_more = scenario.direct_path or scenario.needs_hops or scenario.radio != Radio() or scenario.sizes.chains
    if has_more or scenario.code is not None or scenario.snr_db is None:
        raise InputError(
            "state evolution is for the paper's link at a given snr_db, without a direct path, a code, system.chains, "
            "or any key of surface and radio"
        )
    return h_r, h_b


def evolution_of(scenario: Scenario) -> dict[str, np.ndarray]:
    """Return each NMSE that applies after each iteration, as a ratio, by the names of a trial's figures."""
    sizes, real = scenario.sizes, scenario.system.real
    h_r, h_b = (_sparse_error(density, real) for density in _densities(scenario))
    noise_var = sizes.elements * sizes.users * 10 ** (-(scenario.snr_db or 0) / 10)
    x_error, h_b_error, h_r_error = evolve(sizes, noise_var, denoiser_error(scenario.signal, real), h_b, h_r).T
    open_share = 1 - sizes.known_rows / sizes.antennas
    cascade_error = h_b_error + open_share * h_r_error * (1 - h_b_error)
    figures = {"nmse_x": x_error} if sizes.pilots < sizes.slots else {}
    figures |= {"nmse_hb": h_b_error} | ({"nmse_hr": h_r_error} if open_share else {})
    return figures | {"nmse_cascade": cascade_error}
