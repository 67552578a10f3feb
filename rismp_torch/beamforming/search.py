"""The search for continuous phases, by L-BFGS from 16 starting points at once.

Arrays are (B, F, S, ...) for S starting points, with F = 1 for the phases.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.beamforming.link import Link, lmmse_errors, uplink_rates
from rismp_torch.beamforming.powers import improve_powers, starting_powers, with_powers
from rismp_torch.numerics.batches import map_frames, where_frames
from rismp_torch.numerics.linalg import diagonal
from rismp_torch.numerics.tensors import abs2, positive
from rismp_torch.numerics.waves import turn

STARTS = 16
_ROUNDS = ((STARTS, 24), (6, 20), (2, 30), (1, 30))  # For each round: the best starts that are kept, and their steps.
_MEMORY = 6  # Curvature pairs that L-BFGS keeps.
_MAX_TURN = 1.5  # Radians in one step.


@dataclass(frozen=True)
class Candidates:
    """Angles or states (B, 1, S, N), the users' ``powers`` (B, F, S, M), and the ``rate`` (B, 1, S, 1) they give."""

    setting: Tensor
    powers: Tensor
    rate: Tensor

    def best(self, count: int) -> "Candidates":
        """Return the ``count`` best, the best first."""
        order = self.rate.argsort(dim=2, descending=True, stable=True)[:, :, :count]
        return map_frames(lambda values: torch.take_along_dim(values, order, 2), self)


@dataclass(frozen=True)
class _Pair:
    """A curvature pair of L-BFGS: a step ``move``, and the ``fall`` of the gradient over that step.

    ``weight`` is 1 over their inner product, or 0 where the rate is not concave along the step.
    """

    move: Tensor
    fall: Tensor
    weight: Tensor

    @classmethod
    def of(cls, move: Tensor, fall: Tensor) -> "_Pair":
        product = _dot(move, fall)
        concave = product > 1e-3 * _dot(move, move).sqrt() * _dot(fall, fall).sqrt()
        return cls(move, fall, concave / positive(product))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _direction(slope: Tensor, metric: Tensor, pairs: list[_Pair]) -> Tensor:
    """Return the quasi-Newton step by the two-loop recursion. ``metric`` is the initial, diagonal inverse Hessian."""
    shares = []
    for pair in reversed(pairs):
        shares.append(pair.weight * _dot(pair.move, slope))
        slope = slope.addcmul(shares[-1], pair.fall, value=-1)
    last = pairs[-1]
    scale = torch.where(last.weight > 0, 1 / positive(last.weight * _dot(last.fall, metric * last.fall)), 1)
    step = slope * metric * scale
    for pair, share in zip(pairs, reversed(shares), strict=True):
        step = step.addcmul(share - pair.weight * _dot(pair.fall, step), pair.move)
    return step


class Search:
    """Maximises a link's weighted sum rate. Large products are in single precision, and M × M work in double."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.weights = (link.weights / link.weights.amax(-1, keepdim=True))[:, :, None]
        size = link.h_r.abs().amax((1, 2, 3), keepdim=True)
        if link.h_d is not None:
            size = size.maximum(link.h_d.abs().amax((1, 2, 3), keepdim=True))
        size = size.clamp_min(1e-150)
        self.h_r_t = (link.h_r / size).mT.to(torch.complex64).contiguous()
        self.h_b_t = link.h_b.mT.to(torch.complex64).contiguous()
        self.back = self.h_r_t.mH.resolve_conj()
        self.h_b_adjoint = self.h_b_t.conj().resolve_conj()
        self.direct = None if link.h_d is None else (link.h_d / size).mT.to(torch.complex64)[:, :, None]
        self.gain = size.square()[..., None]
        self.cascade = None
        if link.h_r.shape[2] <= STARTS:
            # With at most 16 antennas, the cascade (B, N, F M K) is no larger than Φ Hb of all starts together.
            self.cascade = (self.h_b_t.mT[..., None] * self.h_r_t[:, :, :, None]).transpose(1, 2).flatten(2)

    def channels(self, phases: Tensor) -> Tensor:
        """Return Gᵀ (B, F, S, M, K), divided by √``gain``."""
        if self.cascade is None:
            feeds = phases[..., None, :] * self.h_b_t[:, :, None]
            reflected = (feeds.flatten(2, 3) @ self.h_r_t).unflatten(2, feeds.shape[2:4])
        else:
            reflected = (phases[:, 0] @ self.cascade).unflatten(2, (*self.h_b_t.shape[1:3], -1)).transpose(1, 2)
        return reflected if self.direct is None else reflected + self.direct

    def gram(self, channels: Tensor) -> Tensor:
        """Return GᴴG (..., M, M) for `channels`."""
        wide = channels.to(torch.complex128)
        return (wide.conj() @ wide.mT) * self.gain

    def rate(self, errors: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted rate (B, 1, ..., 1) for E (B, F, ..., M, M), as a mean over the band."""
        return (uplink_rates(errors) * weights).sum(-1, keepdim=True).mean(1, keepdim=True)

    def field(self, phases: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Return ∂rate / ∂conj(``phases``) (B, 1, S, N), up to a factor for each frame, and the `lmmse_errors` E."""
        channels = self.channels(phases)
        errors = lmmse_errors(with_powers(self.gram(channels), powers))
        pull = with_powers((errors * (self.weights / positive(diagonal(errors)))[..., None, :]) @ errors, powers)
        pull = (pull * (1 + self.gain)).mT.to(channels.dtype) @ channels
        if self.cascade is not None:
            return (pull.transpose(1, 2).flatten(2).conj() @ self.cascade.mT).conj().resolve_conj()[:, None], errors
        back = (pull.flatten(2, 3) @ self.back).unflatten(2, pull.shape[2:4])
        return (back * self.h_b_adjoint[:, :, None]).sum((1, 3))[:, None], errors

    def _starts(self) -> Candidates:
        frames, band, users, elements = self.h_b_t.shape
        weights = self.link.weights
        generator = torch.Generator().manual_seed(0)
        angles = torch.rand(STARTS, elements, generator=generator, device="cpu", dtype=torch.float32) * math.tau
        angles = angles.to(weights.device, non_blocking=True).repeat(frames, 1, 1, 1)
        powers = starting_powers(STARTS, weights) if self.link.downlink else weights.new_ones(1, 1, STARTS, users)
        powers = powers.expand(frames, band, -1, -1)
        if self.direct is not None:
            # Every second start is aligned with the direct path: it follows the gradient at a surface that is off.
            angles[:, :, ::2] = self.field(0 * turn(angles[:, :, ::2]), powers[:, :, ::2])[0].angle()
            angles[:, :, 2::2] += 0.3 * angles[:, :, 3::2].sin()
        return Candidates(angles, powers, weights.new_full((frames, 1, STARTS, 1), -1))

    def _climb(self, start: Candidates, steps: int) -> Candidates:
        """Take L-BFGS steps on the angles, one evaluation each. After a step that lowers the rate, halve the next."""
        best = replace(start, rate=start.rate * 0 - 1)
        angles = start.setting
        powers = start.powers
        pairs: list[_Pair] = []
        slope = metric = torch.zeros_like(angles)
        length = torch.ones_like(angles[..., :1])
        for _ in range(steps):
            phases = turn(angles)
            field, errors = self.field(phases, powers)
            here = Candidates(angles, powers, self.rate(errors, self.weights))
            better = here.rate >= best.rate
            relative = field * phases.conj()
            strength = abs2(relative).sqrt()
            pairs = [*pairs[1 - _MEMORY :], _Pair.of(angles - best.setting, slope - relative.imag)]
            best = where_frames(better, here, best)
            slope = torch.where(better, relative.imag, slope)
            metric = torch.where(better, positive(strength + strength.mean(-1, keepdim=True)).reciprocal(), metric)
            length = torch.where(better, (length * 2).clamp_max(1), length / 2)
            angles = best.setting + length * _direction(slope, metric, pairs).clamp(-_MAX_TURN, _MAX_TURN)
            if self.link.downlink:
                powers = torch.where(better, improve_powers(powers, errors, self.weights), best.powers)
        return best

    def run(self) -> tuple[Candidates, Candidates]:
        """Return the best continuous setting found, as one candidate, and all starts after the first round."""
        found = first = self._climb(self._starts(), _ROUNDS[0][1])
        for count, steps in _ROUNDS[1:]:
            found = self._climb(found.best(count), steps)
        return found.best(1), first
