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
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, real_inner, split_blocks, to_device
from rismp_torch.problem.band import Band
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import FoundPaths, Solution

EVIDENCE = 10.0
"""Nats by which an impairment must explain y better than none does. Below that it is taken as absent."""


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
        for name, value in (item for each in effects for item in vars(each).items() if item[1] is not None):
            known = name in parts and name != "phases"
            parts[name] = (parts[name] + value if name == "added" else parts[name] * value) if known else value
        return cls(**parts)

    @property
    def on_symbols(self) -> Tensor | None:
        """The factor on X in a frame from which the effect has been `removed`."""
        if self.symbol_gain is None or self.weights is None:
            return self.weights if self.symbol_gain is None else self.symbol_gain
        return self.symbol_gain * self.weights

    def removed(self, y: Tensor) -> Tensor:
        """Return ``y`` (B, K, T) as the plain model would give it for X times `on_symbols`."""
        y = y if self.added is None else y - self.added
        y = y if self.gain is None else y * self.gain.reciprocal()
        return y if self.weights is None else y * self.weights

    def as_received(self, values: Tensor) -> Tensor:
        """Put the gains back on ``values`` (B, K, T), and take the weights off. A lost slot gives 0."""
        values = values if self.gain is None else values * self.gain
        return values if self.weights is None else values * ((self.weights > 0) / positive(self.weights))


@dataclass(frozen=True)
class Air:
    """A batch of frames, folded over any ``band``: ``y`` (B, K, T), and the ``phases`` (B, P, N) as they are told."""

    y: Tensor
    phases: Tensor
    users: int
    band: Band | None = None
    settings: tuple[int, ...] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Air":
        """Return that part of ``problem``. Equal settings in a row count as one only if a block is too short alone."""
        sizes = problem.sizes
        settings = problem.settings if sizes.slots // sizes.phase_blocks < max(sizes.users, 2) else None
        return cls(problem.y, problem.phases, sizes.users, problem.band, settings)

    @property
    def slots(self) -> int:
        """T on one subcarrier."""
        return self.y.shape[2] // len(self.band or [0])

    @property
    def setting_count(self) -> int:
        """The settings of the RIS that follow one another."""
        return self.settings[-1] + 1 if self.settings else self.phases.shape[1]

    @cached_property
    def times(self) -> Tensor:
        """Each slot's time, in slots from the middle of the frame, (T,)."""
        return (torch.arange(self.y.shape[2], device=self.y.device) % self.slots - (self.slots - 1) / 2).to(self.y.real)

    @cached_property
    def setting_of_slot(self) -> Tensor:
        """(T,)."""
        block = torch.arange(self.y.shape[2], device=self.y.device) % self.slots // (self.slots // self.phases.shape[1])
        return block if self.settings is None else to_device(self.settings, self.y.device)[block]

    def by_setting(self, values: Tensor) -> Tensor:
        """Sum (B, rows, T) to (B, rows, settings)."""
        return values.new_zeros(*values.shape[:2], self.setting_count).index_add_(2, self.setting_of_slot, values)


@dataclass(frozen=True)
class Leftover:
    """What a fit leaves of frames from which the impairments, as far as they are known, have been removed.

    Attributes:
        problem: those frames.
        effect: all that was removed.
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
        """Return what least squares on each setting's own pilots leaves. It needs no model of the channel."""
        x, is_data = problem.spread_pilots()
        x_blocks, y_blocks = (split_blocks(each, problem.sizes.phase_blocks) for each in (x, problem.y))
        inverse, used = pseudo_inverse(problem.by_setting(x_blocks @ x_blocks.mH)), (1 - is_data).expand(len(x), 1, -1)
        channel = problem.by_block(problem.by_setting(y_blocks @ x_blocks.mH) @ inverse)
        return cls(problem, effect, channel, x, used, problem.noise_var, pilot_inverse=inverse)

    @classmethod
    def of_solution(cls, problem: Problem, effect: Effect, solution: Solution) -> "Leftover":
        """Return what a receiver's ``solution`` leaves. Data slots count once it has begun to detect them."""
        x, is_data = solution.x.mean, problem.spread_pilots()[1]
        used = 1 - is_data * (frame_sum(abs2(x) * is_data) == 0)
        hops = None if solution.h_r is None or solution.h_b is None else (solution.h_r.mean, solution.h_b.mean)
        noise_var = problem.bound_noise(solution.noise_var)
        return cls(problem, effect, solution.channel, x, used, noise_var, hops, paths=solution.paths)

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
        return join_blocks(self.channel @ split_blocks(self.x * self.used, self.channel.shape[1]))

    @cached_property
    def residual(self) -> Tensor:
        """y minus its fit in the slots used, (B, K, T)."""
        return self.problem.y * self.used - self.signal

    @cached_property
    def level(self) -> Tensor:
        """The residual's power (B, 1, 1) in the signal's own beams. A wrong fit leaves more there than on average."""
        shared = real_inner(self.signal @ self.signal.mH, self.residual @ self.residual.mH).to(self.noise_var)
        return (shared / positive(frame_sum(abs2(self.signal)) * frame_sum(self.used))).maximum(self.noise_var)

    def with_channel_for(self, phases: Tensor) -> "Leftover":
        """Return the fit that the same hops give under other ``phases`` (B, P, N)."""
        assert self.hops is not None
        count = self.problem.subcarrier_count
        h_r, h_b = split_blocks(self.hops[0], count), self.hops[1].unflatten(1, (count, -1))
        moved = effective_channel(h_r, (phases - self.problem.phases)[:, None], h_b).flatten(1, 2)
        return replace(self, problem=replace(self.problem, phases=phases), channel=self.channel + moved)


def spare_pilots(problem: Problem) -> int:
    """Return the pilot slots beyond those that each setting's own channel could explain."""
    length, counts = problem.y.shape[2] // problem.sizes.phase_blocks, dict[int, int]()
    for block in (slot // length for slot in problem.pilot_slots):
        setting = block if problem.settings is None else problem.settings[block]
        counts[setting] = counts.get(setting, 0) + 1
    users = problem.sizes.users
    return sum(max(count - users, 0) for count in counts.values())


def if_significant(value: Tensor, nats: Tensor, parameters: float) -> Tensor:
    """Return ``value`` where it gains more ``nats`` (B, 1, 1) than so many real ``parameters`` by chance; else 0."""
    return value * (nats > parameters / 2 + (parameters * EVIDENCE) ** 0.5 + EVIDENCE)


class Impairment:
    """Something that a radio adds. Its *value* is a tensor of three axes, with the batch first.

    A subclass gives `effect`, `start` and `refit`. They work in the units of a `Problem`.
    """

    name = ""
    """As ``impairments=`` takes it, and its key in `Estimate.impairments`."""

    key = ""
    """Its size in the ``radio`` settings."""

    needs_schedule = True
    """Whether it is refused with one setting."""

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
        """Return a first value, from what least squares on the ``pilots`` leaves before any channel is known."""
        raise NotImplementedError

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        """Return a better value, from what the receiver's fit leaves with ``value`` removed."""
        raise NotImplementedError

    def absent(self, left: Leftover) -> Tensor:
        """Return the value that does nothing. Only an impairment that is looked for unasked needs it."""
        raise NotImplementedError

    def shows(self, left: Leftover) -> Tensor:
        """Tell (B, 1, 1) whether frames that were received without it seem to have it: a fit of it is significant."""
        absent = self.absent(left)
        return frame_sum(self.refit(absent, left) != absent) > 0

    def freedom(self, value: Tensor, left: Leftover) -> Tensor | float:
        """Return how many complex numbers ``value`` has fitted to each frame."""
        return value[0].numel() / (1 if value.is_complex() else 2)

    def noise_growth(self, value: Tensor, left: Leftover) -> Tensor | None:
        """Return the factor (B, K, 1) on the noise in each of K directions at the array, if it hides some of them."""
        return None

    def error_share(self, value: Tensor, left: Leftover) -> Tensor | float:
        """Return the error (B, 1, 1) that its own uncertainty adds to the cascade, as a share of that one's power."""
        return 0.0

    def reported(self, value: Tensor, problem: Problem) -> Tensor:
        """Return ``value`` in the caller's units."""
        return value.flatten(1)
