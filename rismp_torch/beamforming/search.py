"""The search for phases, from many starts at once. Arrays are (B, F, starts, ...), with F = 1 for the phases."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.beamforming.link import Link, lmmse_errors, uplink_rates
from rismp_torch.beamforming.powers import improve_powers, starting_powers, with_powers
from rismp_torch.numerics.batches import map_frames, where_frames
from rismp_torch.numerics.linalg import diagonal
from rismp_torch.numerics.tensors import abs2, positive, to_device
from rismp_torch.numerics.waves import turn

STARTS = 16
_ROUNDS = ((STARTS, 24), (6, 20), (2, 30), (1, 30))  # The best so many starts take so many steps.
_SWEEPS = (2 * STARTS, 8, 4, 2)  # The candidates in each sweep over the elements.
_HARDEN_BITS, _HARDEN_STEPS, _HARDEN_RATE = 3, 40, 0.5  # With more bits, rounding loses too little to matter.
_MEMORY = 6
_MAX_TURN = 1.5  # Radians in one step.


@dataclass(frozen=True)
class Candidates:
    """``angles`` (B, 1, S, N), the users' ``powers`` (B, F, S, M), and the ``rate`` (B, 1, S, 1) that they earn."""

    angles: Tensor
    powers: Tensor
    rate: Tensor

    def best(self, count: int) -> "Candidates":
        """Return the ``count`` best, the best first."""
        order = self.rate.argsort(dim=2, descending=True, stable=True)[:, :, :count]
        return map_frames(lambda each: torch.take_along_dim(each, order, 2), self)


@dataclass(frozen=True)
class _Pair:
    """A step, the fall of the slope along it, and 1 over their product; 0 where the rate is not concave there."""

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
    """Return the quasi-Newton step by the two-loop recursion, from the diagonal first guess ``metric``."""
    shares = []
    for pair in reversed(pairs):
        shares.append(pair.weight * _dot(pair.move, slope))
        slope = slope.addcmul(shares[-1], pair.fall, value=-1)
    last = pairs[-1]
    step = (
        slope
        * metric
        * torch.where(last.weight > 0, 1 / positive(last.weight * _dot(last.fall, metric * last.fall)), 1)
    )
    for pair, share in zip(pairs, reversed(shares), strict=True):
        step = step.addcmul(share - pair.weight * _dot(pair.fall, step), pair.move)
    return step


class Search:
    """Maximises a link's weighted sum rate. Large products are in single precision, and M × M work in double."""

    def __init__(self, link: Link) -> None:
        self.link, self.weights = link, (link.weights / link.weights.amax(-1, keepdim=True))[:, :, None]
        size = link.h_r.abs().amax((1, 2, 3), keepdim=True)
        size = (size if link.h_d is None else size.maximum(link.h_d.abs().amax((1, 2, 3), keepdim=True))).clamp_min(
            1e-150
        )
        self.h_r_t, self.h_b_t = ((each.mT).to(torch.complex64).contiguous() for each in (link.h_r / size, link.h_b))
        self.back, self.h_b_adjoint = self.h_r_t.mH.resolve_conj(), self.h_b_t.conj().resolve_conj()
        self.direct = None if link.h_d is None else (link.h_d / size).mT.to(torch.complex64)[:, :, None]
        self.gain = size.square()[..., None]

    def _channels(self, phases: Tensor) -> Tensor:
        """Return Gᵀ (B, F, S, M, K), over √``gain``."""
        feeds = phases[..., None, :] * self.h_b_t[:, :, None]
        reflected = (feeds.flatten(2, 3) @ self.h_r_t).unflatten(2, feeds.shape[2:4])
        return reflected if self.direct is None else reflected + self.direct

    def _gram(self, channels: Tensor) -> Tensor:
        wide = channels.to(torch.complex128)
        return (wide.conj() @ wide.mT) * self.gain

    def _rate(self, errors: Tensor, weights: Tensor) -> Tensor:
        return (uplink_rates(errors) * weights).sum(-1, keepdim=True).mean(1, keepdim=True)

    def _field(self, phases: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rate's derivative (B, 1, S, N) by conj(``phases``), up to a factor for each frame; and E."""
        channels = self._channels(phases)
        errors = lmmse_errors(with_powers(self._gram(channels), powers))
        pull = with_powers((errors * (self.weights / positive(diagonal(errors)))[..., None, :]) @ errors, powers)
        pull = (pull * (1 + self.gain)).mT.to(channels.dtype) @ channels
        back = (pull.flatten(2, 3) @ self.back).unflatten(2, pull.shape[2:4])
        return (back * self.h_b_adjoint[:, :, None]).sum((1, 3))[:, None], errors

    def _starts(self) -> Candidates:
        (frames, band, users, elements), weights = self.h_b_t.shape, self.link.weights
        angles = (
            torch.rand(STARTS, elements, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32)
            * math.tau
        )
        angles = angles.to(weights.device, non_blocking=True).repeat(frames, 1, 1, 1)
        powers = starting_powers(STARTS, weights) if self.link.downlink else weights.new_ones(1, 1, STARTS, users)
        powers = powers.expand(frames, band, -1, -1)
        if self.direct is not None:
            # From a surface that is off, the first step lines it up with the direct path.
            angles[:, :, ::2] = self._field(0 * turn(angles[:, :, ::2]), powers[:, :, ::2])[0].angle()
            angles[:, :, 2::2] += 0.3 * angles[:, :, 3::2].sin()
        return Candidates(angles, powers, weights.new_full((frames, 1, STARTS, 1), -1))

    def _climb(self, start: Candidates, steps: int) -> Candidates:
        """Take L-BFGS steps on the angles, of one evaluation each: a step that loses is tried again shorter."""
        best, angles, powers, pairs = replace(start, rate=start.rate * 0 - 1), start.angles, start.powers, list[_Pair]()
        slope = metric = torch.zeros_like(angles)
        length = torch.ones_like(angles[..., :1])
        for _ in range(steps):
            phases = turn(angles)
            field, errors = self._field(phases, powers)
            here, relative = Candidates(angles, powers, self._rate(errors, self.weights)), field * phases.conj()
            better, strength = here.rate >= best.rate, abs2(relative).sqrt()
            pairs = [*pairs[1 - _MEMORY :], _Pair.of(angles - best.angles, slope - relative.imag)]
            best = where_frames(better, here, best)
            slope = torch.where(better, relative.imag, slope)
            metric = torch.where(better, positive(strength + strength.mean(-1, keepdim=True)).reciprocal(), metric)
            length = torch.where(better, (length * 2).clamp_max(1), length / 2)
            angles = best.angles + length * _direction(slope, metric, pairs).clamp(-_MAX_TURN, _MAX_TURN)
            if self.link.downlink:
                powers = torch.where(better, improve_powers(powers, errors, self.weights), best.powers)
        return best

    def _harden(self, start: Candidates, step: float) -> Candidates:
        """Climb inside the polygon of the states ``step`` apart, from near its centre to a corner, by mirror ascent."""
        states = turn(torch.arange(round(math.tau / step), device=start.angles.device, dtype=start.angles.dtype) * step)
        pull, powers = 0.1 * turn(start.angles), start.powers
        for _ in range(_HARDEN_STEPS):
            shares = (pull * states.conj().view(-1, 1, 1, 1, 1)).real.softmax(0)
            field, errors = self._field((shares * states.view(-1, 1, 1, 1, 1)).sum(0), powers)
            pull = pull + field * (_HARDEN_RATE / positive(abs2(field).mean(-1, keepdim=True)).sqrt())
            powers = improve_powers(powers, errors, self.weights) if self.link.downlink else powers
        return Candidates(pull.angle(), powers, start.rate)

    def _sweep(self, found: Candidates, step: float) -> Candidates:
        """Give each element in turn its best state: as it is, one ``step`` to either side, or the opposite."""
        shifts = to_device([0, 1, -1, round(math.pi / step)][: 2 if step > 3 else 4], found.angles.device) * step
        angles, powers, rate, changes = found.angles.clone(), found.powers, found.rate, turn(shifts.float()) - 1
        phases, weights = turn(angles), self.weights[..., None, :]
        channels = self._channels(phases)
        gram = self._gram(channels)
        for element in range(angles.shape[-1]):
            h_r_t, h_b_t = self.h_r_t[:, :, None, None, element], self.h_b_t[:, :, None, None, :, element]
            # One element changes G by a rank-one matrix, and so GᴴG by one of rank two.
            moved = (phases[..., element, None] * changes)[..., None] * h_b_t
            seen = (channels.conj() * h_r_t).sum(-1)[..., None, :] + moved.conj() * (
                abs2(h_r_t).sum(-1, keepdim=True) / 2
            )
            half = seen.to(gram.dtype)[..., None] * moved[..., None, :] * self.gain[..., None]
            grams = gram[..., None, :, :] + half + half.mH
            rates = self._rate(lmmse_errors(with_powers(grams, powers[..., None, :])), weights)
            rate, choice = rates.max(3)
            gram = torch.take_along_dim(grams, choice[..., None, None], 3)[:, :, :, 0]
            channels = channels + torch.take_along_dim(moved, choice[..., None], 3).mT * h_r_t
            angles[..., element] += shifts[choice[..., 0]]
        if self.link.downlink:
            for _ in range(5):
                powers = improve_powers(powers, lmmse_errors(with_powers(gram, powers)), self.weights)
            rate = self._rate(lmmse_errors(with_powers(gram, powers)), self.weights)
        return Candidates(angles, powers, rate)

    def run(self, bits: int | None) -> Candidates:
        """Return the best setting found, as one candidate."""
        found = first = self._climb(self._starts(), _ROUNDS[0][1])
        for count, steps in _ROUNDS[1:]:
            found = self._climb(found.best(count), steps)
        if bits is None:
            return found.best(1)
        # The candidates are every start, and the best one at each of several common turns.
        step = math.tau / 2**bits
        first = self._harden(first, step) if bits <= _HARDEN_BITS else first
        turned = map_frames(lambda each: each.expand(-1, -1, STARTS, -1), found.best(1))
        offsets = (torch.arange(STARTS, device=found.angles.device)[:, None] / STARTS - 0.5) * step
        found = map_frames(lambda *parts: torch.cat(parts, 2), replace(turned, angles=turned.angles + offsets), first)
        found = replace(found, angles=(found.angles / step).round() * step)
        for count in _SWEEPS:
            found = self._sweep(found.best(count), step)
        return found.best(1)
