"""The model that all impairments share: y = gain ⊙ (Hr Φ Hb (symbol gain ⊙ X)) + added + W / weights."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismp_torch.numerics.linalg import pseudo_inverse
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import (
    abs2,
    frame_sum,
    positive,
    real_inner,
    split_blocks,
    to_device,
    transmit,
)
from rismp_torch.problem.band import Band
from rismp_torch.problem.description import departs_from_hops
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import FoundPaths, Solution

EVIDENCE = 10.0
"""The gain in log-likelihood, in nats, that fitting an impairment must bring. Below that it is taken as absent."""


@dataclass(frozen=True)
class Effect:
    """What an impairment does to a batch of frames. None leaves that part alone.

    Attributes:
        gain: on what is received, (B, 1 or K, 1 or T).
        symbol_gain: on what is sent, (B, 1 or M, T).
        added: to y, (B, K, 1 or T).
        weights: 1 over each slot's noise amplitude, (B, 1, T); 0 for a lost slot.
        phases: the surface's true coefficients, (B, P, N).
    """

    gain: Tensor | None = None
    symbol_gain: Tensor | None = None
    added: Tensor | None = None
    weights: Tensor | None = None
    phases: Tensor | None = None

    @classmethod
    def of_all(cls, effects: Iterable["Effect"]) -> "Effect":
        """Return what ``effects`` do together."""
        parts: dict[str, Tensor] = {}
        for effect in effects:
            for name, value in vars(effect).items():
                if value is None:
                    continue
                if name not in parts or name == "phases":
                    parts[name] = value
                else:
                    parts[name] = parts[name] + value if name == "added" else parts[name] * value
        return cls(**parts)

    @property
    def on_symbols(self) -> Tensor | None:
        """The factor on X in a frame from which the effect has been `removed`."""
        if self.symbol_gain is None or self.weights is None:
            return self.weights if self.symbol_gain is None else self.symbol_gain
        return self.symbol_gain * self.weights

    def removed(self, y: Tensor) -> Tensor:
        """Return ``y`` (B, K, T) as the model without impairments would give it for X times `on_symbols`."""
        y = y if self.added is None else y - self.added
        y = y if self.gain is None else y * self.gain.reciprocal()
        return y if self.weights is None else y * self.weights

    def as_received(self, values: Tensor) -> Tensor:
        """Put the gains back on ``values`` (B, K, T), and take the weights off. A lost slot gives 0."""
        values = values if self.gain is None else values * self.gain
        return values if self.weights is None else values * ((self.weights > 0) / positive(self.weights))


@dataclass(frozen=True)
class Air:
    """A batch of frames: ``y`` (B, K, T), and the nominal ``phases`` (B, P, N).

    The subcarriers of any ``band`` follow one another along T.
    """

    y: Tensor
    phases: Tensor
    users: int
    band: Band | None = None
    settings: tuple[int, ...] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Air":
        """Return the frames of ``problem``.

        Consecutive blocks with equal phases count as one setting only if a block has fewer than max(M, 2) slots.
        """
        sizes = problem.sizes
        settings = problem.settings if sizes.slots // sizes.phase_blocks < max(sizes.users, 2) else None
        return cls(problem.y, problem.phases, sizes.users, problem.band, settings)

    @property
    def slots(self) -> int:
        """The number of slots on one subcarrier."""
        return self.y.shape[2] // len(self.band or [0])

    @property
    def setting_count(self) -> int:
        """The number of consecutive settings of the RIS in a frame."""
        return self.settings[-1] + 1 if self.settings else self.phases.shape[1]

    @cached_property
    def times(self) -> Tensor:
        """Each slot's time, in slots from the middle of the frame, (T,)."""
        return (torch.arange(self.y.shape[2], device=self.y.device) % self.slots - (self.slots - 1) / 2).to(self.y.real)

    @cached_property
    def setting_of_slot(self) -> Tensor:
        """The index of each slot's setting, (T,)."""
        block = torch.arange(self.y.shape[2], device=self.y.device) % self.slots // (self.slots // self.phases.shape[1])
        return block if self.settings is None else to_device(self.settings, self.y.device)[block]

    def by_setting(self, values: Tensor) -> Tensor:
        """Sum (B, rows, T) to (B, rows, settings)."""
        return values.new_zeros(*values.shape[:2], self.setting_count).index_add_(2, self.setting_of_slot, values)


@dataclass(frozen=True)
class Leftover:
    """A fit of the channel and its residual, for frames from which the estimated impairments have been removed.

    Attributes:
        problem: those frames.
        effect: the joint effect of the impairments that were removed.
        channel, x: the fit, (B, P, K, M) and (B, M, T); ``x`` includes the effect on it.
        used: 1 for the slots that the fit has used, (B, 1, T).
        noise_var: N0, (B, 1, 1).
        hops: Hr and Hb, if the fit has them.
        pilot_inverse: in a fit `of_pilots`, the pseudo-inverse of each setting's X Xᴴ.
        paths: the hops' paths, if the fit has them.
    """

    problem: Problem
    effect: Effect
    channel: Tensor
    x: Tensor
    used: Tensor
    noise_var: Tensor
    hops: tuple[Tensor, Tensor] | None = None
    pilot_inverse: Tensor | None = None
    paths: FoundPaths | None = None

    @classmethod
    def of_pilots(cls, problem: Problem, effect: Effect) -> "Leftover":
        """Fit each setting's channel to its own pilots by least squares. That needs no model of the channel."""
        x, is_data = problem.spread_pilots()
        x_blocks = split_blocks(x, problem.sizes.phase_blocks)
        y_blocks = split_blocks(problem.y, problem.sizes.phase_blocks)
        inverse = pseudo_inverse(problem.by_setting(x_blocks @ x_blocks.mH))
        used = (1 - is_data).expand(len(x), 1, -1)
        channel = problem.by_block(problem.by_setting(y_blocks @ x_blocks.mH) @ inverse)
        return cls(problem, effect, channel, x, used, problem.noise_var, pilot_inverse=inverse)

    @classmethod
    def of_solution(cls, problem: Problem, effect: Effect, solution: Solution) -> "Leftover":
        """Take the fit from a receiver's ``solution``. Data slots count once it has begun to detect them."""
        x = solution.x.mean
        _, is_data = problem.spread_pilots()
        used = 1 - is_data * (frame_sum(abs2(x) * is_data) == 0)
        hops = None if solution.h_r is None or solution.h_b is None else (solution.h_r.mean, solution.h_b.mean)
        noise_var = problem.bound_noise(solution.noise_var)
        left = cls(problem, effect, solution.channel, x, used, noise_var, hops, paths=solution.paths)
        if solution.cascade is None or not (is_free := departs_from_hops(problem, solution)).any():
            return left
        # A free cascade has absorbed what no two hops could give, so count that as residual.
        through_hops = left.reflected(problem.phases) + solution.direct_channel()
        return replace(left, channel=through_hops.where(is_free[..., None], solution.channel))

    @cached_property
    def on_pilots(self) -> "Leftover":
        """The fit `of_pilots` of the same frames."""
        return self if self.pilot_inverse is not None else self.of_pilots(self.problem, self.effect)

    @cached_property
    def air(self) -> Air:
        """The frames' layout."""
        return Air.of(self.problem)

    @cached_property
    def signal(self) -> Tensor:
        """The fit of y, (B, K, T)."""
        return self.sent(self.channel)

    def sent(self, channel: Tensor) -> Tensor:
        """Return what the slots in use would receive (B, K, T) through the blocks' ``channel``."""
        return transmit(channel, self.x * self.used)

    @cached_property
    def residual(self) -> Tensor:
        """y minus its fit in the slots used, (B, K, T)."""
        return self.problem.y * self.used - self.signal

    @cached_property
    def level(self) -> Tensor:
        """The residual's power (B, 1, 1) in the signal's own beams. A wrong fit leaves more there than on average."""
        shared = real_inner(self.signal @ self.signal.mH, self.residual @ self.residual.mH).to(self.noise_var)
        return (shared / positive(frame_sum(abs2(self.signal)) * frame_sum(self.used))).maximum(self.noise_var)

    def spare_noise(self) -> Tensor | None:
        """Return the noise level (B, 1, 1) that a fit `of_pilots` leaves; None without spare pilots."""
        spare = spare_pilots(self.problem) * self.problem.sizes.antennas
        return frame_sum(abs2(self.residual)) / spare if spare else None

    def reflected(self, phases: Tensor) -> Tensor:
        """Return the blocks' channels (B, F P, K, M) that the hops give under ``phases`` (B, P, N)."""
        assert self.hops is not None
        count = self.problem.subcarrier_count
        h_r = split_blocks(self.hops[0], count)
        return effective_channel(h_r, phases[:, None], self.hops[1].unflatten(1, (count, -1))).flatten(1, 2)

    def with_channel_for(self, phases: Tensor) -> "Leftover":
        """Return the fit that the same hops give under other ``phases`` (B, P, N)."""
        channel = self.channel + self.reflected(phases - self.problem.phases)
        return replace(self, problem=replace(self.problem, phases=phases), channel=channel)


def spare_pilots(problem: Problem) -> int:
    """Count the pilot slots beyond the M that each setting needs for a least-squares fit of its own channel."""
    length = problem.y.shape[2] // problem.sizes.phase_blocks
    counts: dict[int, int] = {}
    for block in (slot // length for slot in problem.pilot_slots):
        setting = block if problem.settings is None else problem.settings[block]
        counts[setting] = counts.get(setting, 0) + 1
    users = problem.sizes.users
    return sum(max(count - users, 0) for count in counts.values())


def if_significant(value: Tensor, nats: Tensor, parameters: float) -> Tensor:
    """Return ``value`` in the frames where it passes a likelihood-ratio test, and 0 in the others.

    Its gain in log-likelihood, ``nats`` (B, 1, 1), must exceed what that many real ``parameters`` gain on noise alone.
    """
    return value * (nats > parameters / 2 + (parameters * EVIDENCE) ** 0.5 + EVIDENCE)


class Impairment:
    """A radio impairment. Its *value*, the parameters that are fitted, is a tensor of three axes, with the batch first.

    A subclass gives `effect`, `start` and `refit`. They work in the units of a `Problem`.
    """

    name = ""
    """Its name in ``impairments=``, and its key in `Estimate.impairments`."""

    key = ""
    """The key of the ``radio`` settings that gives its size in a simulation."""

    needs_schedule = True
    """Whether it needs a schedule of phases, and so is refused for frames with one setting."""

    def limit(self, problem: Problem) -> str | None:
        """Return what these frames lack for it to be fitted; None if they lack nothing."""
        return None if problem.y.is_complex() else "a complex y"

    def effect(self, value: Tensor, air: Air) -> Effect:
        """Return what ``value`` does."""
        raise NotImplementedError

    def draw(self, size: Any, air: Air, rng: np.random.Generator) -> Tensor:
        """Return a value of this ``size`` for one noiseless frame, on the CPU."""
        raise NotImplementedError

    def start(self, pilots: Leftover) -> Tensor:
        """Return a first value, from the least-squares fit of the ``pilots``, before the receiver has run."""
        raise NotImplementedError

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        """Return a better value, from the residual of the receiver's fit to frames with ``value`` removed."""
        raise NotImplementedError

    def absent(self, left: Leftover) -> Tensor:
        """Return the value that does nothing. Only an impairment that is detected automatically needs it."""
        raise NotImplementedError

    def shows(self, left: Leftover) -> Tensor:
        """Detect it (B, 1, 1) in frames that were estimated without it: by default, where its fit is significant."""
        absent = self.absent(left)
        return frame_sum(self.refit(absent, left) != absent) > 0

    def freedom(self, value: Tensor, left: Leftover) -> Tensor | float:
        """Return the complex degrees of freedom that ``value`` uses up in each frame."""
        return value[0].numel() / (1 if value.is_complex() else 2)

    def noise_growth(self, value: Tensor, left: Leftover) -> Tensor | None:
        """Return the factor (B, K, 1) on the noise in each of K directions at the array, if it hides some of them."""
        return None

    def error_share(self, value: Tensor, left: Leftover) -> Tensor | float:
        """Return the error (B, 1, 1) that an uncertain ``value`` adds to the cascade, over the cascade's power."""
        return 0.0

    def reported(self, value: Tensor, problem: Problem) -> Tensor:
        """Return ``value`` in the caller's units."""
        return value.flatten(1)
