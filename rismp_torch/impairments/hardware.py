"""Static hardware errors: the gain of each antenna's RF chain, and the true coefficients of the surface's states."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.impairments.base import Air, Effect, Impairment, Leftover, if_significant
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, inverse
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power
from rismp_torch.numerics.waves import scan, wrap
from rismp_torch.problem.problem import Problem

_MOST_STATES = 16
_NO_BEAM = 0.3  # With less than this share in its best beam, y's strongest eigenvector is not a few plane waves.
_SAME_DIRECTION = 0.1  # Two paths share a direction at the surface within this share of a beamwidth.


class Chains(Impairment):
    """``chains``: a complex gain on each antenna, (B, K, 1). Simulated as phases within ± its size in degrees.

    It is part of the link, so ``h_r`` includes it. Only a receiver that knows ``bs_shape`` has anything to fit.
    """

    name = "chains"
    key = "chains_deg"

    def limit(self, problem: Problem) -> str | None:
        return None if problem.bs_shape and problem.ris_shape and not problem.sizes.known_rows else ""

    def effect(self, value: Tensor, air: Air) -> Effect:
        return Effect(gain=value)

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(np.exp(1j * np.radians(rng.uniform(-size, size, (1, air.y.shape[1], 1)))))

    def start(self, pilots: Leftover) -> Tensor:
        y = pilots.problem.y
        antennas = pilots.problem.sizes.antennas
        strongest = eigh(y @ y.mH)[1][..., -1:]
        best = abs2(scan(strongest.mT, pilots.problem.bs_shape or ())).amax(2, keepdim=True) / antennas
        scrambled = best < min(_NO_BEAM, 1.5 * (math.log(antennas) + 4) / antennas)
        return torch.where(scrambled & (strongest != 0), strongest.sgn(), 1)

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        energy = abs2(left.signal).sum(2, keepdim=True)
        step = torch.linalg.vecdot(left.signal, left.residual)[..., None] / positive(energy.maximum(frame_mean(energy)))
        value = value * (step - step.mean(1, keepdim=True)).exp()
        value = value * power(value).rsqrt()
        common = value.mean(1, keepdim=True)
        nats = frame_sum(abs2(value - common) * energy) / left.level
        return torch.where(if_significant(nats, nats, 2 * value.shape[1]) > 0, value, 1)

    def absent(self, left: Leftover) -> Tensor:
        return torch.ones_like(left.problem.y[..., :1])

    def shows(self, left: Leftover) -> Tensor:
        if left.paths is None:
            return torch.zeros_like(left.noise_var, dtype=torch.bool)
        # A fit may absorb the gains in false paths, which leave the surface in a true one's direction.
        shape = left.problem.ris_shape or ()
        frequencies = left.paths.h_r_frequencies[..., -len(shape) :]
        gaps = wrap(math.tau * (frequencies[:, None] - frequencies[:, :, None]))
        lobes = gaps * frequencies.new_tensor(shape) / math.tau
        is_path = left.paths.h_r_gains[..., 0] != 0
        are_twins = ((lobes.abs() < _SAME_DIRECTION).all(3) & is_path[:, None] & is_path[:, :, None]).triu(1)
        return super().shows(left) | (frame_sum(are_twins.any(1)) > frame_sum(is_path) / 2)


def _distinct(phases: Tensor) -> Tensor:
    """Return the different coefficients (states,) among ``phases``, anticlockwise from 1."""
    pairs = torch.view_as_real(phases.to(torch.complex128).flatten())
    # One number for each pair, since torch finds the distinct rows of a matrix a hundred times more slowly.
    keys = ((pairs * 1e4).round() @ pairs.new_tensor([2.0**26, 1.0])).long()
    _, which, counts = keys.unique(return_inverse=True, return_counts=True)
    states = torch.view_as_complex(pairs.new_zeros(len(counts), 2).index_add_(0, which, pairs) / counts[:, None])
    return states[((states.angle() + 1e-3) % math.tau + 10 * (states == 0)).argsort()]


class States(Impairment):
    """``states``: the true coefficient of each of the surface's states, anticlockwise from 1.

    y shows only their ratios, so the first keeps its nominal value. The value (B, 2, states) holds the nominal
    coefficients and then the true ones. Simulated from a list of [modulus, degrees].
    """

    name = "states"
    key = "states"

    def limit(self, problem: Problem) -> str | None:
        few = problem.y.is_complex() and 2 <= len(_distinct(problem.schedule)) <= _MOST_STATES
        if few and problem.surface is None:
            return None
        return f"a complex y, and diagonal phases that take 2 to {_MOST_STATES} values"

    def _index(self, value: Tensor, air: Air) -> Tensor:
        return abs2(air.phases[..., None] - value[:, None, :1]).argmin(-1)

    def effect(self, value: Tensor, air: Air) -> Effect:
        return Effect(phases=value[:, 1].gather(1, self._index(value, air).flatten(1)).view_as(air.phases))

    def draw(self, size: Sequence[Sequence[float]], air: Air, rng: np.random.Generator) -> Tensor:
        told = _distinct(air.phases.cpu())
        true = torch.tensor([modulus * np.exp(1j * np.radians(angle)) for modulus, angle in size])
        if len(told) != len(true):
            raise InputError(f"radio.states lists {len(true)} states, but the schedule takes {len(told)} values")
        return torch.stack([told, true])[None]

    def start(self, pilots: Leftover) -> Tensor:
        return _distinct(pilots.problem.schedule).to(pilots.x.dtype).expand(len(pilots.x), 2, -1)

    def _normal_equations(self, value: Tensor, left: Leftover) -> tuple[Tensor, Tensor]:
        """Return the Gram matrix (B, states, states) of y's derivatives by the states, and the residual's match."""
        phases = left.problem.phases
        index = abs2(phases[..., None] - value[:, None, 1:]).argmin(-1)
        slopes = torch.stack(
            [left.sent(left.reflected((index == state).to(phases))) for state in range(value.shape[2])], 1
        ).flatten(2)
        return slopes.conj() @ slopes.mT, slopes.conj() @ left.residual.flatten(1)[..., None]

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        return value if left.hops is None else self._solved(value, *self._normal_equations(value, left), left)

    def _solved(self, value: Tensor, gram: Tensor, match: Tensor, left: Leftover) -> Tensor:
        told, known = value.split(1, 1)
        # A prior of about unit variance regularises the change that a direct path would make unobservable.
        spread = inverse(add_diagonal(gram, left.level[:, 0] + 1e-4 * diagonal(gram)))
        known = known + (spread @ match).mT
        known = known * (told[..., :1] * known[..., :1].conj() / positive(abs2(known[..., :1])))
        change = known - told
        nats = frame_sum(abs2(change) * diagonal(gram)[:, None]) / left.level
        return torch.cat([told, told + if_significant(change, nats, 2 * value.shape[2])], 1)

    def absent(self, left: Leftover) -> Tensor:
        return self.start(left)

    def shows(self, left: Leftover) -> Tensor:
        if left.hops is None:
            return torch.zeros_like(left.noise_var, dtype=torch.bool)
        # The states' errors are correlated, so test by how much all of them together lower the residual.
        value = self.absent(left)
        gram, match = self._normal_equations(value, left)
        change = (self._solved(value, gram, match, left) - value)[:, 1:].mT
        nats = (change.mH @ (2 * match - gram @ change)).real / left.level
        return if_significant(nats, nats, 2 * value.shape[2]) > 0

    def freedom(self, value: Tensor, left: Leftover) -> float:
        return value.shape[2] - 1

    def reported(self, value: Tensor, problem: Problem) -> Tensor:
        return value[:, 1] * (problem.units.y / (problem.units.x * problem.units.h_r * problem.units.h_b))[:, 0]
