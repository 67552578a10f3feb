"""Gray-mapped constellations at unit power."""

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.priors.base import Belief, Message, Prior
from rismp_torch.priors.gaussian import Gaussian

_AXES_AND_BITS = {"bpsk": (1, 1), "qpsk": (2, 1), "16qam": (2, 2), "64qam": (2, 3)}
SIGNALS = ("gaussian", *_AXES_AND_BITS)


class Constellation(Prior):
    """Equally likely ``bpsk``, ``qpsk``, ``16qam`` or ``64qam`` symbols.

    Each axis is a PAM whose levels, from the highest down, carry the binary-reflected Gray code. A symbol's
    bits are those of the real axis and then those of the imaginary axis, most significant first.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        if name not in _AXES_AND_BITS:
            raise InputError(f"signal must be one of {', '.join(SIGNALS)}, not {name!r}")
        self.name = name
        self.axes, self.axis_bits = _AXES_AND_BITS[name]
        self.bits_per_symbol = self.axes * self.axis_bits

    def _levels(self, like: Tensor) -> Tensor:
        count = 2**self.axis_bits
        step = (3 / (self.axes * (count**2 - 1))) ** 0.5
        return step * torch.arange(count - 1, -count, -2, dtype=like.real.dtype, device=like.device)

    def _labels(self, like: Tensor) -> Tensor:
        """Return the bits of each level, (levels, bits per axis)."""
        index = torch.arange(2**self.axis_bits, device=like.device)
        shifts = torch.arange(self.axis_bits - 1, -1, -1, device=like.device)
        return ((index ^ (index >> 1))[:, None] >> shifts) & 1 == 1

    def _split(self, z: Tensor) -> Tensor:
        return torch.stack([z.real, z.imag]) if self.axes == 2 else z.real[None]

    def _log_likelihood(self, message: Message) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood (levels, axes, ...) of each level, and the levels shaped to match."""
        observed = self._split(message.weighted_mean)
        levels = self._levels(observed).view(-1, *[1] * observed.ndim)
        return (message.log_scale * levels) * (2 * observed - message.precision * levels), levels

    def points(self, like: Tensor) -> Tensor:
        """Return all symbols, with the dtype and device of ``like``."""
        levels = self._levels(like)
        return levels.to(like.dtype) if self.axes == 1 else (levels[:, None] + 1j * levels).flatten()

    def forward(self, message: Message) -> Belief:
        log_likelihood, levels = self._log_likelihood(message)
        probability = torch.softmax(log_likelihood, dim=0)
        mean = (probability * levels).sum(0)
        var = (probability * (levels - mean).square()).sum((0, 1))
        symbol = torch.complex(mean[0], mean[1]) if self.axes == 2 else mean[0].to(message.weighted_mean.dtype)
        return Belief(symbol, var)

    def llr(self, message: Message) -> Tensor:
        """Return log P(bit = 0) / P(bit = 1), shaped (..., bits per symbol)."""
        log_likelihood, _ = self._log_likelihood(message)
        ones = self._labels(log_likelihood).view(-1, *[1] * (log_likelihood.ndim - 1), self.axis_bits)
        each = log_likelihood[..., None]
        ratio = torch.where(ones, -torch.inf, each).logsumexp(0) - torch.where(ones, each, -torch.inf).logsumexp(0)
        return ratio.movedim(0, -2).flatten(-2)

    def bits(self, symbols: Tensor) -> Tensor:
        """Return the bits (..., bits per symbol) of the points nearest to ``symbols``."""
        nearest = (self._split(symbols)[..., None] - self._levels(symbols)).abs().argmin(-1)
        return self._labels(symbols)[nearest].movedim(0, -2).flatten(-2)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator, real: bool = False) -> Tensor:
        if real and self.axes == 2:
            raise InputError(
                f"signal={self.name} is complex; a real-valued system (system.real=true) takes gaussian or bpsk"
            )
        points = self.points(torch.empty(0, dtype=torch.float64 if real else torch.complex128))
        return points[torch.from_numpy(rng.integers(len(points), size=shape))]


def signal_prior(name: str) -> Prior:
    """Return the unit-power prior of the symbols called ``name``."""
    return Gaussian() if name == "gaussian" else Constellation(name)
