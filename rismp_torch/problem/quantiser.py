"""Few-bit converters: a uniform quantiser on I and on Q, whose outermost cells are open."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import frame_mean, positive, row_power, widen
from rismp_torch.priors import Belief, Message

_OPEN = 1e6  # The outermost cells end this many steps from zero, which stands for infinity.
_POWER_STEPS = 20
_FAR = 30.0  # Standard deviations, beyond which a cell's probability is not resolved.


def _parts(values: Tensor) -> Tensor:
    """Return I and Q on a first axis."""
    return torch.stack([values.real, values.imag]) if values.is_complex() else values[None]


def _joined(parts: Tensor) -> Tensor:
    return torch.complex(parts[0], parts[1]) if len(parts) == 2 else parts[0]


def quantise(y: Tensor, bits: int, step: Tensor) -> Tensor:
    """Return ``y`` (B, K, T) at the levels ±½, ±1½ and so on, times ``step`` (B, 1, 1)."""
    return _joined(((_parts(y) / step).floor().clamp(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) + 0.5) * step)


@functools.cache
def best_step(bits: int) -> float:
    """Return the step that distorts a real Gaussian of unit variance least."""
    factors = torch.linspace(0.5, 1.5, 201, dtype=torch.float64, device="cpu")[:, None]
    steps = factors * (1.9 + 0.7 * bits) / 2 ** (bits - 0.5)
    values = torch.special.ndtri((torch.arange(8192, dtype=torch.float64, device="cpu") + 0.5) / 8192)
    return steps[(quantise(values[None], bits, steps) - values).square().mean(1).argmin()].item()


def _within(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of a standard normal between two limits."""
    # Mirrored into the lower tail, where the logarithm of the probability is accurate.
    sign = torch.where(lower + upper > 0, -1.0, 1.0)
    low, high = (sign * lower).minimum(sign * upper), (sign * lower).maximum(sign * upper)
    shift = (high + _FAR).clamp_max(0)
    low, high = low - shift, high.clamp_min(-_FAR)
    top = torch.special.log_ndtr(high)
    mass = top + torch.log(positive(-torch.expm1(torch.special.log_ndtr(low) - top)))
    at_low, at_high = ((-limit.square() / 2 - mass).exp() / math.sqrt(math.tau) for limit in (low, high))
    mean = at_low - at_high
    return sign * (mean + shift), (1 + low * at_low - high * at_high - mean.square()).clamp(1e-6, 1)


@dataclass(frozen=True)
class Cells:
    """The ``lower`` and ``upper`` limits (B, K, T) of each sample's I and Q, and the mean ``distortion`` (B, 1, 1)."""

    lower: Tensor
    upper: Tensor
    distortion: Tensor

    def posterior(self, prior: Belief) -> Belief:
        """Return the belief about the converter's input in the first rows, given a ``prior`` about it."""
        rows = prior.mean.shape[1]
        mean = _parts(prior.mean)
        deviation = positive(prior.var / len(mean)).sqrt()
        shift, var = _within(*((_parts(limit[:, :rows]) - mean) / deviation for limit in (self.lower, self.upper)))
        return Belief(_joined(mean + deviation * shift), prior.var * var.mean(0))

    def message(self, cavity: Belief, noise_var: Tensor) -> Message:
        """Return the exact likelihood of the signal under a ``cavity``, as EP's Gaussian message."""
        total = cavity.var + noise_var
        found = self.posterior(Belief(cavity.mean, total))
        s, v_s = (found.mean - cavity.mean) / total, (1 - found.var / total) / total
        stretch = (1 - cavity.var * v_s).reciprocal()
        return Message(v_s * stretch, (s + v_s * cavity.mean) * stretch)


def read_converter(y: Tensor, adc: Any, valid: Tensor | None) -> tuple[Tensor, Cells]:
    """Return Bussgang's linear equivalent of ``y`` (B, K, T), in which distortion is white noise, and y's cells.

    The levels may be whole or half multiples of the step.
    """
    try:
        bits, step = adc
        step = torch.as_tensor(step, dtype=torch.float64, device=y.device).reshape(-1, 1, 1)
        usable = bits == int(bits) and 1 <= bits <= 32 and (step > 0).all() and len(step) in (1, len(y))
    except (TypeError, ValueError, RuntimeError):
        usable = False
    if not usable:
        raise InputError(
            f"adc must be (bits, step), with 1 to 32 bits and a step above 0, or one for each frame, not {adc!r}"
        )
    levels = _parts(widen(y)) / step
    half = 2 ** (int(bits) - 1)
    kept = levels if valid is None else levels[valid.expand_as(levels)]
    offset = float((kept % 1 - 0.5).abs().median() < 0.25) / 2
    if ((kept - offset) - (kept - offset).round()).abs().max() > 0.05 or kept.abs().max() > half + 0.05:
        raise InputError(
            f"y does not lie on the {2 * half} levels of adc=({bits}, {step.flatten()[0]:g}); pass it unscaled, or "
            f"give the step in y's own units"
        )
    lower = torch.where(levels < 0.75 - half, -_OPEN, levels - 0.5)
    upper = torch.where(levels > half - 1.25, _OPEN, levels + 0.5)
    cells = Cells(_joined(lower * step), _joined(upper * step), step)
    signal = row_power(widen(y))
    for _ in range(_POWER_STEPS):  # EM for each antenna's power, which clipping hides.
        found = cells.posterior(Belief(torch.zeros_like(cells.lower), signal))
        explained = row_power(found.mean)
        signal = row_power(found.mean) + found.var.mean(2, keepdim=True)
    gain = explained / positive(signal)
    distortion = frame_mean(signal * (1 / positive(gain) - 1))
    return (found.mean / positive(gain)).to(y.dtype), Cells(cells.lower, cells.upper, distortion)
