"""Impairments that add to y: a DC offset, interference, bursts of noise, and lost samples."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.impairments.base import Air, Effect, Impairment, Leftover, spare_pilots
from rismp_torch.numerics.linalg import add_diagonal, cholesky, eigh, inverse, smaller_gram, trace, whitener
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import (
    abs2,
    frame_sum,
    join_blocks,
    positive,
    power,
    slot_phases,
    split_blocks,
    to_device,
    widen,
)
from rismp_torch.numerics.waves import waves
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.problem import Problem

# The DC offset.
_CHANCE = 12.0  # Standard deviations for significance. The test's sum of squares has few large terms, so a long tail.
_ALIKE = 0.95  # The squared correlation with a constant from which a term of the cascade passes for an offset.
_PLAIN_OFFSET = 6.0  # At the start, y's mean is an offset above this many times the power of a signal's own mean.

# Interference.
_ABOVE_EDGE = 1.5  # An eigenvector holds an interferer above this many times the largest eigenvalue of noise alone.
_PLAIN_SOURCE = 4.0  # An interferer is fitted unasked above this many times the noise,
_WORTH_A_DIRECTION = 0.25  # if it also has more than this share of y's power in its direction.
_FEWEST_SPARE = 8  # Spare pilots that are needed to find an interferer's direction,
_FEWEST_DIMENSIONS = 4  # or else dimensions of the pilots that no cascade reaches.
_MOST_PILOTS = 512  # Finding those dimensions factors the pilots' covariance, so it is done up to this many pilots.
_HIDDEN = 0.7  # A path with this share of its energy in an interferer's direction cannot be estimated from the rest.

# Bursts.
_BURST_DB = 10.0  # A simulated burst's power over the signal's.
_PLAIN_BURST = 5.0  # A slot of y holds a burst above this many times the median slot's power.
_BURST = 2.5  # The same threshold for a slot of the residual.
_SUSPECT = 3.5  # A slot of y starts with little weight above this many times the median slot's power.


class _Additive(Impairment):
    """A value (B, K, 1 or T) that is added to y."""

    needs_schedule = False

    def limit(self, problem: Problem) -> str | None:
        return None

    def effect(self, value: Tensor, air: Air) -> Effect:
        return Effect(added=value)

    def absent(self, left: Leftover) -> Tensor:
        return torch.zeros_like(left.problem.y[..., :1])

    def reported(self, value: Tensor, problem: Problem) -> Tensor:
        value = value * problem.units.y
        return value[..., 0] if value.shape[2] == 1 else problem.in_caller_order(value)


def _drawn_at(size_db: float, air: Air, values: Tensor) -> Tensor:
    return values * (power(air.y).cpu() / power(values) * 10 ** (size_db / 10)).sqrt()


class DCOffset(_Additive):
    """``dc_offset``: a constant on each antenna. Its simulated size is its power over the signal's, in dB."""

    name = "dc_offset"
    key = "dc_offset_db"

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        return _drawn_at(size, air, standard_normal((1, air.y.shape[1], 1), rng, not air.y.is_complex()))

    def _mean(self, left: Leftover, values: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted mean (B, K, 1) of ``values`` as received, and its effective number of slots."""
        weights = used if left.effect.weights is None else used * left.effect.weights.square()
        count = positive(frame_sum(weights))
        return (left.effect.as_received(values) * weights).sum(2, keepdim=True) / count, count

    def start(self, pilots: Leftover) -> Tensor:
        y = pilots.problem.y
        sizes = pilots.problem.sizes
        mean, _ = self._mean(pilots, y, torch.ones_like(pilots.used))
        draws = sizes.slots if sizes.phase_blocks == 1 else min(pilots.air.setting_count * sizes.users, sizes.slots)
        is_plain = power(mean) * draws > _PLAIN_OFFSET * (power(y) - power(mean))
        return mean * (is_plain & (not pilots.problem.direct_path))  # A direct path has a mean of its own.

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        mean, count = self._mean(left, left.residual, left.used)
        spread = smaller_gram(left.residual - left.residual.sum(2, keepdim=True) * (left.used / count)) / count
        by_chance = trace(spread) + _CHANCE * frame_sum(abs2(spread)).sqrt()
        return (value + mean) * (count * frame_sum(abs2(value + mean)) > by_chance)

    def error_share(self, value: Tensor, left: Leftover) -> Tensor | float:
        # An element that never switches, lit by a user whose pilots never change, looks like an offset. The other users
        # tell its direction at the antennas, but the offset's share along that direction stays unknown.
        problem = left.problem
        if problem.surface is not None or left.paths is not None:
            return 0.0
        by_block = split_blocks(left.x * left.used, problem.sizes.phase_blocks)
        sums, energies = (problem.by_subcarrier(part.sum(3)).sum(1) for part in (by_block, abs2(by_block)))
        alike = abs2(problem.phases.mT @ sums) / positive(abs2(problem.phases).mT @ energies * frame_sum(left.used))
        hidden = power(value) / (max(problem.sizes.antennas - 1, 1) * problem.signal_power)
        return (hidden * (alike.amax((1, 2), keepdim=True) > _ALIKE)).clamp_max(1)


def _by_visible_paths(sources: Tensor, left: Leftover) -> Tensor:
    """Return the fit of y (B, K, T) from only those paths of Hr that the interfering ``sources`` (B, K, T) do not hide.

    These paths predict the signal in the interferers' directions. The other paths have only fitted the gap that
    cancelling the interference left there.
    """
    problem = left.problem
    paths = left.paths
    if paths is None or left.hops is None or not problem.bs_shape or problem.band or problem.sizes.known_rows:
        return left.signal
    shapes = problem.bs_shape, problem.ris_shape or ()
    steps = (paths.h_r_frequencies * (2 * torch.pi)).split([len(shape) for shape in shapes], -1)
    rows, ris = (waves(step, shape) for step, shape in zip(steps, shapes, strict=True))
    overlap = abs2(rows.conj() @ sources).sum(-1, keepdim=True) / positive(frame_sum(abs2(sources)) * rows.shape[-1])
    change = (rows * paths.h_r_gains * (overlap < _HIDDEN)).mT @ ris - left.hops[0]
    return replace(left, channel=left.channel + effective_channel(change, problem.phases, left.hops[1])).signal


def _spare_dimensions(problem: Problem) -> int:
    """Return how many dimensions of the pilot slots no cascade reaches; 0 for a band, a `Surface` or many pilots."""
    sizes = problem.sizes
    if problem.band is not None or problem.surface is not None or sizes.pilots > _MOST_PILOTS:
        return 0
    return sizes.pilots - (sizes.elements + problem.direct_path) * sizes.users


def _beyond_any_channel(left: Leftover) -> tuple[Tensor, int]:
    """Return a part (B, K, ...) of y that holds only noise and interference, and its effective number of slots."""
    problem = left.problem
    if (spare := spare_pilots(problem)) >= _FEWEST_SPARE:
        return left.on_pilots.residual, spare
    index = to_device(problem.pilot_slots, problem.y.device)
    phases = widen(slot_phases(problem.phases, problem.y.shape[2])[..., index])
    phases = pad(phases, (0, 0, 0, problem.direct_path), value=1.0)
    sent = (phases[:, :, None] * widen(problem.pilots)[:, None]).flatten(1, 2)
    y = widen(problem.y[..., index])
    # Solving with the triangular factor gives orthonormal rows that span all that any cascade can send.
    basis = torch.linalg.solve_triangular(cholesky(sent @ sent.mH), sent, upper=False)
    return (y - y @ basis.mH @ basis).to(problem.y), _spare_dimensions(problem)


def _sources_in(unexplained: Tensor, spare: int, noise_min: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directions (B, K, K), and each one's power over the noise (B, K, 1); 1 without a source."""
    antennas = unexplained.shape[1]
    powers, directions = eigh(unexplained @ unexplained.mH / spare)
    seen = powers[:, -min(antennas, spare) :, None]
    noise = seen[:, (seen.shape[1] - 1) // 2, None] * min(spare / antennas, 1)
    ratio = powers[..., None] / positive(noise.maximum(noise_min))
    return directions, torch.where(ratio > _ABOVE_EDGE * (1 + (antennas / spare) ** 0.5) ** 2, ratio, 1)


class Interference(_Additive):
    """``interference``: what interferers from a few directions add to y.

    Spare pilots, or more settings than elements, reveal their directions. Without either, an interferer cannot be
    told from a part of the channel. The simulation draws one interferer; its size is its power over the signal's in dB.
    """

    name = "interference"
    key = "interference_db"

    def limit(self, problem: Problem) -> str | None:
        has_spare = spare_pilots(problem) >= _FEWEST_SPARE or _spare_dimensions(problem) >= _FEWEST_DIMENSIONS
        if has_spare and problem.sizes.antennas > 1:
            return None
        return f"several antennas, and {_FEWEST_SPARE} pilots beyond one for each user and setting, or more settings"

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        direction = waves(torch.tensor([[rng.uniform(-np.pi, np.pi)]]), air.y.shape[1:2]).mT
        source = standard_normal((1, 1, air.y.shape[2]), rng, not air.y.is_complex())
        return _drawn_at(size, air, (direction if air.y.is_complex() else direction.real).to(source.dtype) * source)

    def _sources(self, value: Tensor | None, left: Leftover) -> tuple[Tensor, Tensor]:
        """Return `_sources_in` y as it was before ``value`` was removed."""
        problem = left.problem
        if value is not None:
            with_interference = problem.y + replace(left.effect, added=None).removed(value)
            left = replace(left, problem=replace(problem, y=with_interference))
        return _sources_in(*_beyond_any_channel(left), problem.noise_min)

    def _within(self, value: Tensor | None, left: Leftover, values: Tensor) -> Tensor:
        directions, ratio = self._sources(value, left)
        return directions @ ((1 - 1 / ratio) * (directions.mH @ values))

    def start(self, pilots: Leftover) -> Tensor:
        return self._within(None, pilots, pilots.effect.as_received(pilots.problem.y))

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        residual = left.effect.as_received(left.problem.y - _by_visible_paths(value, left))
        return self._within(value, left, value + residual)

    def absent(self, left: Leftover) -> Tensor:
        return torch.zeros_like(left.problem.y)

    def shows(self, left: Leftover) -> Tensor:
        # Cancelling an interferer also removes the signal in its direction, so it pays only if their powers are alike.
        unexplained, spare = _beyond_any_channel(left)
        directions, ratio = _sources_in(unexplained, spare, left.problem.noise_min)
        received = positive(abs2(directions.mH @ left.problem.y).mean(2))
        share = abs2(directions.mH @ unexplained).sum(2) / (spare * received)
        return frame_sum((ratio[..., 0] > _PLAIN_SOURCE) & (share > _WORTH_A_DIRECTION)) > 0

    def freedom(self, value: Tensor, left: Leftover) -> Tensor:
        return frame_sum(self._sources(value, left)[1] > 1) * (value.shape[1] + value.shape[2])

    def noise_growth(self, value: Tensor, left: Leftover) -> Tensor:
        return self._sources(value, left)[1]

    def error_share(self, value: Tensor, left: Leftover) -> Tensor | float:
        if left.paths is None or left.problem.bs_shape is None:
            return 0.0
        # An interferer is as strong where no channel reaches as elsewhere. Any more that was removed is a hidden path.
        removed = replace(left.effect, added=None).removed(value)
        unexplained, spare = _beyond_any_channel(replace(left, problem=replace(left.problem, y=removed)))
        interferer = frame_sum(abs2(unexplained)) / (spare * value.shape[1])
        hidden = power(removed) - interferer * (1 + 3 / spare**0.5)
        return hidden.clamp_min(0) / positive(power(left.signal))


class Bursts(Impairment):
    """``bursts``: each slot's noise power over the usual one, (B, 1, T). Simulated in a share of the slots."""

    name = "bursts"
    key = "bursts"
    needs_schedule = False

    def limit(self, problem: Problem) -> None:
        return None

    def effect(self, value: Tensor, air: Air) -> Effect:
        return Effect(weights=value.rsqrt())

    def draw(self, size: tuple[float, float], air: Air, rng: np.random.Generator) -> Tensor:
        share, snr_db = size
        struck = np.tile(rng.random(air.slots) < share, air.y.shape[2] // air.slots)
        return torch.from_numpy(1 + struck * 10 ** ((snr_db + _BURST_DB) / 10)).view(1, 1, -1)

    def _excess(self, values: Tensor, used: Tensor, least: float, boldly: bool = False) -> Tensor:
        """Return each slot's power over the median of the slots ``used``.

        A ratio below ``least`` becomes 1. Unless ``boldly``, so does one that noise alone could give.
        """
        antennas = values.shape[1]
        levels = abs2(values).mean(1, keepdim=True)
        counted = torch.where((used > 0) & (levels > 0), levels, torch.nan)
        usual = counted.nanquantile(0.5, 2, keepdim=True).nan_to_num(0)
        ratio = levels / positive(usual)
        least = least if boldly else max(least, 1 + 5 / antennas**0.5 + 16 / antennas)
        return torch.where((ratio > least) & (usual > 0), ratio, 1)

    def start(self, pilots: Leftover) -> Tensor:
        # A burst that keeps some weight would be fitted, while a slot that is wrongly suspected is let in again by the
        # first refit. So each suspect starts at the square of its excess.
        y = pilots.problem.y
        if y.shape[1] >= 16 <= y.shape[2] and pilots.problem.sizes.phase_blocks > 1:
            # The signal fills few beams and a burst fills all, so look in the weaker half of y's eigenvectors.
            unit = y * positive(abs2(y).sum(1, keepdim=True)).rsqrt()
            weak = eigh(unit @ unit.mH)[1][..., : min(y.shape[1], y.shape[2]) // 2]
            return self._excess(weak.mH @ y, torch.ones_like(pilots.used), _PLAIN_BURST) ** 2
        every = torch.ones_like(pilots.used)
        excess = self._excess(y, every, _SUSPECT, boldly=True)
        # A channel of low rank has loud slots too. Once whitened by the other slots, only a burst is still loud.
        usual = y * (excess == 1)
        whitened = whitener(*eigh(add_diagonal(usual @ usual.mH, 1e-4 * frame_sum(abs2(usual))[:, 0]))).mH @ y
        is_suspect = self._excess(whitened, every, _SUSPECT, boldly=True) > 1
        if spare_pilots(pilots.problem) >= pilots.air.setting_count > 1:
            # A setting with a high gain is loud too. But its spare pilots fit its own channel, and a burst does not.
            misfits = self._excess(pilots.residual, pilots.used, _BURST, boldly=True) > 1
            is_suspect = is_suspect & (misfits | (pilots.used == 0))
        return excess.where(is_suspect, 1) ** 2

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        unweighted = left.residual * value.sqrt()
        spread = self._excess(self._whitened(unweighted, left), left.used, _BURST)
        return torch.where(left.used > 0, spread, value)

    def _whitened(self, values: Tensor, left: Leftover) -> Tensor:
        """Project each block's channel out of ``values``, since a poor fit leaves most of its error along it."""
        _, blocks, antennas, users = left.channel.shape
        if antennas < 2 * users:
            return values
        by_block = split_blocks(values, blocks)
        gram = left.channel.mH @ left.channel
        along = inverse(add_diagonal(gram, 1e-4 * trace(gram)[..., 0] / users)) @ (left.channel.mH @ by_block)
        return join_blocks(by_block - left.channel @ along.nan_to_num(0))

    def shows(self, left: Leftover) -> Tensor:
        # A fit may absorb most of a burst, which then shows only as more power than the phases and symbols explain.
        problem = left.problem
        gains = slot_phases(abs2(problem.phases).mean(2, keepdim=True), left.air.slots).tile(problem.subcarrier_count)
        expected = gains * (abs2(left.x) + (left.x == 0) * problem.spread_pilots()[1]).mean(1, keepdim=True)
        is_loud = self._excess(problem.y * positive(expected).rsqrt() * (expected > 0), left.used, _PLAIN_BURST) > 1
        is_struck = (self.refit(self.absent(left), left) > 1) | (is_loud & (not problem.direct_path))
        # Where a fit is nearly exact, the median residual is far below the noise.
        return frame_sum(is_struck & (abs2(left.residual).mean(1, keepdim=True) > _BURST * left.noise_var)) > 0

    def absent(self, left: Leftover) -> Tensor:
        return torch.ones_like(left.problem.y.real[:, :1])

    def freedom(self, value: Tensor, left: Leftover) -> Tensor:
        return frame_sum(value > 1)

    def reported(self, value: Tensor, problem: Problem) -> Tensor:
        return problem.in_caller_order(value)[:, 0]


class LostSamples(_Additive):
    """Samples that ``valid`` leaves out while others of their slot are kept. They are imputed from the fit."""

    name = "valid"

    def start(self, pilots: Leftover) -> Tensor:
        return torch.zeros_like(pilots.problem.y)

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        assert left.problem.valid is not None
        return (value + left.effect.as_received(left.residual)) * ~left.problem.valid

    def freedom(self, value: Tensor, left: Leftover) -> float:
        return 0.0
