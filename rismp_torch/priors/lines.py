"""The prior for beam-domain vectors that are made of paths at any angles. docs/algorithms.md derives it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import fft, ifft, irfft, rfft

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import abs2, damp, positive
from rismp_torch.priors.base import Belief, Message
from rismp_torch.priors.vectors import VectorPrior

# Shifted copies of the DFT grid. With 3, two neighbouring points fit any path to −28 dB; with 2, estimates lose 1 dB.
_GRIDS = 3
_DAMPING = 1 / _GRIDS  # Each grid fits the whole residual, so undamped they would together overshoot threefold.
_COLD_ROUNDS = 12  # EP rounds in the first call. Later calls take one each, and the receiver's iterations do the rest.
_FIRST_DENSITY = 0.1
_FIRST_DIFFUSE = 0.05
# A grid whose density is below this share of the highest only fits errors, and is dropped.
# That gains 2.5 dB for a channel on the grid.
_SPARE = 0.5
# A beam's excess power counts as diffuse only beyond this many standard deviations. That gains 2 dB with 60 elements.
_CHANCE = 1.5
_MAX_POWER = 2.0  # Caps the paths' total power. Hops have about unit power, so more is a receiver's own error fed back.
_LEAST = 1e-5


class _Gains(NamedTuple):
    """The estimates of the paths' gains after one round of EP, each (B, grids, N, beams).

    Attributes:
        observed: the gain's extrinsic estimate, from the message and all other gains.
        error: the variance of that estimate.
        shrink: the posterior mean divided by ``observed``.
        kept: the posterior variance divided by ``error``.
    """

    observed: Tensor
    error: Tensor
    shrink: Tensor
    kept: Tensor

    def cavity(self, var: Tensor) -> Tensor:
        """Return the mean that a Gaussian of variance ``var`` must have to give the same posterior mean."""
        return self.observed * torch.addcmul(self.shrink, self.shrink - 1, var / self.error)


def _by_beam(values: Tensor) -> Tensor:
    """Average (B, grids, N, beams) over the elements, and over neighbouring beams."""
    profile = values.mean(2, keepdim=True)
    return (2 * profile + profile.roll(1, -1) + profile.roll(-1, -1)) / 4


class Lines(VectorPrior):
    """Each vector is a few plane waves at any angles, plus a diffuse part where they are too close to resolve.

    The waves are sparse gains on a grid three times as fine as the beams, found by EP from a warm start. Their density
    and power, and each beam's diffuse power, are learned from all elements of a frame. The beams must be those of
    `to_beam_domain`: with the DFT's other sign, one antenna is misplaced.
    """

    gains: Tensor
    var: Tensor
    density: Tensor
    path_power: Tensor
    diffuse: Tensor

    def start(self, like: Tensor) -> None:
        if not like.is_complex():
            raise InputError("prior=lines is for complex channels; use prior=mixture")
        frames, elements, beams = like.shape
        real = like.real.detach()
        self.register_buffer("gains", like.new_zeros(()).expand(frames, _GRIDS, elements, beams))
        self.register_buffer("var", real.new_full((frames, _GRIDS, elements, 1), 1 / _GRIDS))
        self.register_buffer("density", real.new_full((frames, _GRIDS, 1, 1), _FIRST_DENSITY))
        self.register_buffer("path_power", real.new_full((frames, 1, 1, 1), 1 / (_GRIDS * _FIRST_DENSITY)))
        self.register_buffer("diffuse", real.new_full((frames, 1, beams), _FIRST_DIFFUSE))
        turns = torch.outer(*(torch.arange(size).to(real) / size for size in (_GRIDS, beams)))[:, None]
        self._shifts = torch.polar(torch.ones_like(turns), -2 * torch.pi * turns)
        self._leakage = rfft(abs2(ifft(self._shifts)))
        self._is_cold = True

    def _beams(self, gains: Tensor) -> Tensor:
        """Return the vectors (B, N, beams) that ``gains`` (B, grids, N, beams) add up to."""
        return ifft((fft(gains) * self._shifts).sum(1))

    def _observe(self, seen: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The linear step: return each gain's observation, its variance, and that of its residual.

        Each grid is unitary and has one variance a vector, so the step is exact whatever the noise in each beam.
        """
        weight = (self.var.sum(1) + self.diffuse + noise).reciprocal()
        residual = seen - self._beams(self.gains)
        total = irfft(rfft(weight)[:, None] * self._leakage.conj(), seen.shape[-1]).clamp_min(_LEAST).reciprocal()
        observed = torch.addcmul(self.gains, ifft(fft(weight * residual)[:, None] * self._shifts.conj()), total)
        # Raise the variance if the residual exceeds it, or the sparse prior would fit the extra noise with paths.
        misfit = (weight * abs2(residual)).mean(-1, keepdim=True).clamp_min(1)[:, None]
        return observed, (misfit * total - self.var).maximum(_LEAST * total), total

    def _round(self, seen: Tensor, noise: Tensor) -> _Gains:
        """Take one round of EP on the gains, and one of EM on their density and power."""
        observed, error, total = self._observe(seen, noise)
        wiener = self.path_power / (self.path_power + error)
        evidence = abs2(observed) * wiener / error
        active = torch.sigmoid((error / (self.path_power + error)).log() + self.density.logit() + evidence)
        active = active * (self.density > 2 * _LEAST)
        shrink = active * wiener
        found = _Gains(observed, error, shrink, torch.addcmul(shrink, shrink - shrink * active, evidence))
        var = (found.kept * error).mean(-1, keepdim=True) / (error / total).mean(-1, keepdim=True)
        var = var.clamp_min(_LEAST**2)
        self.gains = damp(self.gains, found.cavity(var), _DAMPING)
        self.var = damp(self.var, var, _DAMPING)

        density = active.mean((2, 3), keepdim=True)
        power = (shrink * error * (1 + evidence)).mean((1, 2, 3), keepdim=True)
        power = power / positive(density.mean(1, keepdim=True))
        is_kept = density >= _SPARE * density.amax(1, keepdim=True)
        self.density = torch.where(is_kept, density.clamp(4 * _LEAST, 1 - _LEAST), _LEAST)
        self.path_power = power.clamp_min(_LEAST).minimum(_MAX_POWER / self.density.sum(1, keepdim=True))
        return found

    def _paths(self, found: _Gains) -> Belief:
        """Return each entry's estimate from the paths alone, with a variance for each beam.

        One variance a vector is not enough: where paths crowd, their fit follows the message more closely.
        """
        profile = _by_beam(found.kept * found.error) / _by_beam(1 - found.kept).clamp_min(0.1)
        share = self.var / self.var.mean(2, keepdim=True)
        var = (share * irfft(rfft(profile) * self._leakage, profile.shape[-1])).sum(1)
        return Belief(self._beams(found.cavity(share * profile)), var.clamp_min(_LEAST**2))

    def denoise(self, message: Message) -> Belief:
        noise = message.precision.clamp_min(10 * _LEAST).reciprocal().contiguous()
        seen = noise * message.weighted_mean
        for _ in range(_COLD_ROUNDS if self._is_cold else 1):
            found = self._round(seen, noise)
        self._is_cold = False
        paths = self._paths(found)
        weight = (paths.var + self.diffuse + noise).reciprocal()
        residual = seen - paths.mean
        excess = (weight.square() * abs2(residual)).mean(1, keepdim=True) / weight.mean(1, keepdim=True)
        excess = excess / (1 + _CHANCE / seen.shape[1] ** 0.5)
        self.diffuse = (self.diffuse * positive(excess).sqrt()).clamp(_LEAST, seen.shape[-1])
        gain = (paths.var + self.diffuse) / (paths.var + self.diffuse + noise)
        return Belief(torch.addcmul(paths.mean, gain, residual), gain * noise)
