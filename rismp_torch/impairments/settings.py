"""Impairments that change from one setting of the RIS to the next: a common phase, gain or delay."""

import math

import numpy as np
import torch
from torch import Tensor

from rismp_torch.impairments.alignment import Alignment, Turns
from rismp_torch.impairments.base import EVIDENCE, Air, Effect, Impairment, Leftover
from rismp_torch.impairments.rank_one import log_gains_from_rank
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, to_device
from rismp_torch.numerics.waves import turn
from rismp_torch.problem.problem import Problem

_NEPERS = math.log(10) / 20  # In one dB.
_MAX_STEP = 0.5  # The largest step, in radians or nepers. The linearisation does not hold further out.
_GATHERED, _BEYOND_CHANCE = 0.5, 6.0  # For |mean of exp(jθ)|², and for P times that, which is about 1 at random.


def smooth(seen: Tensor, var: Tensor) -> Tensor:
    """Return the posterior mean of values ``seen`` (B, 1, P) with error variance ``var`` (B, 1, 1), centred on 0.

    The prior is a random walk, independent values, or all zeros: the kind and the variance with the most evidence.
    The DCT diagonalises all three priors.
    """
    count = seen.shape[2]
    mirrored = torch.fft.rfft(torch.cat([seen, seen.flip(2)], 2))
    energy = abs2(mirrored[..., 1:count]) / (4 * count * var)
    frequency = torch.arange(1, count, device=seen.device, dtype=seen.dtype) * (math.pi / count)
    sizes = 3.0 ** torch.arange(-6, 16, device=seen.device, dtype=seen.dtype)[:, None]
    snr = torch.cat([sizes / (2 - 2 * frequency.cos()), sizes.expand(-1, count - 1)])
    evidence, best = ((energy * snr / (1 + snr) - snr.log1p()).sum(2, keepdim=True) / 2).max(1, keepdim=True)
    kept = (snr / (1 + snr))[best[..., 0]] * (evidence > EVIDENCE / 2)
    return torch.fft.irfft(mirrored * torch.nn.functional.pad(kept, (1, 1)))[..., :count]


class _PerSetting(Impairment):
    """A real value (B, 1, settings), of mean 0. It multiplies y by the exponential of itself times a `direction`."""

    def direction(self, air: Air) -> Tensor | complex:
        """Return the derivative of the gain's logarithm: a number, or one for each slot."""
        raise NotImplementedError

    def effect(self, value: Tensor, air: Air) -> Effect:
        return Effect(gain=(value[..., air.setting_of_slot] * self.direction(air)).exp())

    def absent(self, left: Leftover) -> Tensor:
        return left.noise_var.new_zeros(len(left.x), 1, left.air.setting_count)

    def turns(self, alignment: Alignment) -> Turns:
        """Return the values that the pilots alone show."""
        raise NotImplementedError

    def start(self, pilots: Leftover) -> Tensor:
        alignment = Alignment.of(pilots.problem)
        values = self.absent(pilots) if alignment is None else self.turns(alignment).values.to(pilots.noise_var)
        direction = self.direction(pilots.air)
        is_found = frame_sum(values != 0) > 0
        # The cascade's rank shows one gain for each setting, and nothing that changes from slot to slot.
        if isinstance(direction, Tensor) or is_found.all() or not (from_rank := log_gains_from_rank(pilots.problem)):
            return values
        log_gains, var = from_rank
        return values.where(is_found, smooth((log_gains / direction).real.to(values), var))

    def _match(self, left: Leftover) -> tuple[Tensor, Tensor]:
        """Return each setting's correlation of the residual with the derivative, and the derivative's energy."""
        derivative = left.signal * self.direction(left.air)
        match = torch.linalg.vecdot(derivative, left.residual, dim=1)[:, None]
        energy = abs2(derivative).sum(1, keepdim=True)
        return left.air.by_setting(match), left.air.by_setting(energy)

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        match, energy = self._match(left)
        usual = positive(frame_mean(energy))
        signal_energy = left.air.by_setting(abs2(left.signal).sum(1, keepdim=True)).mean(2, keepdim=True)
        reach = _MAX_STEP * (signal_energy / usual).sqrt()
        step = (match.real / energy.maximum(usual)).clamp(-reach, reach)
        return smooth(value + step, left.level / (2 * usual))

    def error_share(self, value: Tensor, left: Leftover) -> Tensor | float:
        # With several users and antennas, or with paths, the hops' structure fixes the values far better.
        is_free = min(left.problem.sizes.users, left.problem.sizes.antennas) == 1 and left.paths is None
        has_spare_settings = left.problem.schedule.shape[1] > left.problem.schedule.shape[2]
        if not (is_free and has_spare_settings) or (alignment := Alignment.of(left.problem)) is None:
            return 0.0
        return alignment.error_share().to(value) * (frame_sum(value != 0) > 0)

    def reported(self, value: Tensor, problem: Problem) -> Tensor:
        settings = Air.of(problem).settings
        by_block = value[:, 0] if settings is None else value[:, 0, list(settings)]
        return by_block.repeat_interleave(problem.rows_in_block, 1)


class PhaseNoise(_PerSetting):
    """``phase_noise``: a common phase for each setting, in radians. Simulated as a random walk, steps in degrees."""

    name = "phase_noise"
    key = "phase_noise_deg"

    def direction(self, air: Air) -> complex:
        return 1j

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        return _centred(np.cumsum(rng.normal(0, math.radians(size), air.setting_count)))

    def turns(self, alignment: Alignment) -> Turns:
        return alignment.phases()


def is_adrift(phases: Tensor) -> Tensor:
    """Tell (B,) whether the settings' ``phases`` (B, P), and their steps, fill the circle. They then have no mean."""
    phases = phases.flatten(1)
    has_changed = phases.diff() != 0  # A setting that is held for several rows of ``phases`` repeats its value.
    count = has_changed.sum(1)
    means = ((turn(angles) * has_changed).sum(1) / count.clamp_min(1) for angles in (phases[:, 1:], phases.diff()))
    gathered = torch.maximum(*map(abs2, means))
    return (count > 1) & (gathered < _GATHERED) & (gathered * count < _BEYOND_CHANCE)


class Gain(_PerSetting):
    """``gain``: a common amplitude for each setting, as a factor. Simulated as independent, with a deviation in dB."""

    name = "gain"
    key = "gain_db"

    def limit(self, problem: Problem) -> None:
        return None

    def direction(self, air: Air) -> float:
        return 1.0

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        return _centred(rng.normal(0, size * _NEPERS, air.setting_count))

    def turns(self, alignment: Alignment) -> Turns:
        return alignment.gains()

    def reported(self, value: Tensor, problem: Problem) -> Tensor:
        return super().reported(value, problem).exp()


class Timing(_PerSetting):
    """``timing``: a delay for each setting, in OFDM symbols. Simulated as independent, with that deviation."""

    name = "timing"
    key = "timing"

    def limit(self, problem: Problem) -> str | None:
        return None if problem.subcarrier_count > 1 else "several subcarriers"

    def direction(self, air: Air) -> Tensor:
        subcarriers = to_device(air.band.subcarriers if air.band else (0,), air.y.device, air.y.real.dtype)
        return -2j * math.pi * subcarriers.repeat_interleave(air.slots)

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        return _centred(rng.normal(0, size, air.setting_count))

    def turns(self, alignment: Alignment) -> Turns:
        return alignment.delays()

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        """A linearised step cannot reach a delay beyond 1 / bandwidth, so also search a grid of delays by FFT."""
        air = left.air
        subcarriers = air.band.subcarriers if air.band else (0,)
        places = [subcarrier - min(subcarriers) for subcarrier in subcarriers]
        size = 4 * (max(subcarriers) - min(subcarriers) + 1)
        by_slot = torch.linalg.vecdot(left.signal, left.signal + left.residual, dim=1).unflatten(1, (len(places), -1))
        match = by_slot.new_zeros(*by_slot.shape[:2], air.setting_count)
        match = match.index_add(2, air.setting_of_slot[: air.slots], by_slot)
        spectrum = match.new_zeros(len(match), size, air.setting_count)
        spectrum = spectrum.index_add(1, to_device(places, match.device), match)
        delays = torch.fft.fftfreq(size, device=value.device, dtype=value.dtype)
        turns = torch.exp(2j * math.pi * min(subcarriers) * delays)[:, None]
        scores = (torch.fft.ifft(spectrum, dim=1, norm="forward") * turns).real
        best, place = scores.max(1, keepdim=True)
        near = scores[:, :2].amax(1, keepdim=True).maximum(scores[:, -1:])
        is_far = 2 * (best - near) > (math.log(size) + 2) * left.level
        moved = super().refit(value, left).where(~is_far, value + delays[place])
        return moved - moved.mean(2, keepdim=True)


def _centred(values: np.ndarray) -> Tensor:
    """Return ``values`` without their mean, as (1, 1, settings). The mean cannot be told from the channel."""
    return torch.from_numpy(values - values.mean()).view(1, 1, -1)
