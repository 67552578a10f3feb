"""Gray-mapped constellations at unit power."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import abs2
from rismp_torch.priors.base import Belief, Message, Prior
from rismp_torch.priors.gaussian import Gaussian
from rismp_torch.priors.names import AXES_AND_BITS, PSK_BITS, signal_name


class Constellation(Prior):
    """Equally likely ``bpsk``, ``qpsk``, or square QAM symbols from ``16qam`` to ``1024qam``.

    Each axis is a PAM whose levels, from the highest down, carry the binary-reflected Gray code. A symbol's
    bits are those of the real axis and then those of the imaginary axis, most significant first.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        if (name := signal_name(name)) not in AXES_AND_BITS:
            raise InputError(f"{name} is not a square constellation; use PointSet, or the name alone as the signal")
        self.name = name
        self.axes, self.axis_bits = AXES_AND_BITS[name]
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
        labels = self._labels(log_likelihood)
        ones = labels.view(-1, *[1] * (log_likelihood.ndim - 1), labels.shape[-1])
        by_level = log_likelihood[..., None]
        if_zero = torch.where(ones, -torch.inf, by_level).logsumexp(0)
        if_one = torch.where(ones, by_level, -torch.inf).logsumexp(0)
        return (if_zero - if_one).movedim(0, -2).flatten(-2)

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


class PointSet(Constellation):
    """Equally likely ``points`` of your own, at any scale.

    ``labels`` gives each point's bits: as rows of 0 and 1, or as whole numbers with the most significant bit first.
    By default, a point's label is its index.
    """

    def __init__(self, points: ArrayLike | Tensor, labels: ArrayLike | Tensor | None = None) -> None:
        Prior.__init__(self)
        values = _plain_array("points", points).squeeze().astype(complex)
        if values.ndim != 1 or not 2 <= len(np.unique(values)) == len(values) <= 4096:
            raise InputError(f"signal's points must be 2 to 4096 different numbers, but have shape {values.shape}")
        given = np.arange(len(values)) if labels is None else _plain_array("labels", labels).squeeze()
        if np.iscomplexobj(given) or given.ndim not in (1, 2) or (given % 1).any() or given.min() < 0:
            raise InputError("signal's labels must be whole numbers from 0, or rows of bits")
        bits = given.astype(int)
        if bits.ndim == 1:
            bits = bits[:, None] >> np.arange(max(int(bits.max()).bit_length(), 1))[::-1] & 1
        if (
            not len(bits) == len(np.unique(bits, axis=0)) == len(values)
            or bits.max() > 1
            or (bits == bits[0]).all(0).any()
        ):
            raise InputError(f"signal's labels must give each of the {len(values)} points other bits, and use each bit")
        self.scale = float(np.mean(abs(values) ** 2) ** 0.5)
        self.name = "points"
        self.axes = 1 + bool(values.imag.any())
        self.axis_bits = 0
        self.bits_per_symbol = bits.shape[1]
        self.values = values / self.scale
        self.labels = bits == 1

    def points(self, like: Tensor) -> Tensor:
        values = self.values if like.is_complex() else self.values.real
        return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device, non_blocking=True)

    def _labels(self, like: Tensor) -> Tensor:
        return torch.tensor(self.labels, device="cpu").to(like.device, non_blocking=True)

    def _log_likelihood(self, message: Message) -> tuple[Tensor, Tensor]:
        points = self.points(message.weighted_mean).view(-1, *[1] * message.weighted_mean.ndim)
        fit = 2 * (message.weighted_mean * points.conj()).real - message.precision * abs2(points)
        return message.log_scale * fit[:, None], points

    def forward(self, message: Message) -> Belief:
        log_likelihood, points = self._log_likelihood(message)
        probability = torch.softmax(log_likelihood[:, 0], dim=0)
        mean = (probability * points).sum(0)
        return Belief(mean, (probability * abs2(points - mean)).sum(0))

    def bits(self, symbols: Tensor) -> Tensor:
        return self._labels(symbols)[abs2(symbols[..., None] - self.points(symbols)).argmin(-1)]


def _plain_array(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values.detach().cpu().resolve_conj() if isinstance(values, Tensor) else values)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise InputError(f"signal's {name} must be finite numbers")
    return array * 1


def signal_prior(signal: Any) -> Prior:
    """Return the unit-power prior of the symbols: by name, from their points, or ``signal`` itself."""
    if isinstance(signal, Prior):
        return signal
    if not isinstance(signal, str) and np.ndim(signal):
        return PointSet(signal)
    if (name := signal_name(str(signal))) not in PSK_BITS:
        return Gaussian() if name == "gaussian" else Constellation(name)
    index = np.arange(2 ** PSK_BITS[name])
    psk = PointSet(np.exp(2j * np.pi * index / len(index)), index ^ (index >> 1))
    psk.name = name
    return psk


def nr_llr(llr: Tensor) -> Tensor:
    """Return an `Estimate`'s ``llr`` (..., bits) in 5G NR's bit order, with Sionna's sign: positive for bit 1.

    It is for BPSK and the square constellations, whose points are NR's.
    """
    if not isinstance(llr, Tensor) or llr.ndim == 0 or llr.shape[-1] not in (1, 2, 4, 6, 8, 10):
        raise InputError("nr_llr takes the llr of an estimate with signal=bpsk, qpsk or a square QAM")
    axes = min(llr.shape[-1], 2)
    # NR interleaves the two axes. Both codes begin with the sign, but NR's other bits are the complements of ours.
    interleaved = llr.unflatten(-1, (axes, -1)).mT.flatten(-2)
    return torch.cat([-interleaved[..., :axes], interleaved[..., axes:]], -1)
