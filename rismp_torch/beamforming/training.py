"""Settings for training that minimise the cascade's LMMSE error, given the hops' statistics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import take_frames
from rismp_torch.numerics.devices import on_host
from rismp_torch.numerics.memory import require_memory
from rismp_torch.problem.checks import check_count
from rismp_torch.problem.inputs import Frames, as_tensor
from rismp_torch.problem.statistics import HopStatistics, Statistics, check_statistics

_STEPS = 300  # Of L-BFGS on the angles.
_SWEEPS = 8  # Of trying each element's other states, in each setting.
_MOST_BITS = 6  # With more, rounding the continuous design loses nothing.


@dataclass(frozen=True)
class _Goal:
    """The error of a row c of each user's cascade, measured as Φ c + noise.

    Attributes:
        covariances: of c, (users, D, D). D is N, or N + 1 with a direct path, whose coefficient is always 1.
        noise_var: of one measurement.
        elements: N.
    """

    covariances: np.ndarray
    noise_var: float
    elements: int

    def _rows(self, phases: np.ndarray) -> np.ndarray:
        return np.pad(phases, ((0, 0), (0, self.covariances.shape[1] - self.elements)), constant_values=1)

    def posterior(self, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the error's covariance (users, D, D) under ``phases`` (P, N), and the LMMSE gain (users, P, D)."""
        rows = self._rows(phases)
        seen = rows @ self.covariances
        gain = np.linalg.solve(seen @ rows.conj().T + self.noise_var * np.eye(len(rows)), seen)
        return self.covariances - seen.conj().swapaxes(1, 2) @ gain, gain

    def log_error(self, angles: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the logarithm of the cascade's error for the flattened ``angles``, and its gradient."""
        phases, count = np.exp(1j * angles).reshape(-1, self.elements), self.elements
        errors, gain = self.posterior(phases)
        total = max(np.trace(errors[:, :count, :count], axis1=1, axis2=2).real.sum(), 1e-300)
        slope = (gain[..., :count] @ errors[:, :count, :count]).sum(0)
        return math.log(total), (2 * (slope.conj() * phases).imag / total).ravel()

    def improved(self, phases: np.ndarray, setting: int, states: np.ndarray) -> np.ndarray:
        """Return that ``setting`` (N,), after each element in turn has taken the best of the ``states``."""
        errors = self.posterior(np.delete(phases, setting, 0))[0]
        # With the other settings' errors E, a setting φ removes φ E Eᴴ φᴴ / (φ E φᴴ + noise) of the error.
        forms = np.stack([errors[..., : self.elements] @ errors[:, : self.elements], errors])
        row = self._rows(phases[setting, None])[0]
        products = row @ forms
        values = (products @ row.conj()).real
        for element in range(self.elements):
            steps = states - row[element]
            tried = values[..., None] + 2 * (products[..., element, None] * steps.conj()).real
            tried += forms[..., element, element, None].real * abs(steps) ** 2
            best = (tried[0] / (tried[1] + self.noise_var)).sum(0).argmax()
            row[element], values = states[best], tried[..., best]
            products += steps[best] * forms[..., element, :]
        return row[: self.elements]


def _designed(goal: _Goal, settings: int, bits: int | None) -> np.ndarray:
    """Start from the phases of the covariance's strongest eigenvectors, each mixed with a little of all others."""
    rng, count = np.random.default_rng(0), goal.elements
    vectors = np.linalg.eigh(goal.covariances[:, :count, :count].sum(0))[1][:, ::-1].conj().T
    jitter = rng.normal(size=(settings, count, 2)) @ [1, 1j] * (0.2 / count**0.5)
    start = np.angle(vectors[np.arange(settings) % count] + jitter).ravel()
    found = scipy.optimize.minimize(goal.log_error, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS})
    phases = np.exp(1j * found.x).reshape(settings, count)
    if bits is None:
        return phases
    # A setting's common phase is free, so it is first turned to where rounding changes it least.
    step = math.tau / 2**bits
    angles = np.angle(phases) - np.angle((phases**2 ** min(bits, _MOST_BITS)).sum(1, keepdims=True)) / 2**bits
    phases = np.exp(1j * step * np.round(angles / step))
    for _ in range(_SWEEPS * (bits <= _MOST_BITS)):
        before = phases.copy()
        for setting in range(settings):
            phases[setting] = goal.improved(phases, setting, np.exp(1j * step * np.arange(2**bits)))
        if np.allclose(phases, before):
            break
    return phases


def _sizes(statistics: Statistics) -> tuple[tuple[int, ...], int, int]:
    """Return the batch, the antennas and the elements that ``statistics`` are for."""

    def shape(value: Any) -> tuple[int, ...]:
        return () if value is None else tuple(as_tensor("statistics", value).shape)

    is_pair = isinstance(statistics.h_r_cov, tuple | list) and len(statistics.h_r_cov) == 2
    of_antennas, of_elements = map(shape, statistics.h_r_cov if is_pair else (None, None))
    h_r, h_b, of_users = shape(statistics.h_r_mean), shape(statistics.h_b_mean), shape(statistics.h_b_cov)
    if not (elements := h_r[-1:] or of_elements[-1:] or of_users[-1:] or h_b[-2:-1]):
        raise InputError(
            "design_training needs statistics that show the surface's size: h_r_cov as a pair, h_b_cov, or a mean"
        )
    whole = () if is_pair else shape(statistics.h_r_cov)
    antennas = h_r[-2:-1] or of_antennas[-1:] or shape(statistics.h_d_cov)[-1:]
    antennas = antennas or (max(whole[-1] // elements[0], 1) if whole else 1,)
    return max(h_r[:-2], of_elements[:-2], h_b[:-2], of_users[:-3], whole[:-2], key=len), antennas[0], elements[0]


def _goal(known: HopStatistics, elements: int, users: int, noise_var: float) -> _Goal:
    """Return it for the statistics of one frame."""
    covariances = known.cascade_moments(elements, torch.ones(1, users, dtype=torch.float64))[0].expand(users, -1, -1)
    if known.h_r_mean is not None and known.h_b_mean is not None:
        means = (known.h_r_mean[0, ..., None] * known.h_b_mean[0]).permute(2, 1, 0)
        covariances = covariances - means @ means.mH / means.shape[2]
    if known.h_d_cov is not None:
        covariances = torch.nn.functional.pad(covariances, (0, 1, 0, 1))
        covariances[:, -1, -1] = known.h_d_cov[0].diagonal(dim1=1, dim2=2).mean(1)
    is_shared = torch.equal(covariances, covariances[:1].expand_as(covariances))
    return _Goal(covariances[: 1 if is_shared else users].resolve_conj().numpy().astype(complex), noise_var, elements)


@on_host()
def design_training(
    statistics: Statistics, settings: int, users: int, noise_var: float, bits: int | None = None
) -> Tensor:
    """Choose the RIS's settings for a training phase, so that the cascade's LMMSE error is least.

    It takes each setting to be held for one round of orthogonal pilots of unit power. For r rounds, divide
    ``noise_var`` by r. A hop that ``statistics`` say nothing of is white, and the cascade then has unit power.

    Args:
        statistics: of the hops, and of any direct path. Leading axes are a batch of designs.
        settings: P.
        users: M.
        noise_var: E|w|² of one entry of y.
        bits: of each phase; None for continuous ones.

    Returns:
        The reflection coefficients (..., P, N), of modulus 1, on the CPU.

    Raises:
        InputError: for statistics that do not suit each other or the ``users``.
    """
    if not isinstance(statistics, Statistics):
        raise InputError(f"statistics must be a Statistics, not {type(statistics).__name__}")
    check_count("settings", settings)
    check_count("users", users)
    if bits is not None and check_count("bits", bits) > 32:
        raise InputError(f"bits must be at most 32, or None for continuous phases, not {bits}")
    level = as_tensor("noise_var", noise_var).cpu()
    batch, antennas, elements = _sizes(statistics)
    if level.is_complex() or not (level > 0).all() or (level.numel() > 1 and level.shape != batch):
        raise InputError("noise_var must be one number above 0, or one for each frame of the statistics")
    require_memory(
        16 * users * (6 * elements**2 + 4 * settings * (elements + settings)), f"a design for {elements} elements"
    )
    count = math.prod(batch)
    y, pilots, phases = (torch.zeros(count, *shape) for shape in ((antennas, 1), (users, 1), (1, elements)))
    frames = Frames(
        y=y, pilots=pilots, phases=phases, pilot_slots=(0,), known_rows=phases[:, :0], noise_var=None, batch_shape=batch
    )
    known = check_statistics(statistics, frames, statistics.h_d_cov is not None)
    assert known is not None
    levels = (level.flatten() / users).expand(count).tolist()
    goals = (_goal(take_frames(known, [frame]), elements, users, levels[frame]) for frame in range(count))
    return torch.from_numpy(np.stack([_designed(goal, settings, bits) for goal in goals])).reshape(*batch, settings, -1)
