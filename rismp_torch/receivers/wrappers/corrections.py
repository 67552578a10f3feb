"""Frames with their masks and impairments taken out, and those impairments refitted to what a receiver leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.impairments import Air, Effect, Impairment, Leftover
from rismp_torch.impairments.base import spare_pilots
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, to_device
from rismp_torch.priors.scaled import ScaledSymbols
from rismp_torch.problem import Problem

Values = tuple[Tensor, ...]
"""Of each impairment."""


def corrected(problem: Problem, effect: Effect) -> Problem:
    """Return frames that obey the plain model."""
    changes: dict[str, Any] = {"y": effect.removed(problem.y), "cells": None}
    if effect.phases is not None:
        changes["phases"] = effect.phases
    if (gain := effect.on_symbols) is not None:
        gain = gain.expand(-1, problem.sizes.users, -1)
        changes["pilots"] = problem.pilots * gain[..., to_device(problem.pilot_slots, gain.device)]
        if problem.data_slots:
            changes["x_prior"] = ScaledSymbols(problem.x_prior, gain[..., to_device(problem.data_slots, gain.device)])
    return replace(problem, **changes)


def as_sent(x: Tensor, gain: Tensor | None) -> Tensor:
    """Return X without the ``gain`` on it; 0 where that leaves nothing."""
    return x if gain is None else x * (gain.conj() / positive(abs2(gain)))


@dataclass(frozen=True)
class Corrections:
    """A problem's own masks, and these ``impairments``."""

    impairments: Sequence[Impairment]

    def effect(self, problem: Problem, values: Sequence[Tensor]) -> Effect:
        """Return what the masks do, with the first impairments at these ``values``."""
        weights = None if problem.valid is None else problem.valid.any(1, keepdim=True).to(problem.noise_var)
        sent = None if problem.data_mask is None else 1 - problem.spread_pilots()[1] * ~problem.data_mask
        air = Air.of(problem)
        fitted = (each.effect(value, air) for each, value in zip(self.impairments, values, strict=False))
        return Effect.of_all([Effect(weights=weights, symbol_gain=sent), *fitted])

    def first_values(self, problem: Problem) -> Values:
        """Return each impairment's start, from the pilots that the earlier ones leave."""
        values: list[Tensor] = []
        for each in self.impairments:
            effect = self.effect(problem, values)
            values.append(each.start(Leftover.of_pilots(corrected(problem, effect), effect)))
        return tuple(values)

    def refitted(self, problem: Problem, values: Values, first: Leftover) -> tuple[Values, Problem, Tensor]:
        """Return better values, the frames corrected for them, and how many samples' residual (B, 1, 1) they moved."""
        left, sent, new = first, as_sent(first.x, first.effect.on_symbols), list(values)
        for index, each in enumerate(self.impairments):
            new[index] = each.refit(new[index], left)
            effect = self.effect(problem, new)
            channel = (
                left if effect.phases is None or left.hops is None else left.with_channel_for(effect.phases)
            ).channel
            x = sent if effect.on_symbols is None else sent * effect.on_symbols
            left = replace(left, problem=corrected(problem, effect), effect=effect, channel=channel, x=x)
        moved = frame_sum(abs2(left.residual - first.residual)) / positive(power(first.residual))
        return tuple(new), left.problem, moved

    def normalised(self, problem: Problem) -> Problem:
        """Scale ``problem`` and bound its noise again, without what the first values take for impairments."""
        effect = self.effect(problem, self.first_values(problem))
        plain, heard = corrected(problem, effect), 1 if effect.weights is None else positive(power(effect.weights))
        total, noise = power(plain.y) / heard, [problem.noise_var, problem.noise_min, problem.noise_max]
        if self.impairments:
            guess = torch.minimum(problem.noise_var, 0.1 * total)
            if spare := spare_pilots(problem) * problem.sizes.antennas:
                guess = frame_sum(abs2(Leftover.of_pilots(plain, effect).residual)) / (spare * heard)
            floor = problem.signal_power * torch.finfo(total.dtype).eps ** 1.25
            learned = guess.minimum(total / 2).clamp_min(floor), floor + 0 * total, total.clamp_min(floor)
            noise = [torch.where(noise[1] == noise[2], *pair) for pair in zip(noise, learned, strict=True)]
        sent = 1 if effect.symbol_gain is None else positive(power(effect.symbol_gain))
        factor = problem.signal_power * sent / positive((total - noise[0]).maximum(1e-3 * total))
        factor = factor if problem.statistics is None else torch.ones_like(factor)
        units = replace(problem.units, y=problem.units.y / factor.sqrt(), h_b=problem.units.h_b / factor.sqrt())
        guess, least, most = (each * factor for each in noise)
        return replace(
            problem, y=problem.y * factor.sqrt(), units=units, noise_var=guess, noise_min=least, noise_max=most
        )
