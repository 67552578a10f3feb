"""A receiver with a radio's impairments taken out of its frames, and refitted after each of its iterations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.impairments import Air, Chains, Effect, Impairment, Leftover
from rismp_torch.impairments.additive import LostSamples
from rismp_torch.impairments.base import spare_pilots
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, to_device
from rismp_torch.priors import Belief
from rismp_torch.priors.scaled import ScaledSymbols
from rismp_torch.problem import Estimate, Problem, Solution
from rismp_torch.problem.restore import restore
from rismp_torch.receivers.base import Callback, Receiver
from rismp_torch.receivers.calibration.errors import predicted_error, widened
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.loop import Stage, State

NOT_FITTED = "was not fitted"
_SETTLED = 3.0  # Samples' worth of the residual, by which a refit may still move the frame when a stage ends.
_PATIENCE = 25  # Iterations after which it may move it by more: a barely significant value can come and go for ever.


@dataclass(frozen=True)
class _ImpairedState(State):
    """The receiver's ``inner`` state, each impairment's value, and the frames ``corrected`` for those."""

    inner: Any
    values: tuple[Tensor, ...]
    corrected: Problem


def _known_effect(problem: Problem) -> Effect:
    """Return the effect of the slots that are lost, and of the places where no data are sent."""
    weights = None if problem.valid is None else problem.valid.any(1, keepdim=True).to(problem.noise_var)
    if problem.data_mask is None:
        return Effect(weights=weights)
    return Effect(weights=weights, symbol_gain=1 - problem.spread_pilots()[1] * ~problem.data_mask)


def _corrected(problem: Problem, effect: Effect) -> Problem:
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


def _sent(x: Tensor, effect: Effect) -> Tensor:
    """Return X without the effect on it; 0 where that leaves nothing."""
    gain = effect.on_symbols
    return x if gain is None else x * (gain.conj() / positive(abs2(gain)))


def _leftover(corrected: Problem, effect: Effect, solution: Solution) -> Leftover:
    is_data, x = corrected.spread_pilots()[1], solution.x.mean
    # Data slots count once the receiver has begun to detect them.
    used = 1 - is_data * (frame_sum(abs2(x) * is_data) == 0)
    hops = None if solution.h_r is None or solution.h_b is None else (solution.h_r.mean, solution.h_b.mean)
    return Leftover(
        corrected,
        effect,
        solution.channel,
        x,
        used,
        corrected.bound_noise(solution.noise_var),
        hops,
        paths=solution.paths,
    )


class Impaired(Receiver):
    """``receiver`` for frames like ``problem``, with its masks, and those ``impairments`` that they can show.

    Attributes:
        limits: for each of the others, what it lacks. With ``automatic`` they are left out in silence.
    """

    def __init__(
        self, receiver: Receiver, problem: Problem, impairments: Sequence[Impairment], automatic: bool
    ) -> None:
        super().__init__()
        self.receiver, self.keeps_graph, self.impairments, self.limits = receiver, receiver.keeps_graph, [], []
        for each in impairments:
            if each.needs_schedule and Air.of(problem).setting_count == 1 and not automatic:
                raise InputError(f"the impairment {each.name} needs a schedule of phases, not one setting")
            if (
                lacking := "" if each.needs_schedule and Air.of(problem).setting_count == 1 else each.limit(problem)
            ) is None:
                self.impairments.append(each)
            elif lacking and not automatic:
                self.limits.append(f"the impairment {each.name} {NOT_FITTED}, since it needs {lacking}")
        if problem.valid is not None and (problem.valid.any(1) != problem.valid.all(1)).any():
            self.impairments.append(LostSamples())
        if self.impairments and not receiver.fits_impairments:
            raise InputError(
                f"{type(receiver).__name__} fits no impairments, and takes valid for whole slots only; use auto"
            )

    def _effect(self, problem: Problem, values: Sequence[Tensor]) -> Effect:
        air = Air.of(problem)
        fitted = (each.effect(value, air) for each, value in zip(self.impairments, values, strict=False))
        return Effect.of_all([_known_effect(problem), *fitted])

    def _first_values(self, problem: Problem) -> tuple[Tensor, ...]:
        values: list[Tensor] = []
        for each in self.impairments:
            effect = self._effect(problem, values)
            values.append(each.start(Leftover.of_pilots(_corrected(problem, effect), effect)))
        return tuple(values)

    def _normalised(self, problem: Problem) -> Problem:
        """Scale ``problem`` and bound its noise again, without what the first values take for impairments."""
        effect = self._effect(problem, self._first_values(problem))
        corrected, antennas = _corrected(problem, effect), problem.sizes.antennas
        heard = 1 if effect.weights is None else positive(frame_mean(effect.weights.square()))
        total, noise = power(corrected.y) / heard, (problem.noise_var, problem.noise_min, problem.noise_max)
        guess = torch.minimum(problem.noise_var / heard, 0.1 * total)
        if spare := spare_pilots(problem) * antennas:
            guess = frame_sum(abs2(Leftover.of_pilots(corrected, effect).residual)) / (spare * heard)
        floor = problem.signal_power * torch.finfo(total.dtype).eps ** 1.25
        learned = guess.minimum(total / 2).clamp_min(floor), floor + 0 * total, total.clamp_min(floor)
        if not self.impairments:
            learned = tuple(each / heard for each in noise)  # type: ignore[assignment]
        is_given = problem.noise_min == problem.noise_max
        noise_var, noise_min, noise_max = (torch.where(is_given, *pair) for pair in zip(noise, learned, strict=True))
        if problem.statistics is not None:
            return replace(problem, noise_var=noise_var, noise_min=noise_min, noise_max=noise_max)
        sent = 1 if effect.symbol_gain is None else positive(power(effect.symbol_gain))
        factor = problem.signal_power * sent / positive((total - noise_var).maximum(1e-3 * total))
        units = replace(problem.units, y=problem.units.y / factor.sqrt(), h_b=problem.units.h_b / factor.sqrt())
        levels = {"noise_var": noise_var * factor, "noise_min": noise_min * factor, "noise_max": noise_max * factor}
        return replace(problem, y=problem.y * factor.sqrt(), units=units, **levels)  # type: ignore[arg-type]

    def _enter(self, stage: Stage, problem: Problem, state: _ImpairedState | None) -> _ImpairedState:
        values = self._first_values(problem) if state is None else state.values
        corrected = _corrected(problem, self._effect(problem, values))
        inner = stage.enter(corrected, None if state is None else state.inner)
        return _ImpairedState(inner.residual, inner.change, inner, values, corrected)

    def _step(self, stage: Stage, problem: Problem, state: _ImpairedState, control: Control) -> _ImpairedState:
        inner, values = stage.step(state.corrected, state.inner, control), list(state.values)
        if not values or (stage.provisional and not control.iteration):
            return _ImpairedState(inner.residual, inner.change, inner, state.values, state.corrected)
        first = left = _leftover(
            state.corrected, self._effect(problem, values), self.receiver.solution(state.corrected, inner)
        )
        sent = _sent(left.x, left.effect)
        for index, each in enumerate(self.impairments):
            values[index] = each.refit(values[index], left)
            effect = self._effect(problem, values)
            corrected = _corrected(problem, effect)
            channel = (
                left.channel
                if effect.phases is None or left.hops is None
                else left.with_channel_for(effect.phases).channel
            )
            x = sent if effect.on_symbols is None else sent * effect.on_symbols
            left = replace(left, problem=corrected, effect=effect, channel=channel, x=x)
        moved = frame_sum(abs2(left.residual - first.residual)) / positive(power(first.residual))
        unsettled = moved > _SETTLED * (1 + (control.iteration / _PATIENCE) ** 8)
        inner = self.receiver.reobserved(left.problem, inner)
        return _ImpairedState(inner.residual, inner.change + 1e3 * unsettled, inner, tuple(values), left.problem)

    def stages(self, problem: Problem) -> list[Stage]:
        def wrapped(stage: Stage) -> Stage:
            overshot, reported, needed = stage.overshot, stage.reported, stage.needed
            return replace(
                stage,
                enter=partial(self._enter, stage),
                step=partial(self._step, stage),
                overshot=None if overshot is None else lambda state: overshot(state.inner),
                reported=lambda state: (state.values, state.inner if reported is None else reported(state.inner)),
                needed=None if needed is None else lambda _, state: needed(state.corrected, state.inner),
            )

        return [wrapped(each) for each in self.receiver.stages(_corrected(problem, _known_effect(problem)))]

    def _uncorrected(self, problem: Problem, state: _ImpairedState, solution: Solution) -> Solution:
        """Return ``solution`` with the symbols as they were sent, and the antennas' gains as part of the link."""
        if self._effect(problem, state.values).on_symbols is not None:
            (pilots, is_data), index = problem.spread_pilots(), to_device(problem.data_slots, problem.y.device)
            mean, var, prior, message = (
                pilots,
                torch.zeros_like(pilots.real),
                state.corrected.x_prior,
                solution.data_message,
            )
            if isinstance(prior, ScaledSymbols):
                data = prior.prior(message := prior.unscaled(message))
                mean, var = (
                    mean.index_copy(-1, index, data.mean),
                    var.index_copy(-1, index, data.var.expand_as(data.mean)),
                )
            sent = 1 if problem.data_mask is None else 1 - is_data * ~problem.data_mask
            solution = replace(
                solution, x=Belief(mean * sent, var * sent), data_message=message, x_prior=problem.x_prior
            )
        for gains in (
            value for each, value in zip(self.impairments, state.values, strict=True) if isinstance(each, Chains)
        ):
            solution = replace(
                solution,
                channel=solution.channel * gains[:, None],
                h_r=None if solution.h_r is None else Belief(solution.h_r.mean * gains, solution.h_r.var * abs2(gains)),
                h_d=None if solution.h_d is None else solution.h_d * gains,
                cascade=None if solution.cascade is None else solution.cascade * gains[..., None],
            )
        return solution

    def solution(self, problem: Problem, state: _ImpairedState) -> Solution:
        return self._uncorrected(problem, state, self.receiver.solution(state.corrected, state.inner))

    def _widened(self, left: Leftover, values: Sequence[Tensor], solution: Solution) -> Solution:
        """Allow for lost slots, which hold no noise to learn from, and for directions at the array that were hidden."""
        factor, error = torch.ones_like(left.noise_var), positive(predicted_error(solution))
        if (valid := left.problem.valid) is not None:
            heard = frame_mean(valid.any(1, keepdim=True) * factor)
            factor = torch.where(left.problem.noise_max > 3 * left.problem.noise_min, 1 / heard, 1)
        # Plane waves at a known array fill those directions in.
        if solution.paths is None or left.problem.bs_shape is None:
            for each, value in zip(self.impairments, values, strict=True):
                if (growth := each.noise_growth(value, left)) is not None:
                    factor = factor * frame_mean(growth.minimum(1 / error).clamp_min(1))
        return widened(solution, factor)

    def forward(self, problem: Problem, callback: Callback | None = None) -> Estimate:
        self.receiver.check(problem.sizes.phase_blocks, problem.known_rows.shape[1], problem.direct_path)
        problem = self._normalised(problem)
        state, iterations, start_iterations, status = self.run_stages(problem, callback)
        if state is None:
            state = _ImpairedState(
                problem.noise_var, problem.noise_var, None, (), _corrected(problem, _known_effect(problem))
            )
        solution, iterations = self.receiver.concluded(state.corrected, state.inner, iterations, callback)
        left = _leftover(state.corrected, self._effect(problem, state.values), solution)
        solution = self._widened(left, state.values, solution)
        residual = power(state.corrected.residual(solution))
        found = restore(
            problem, self._uncorrected(problem, state, solution), iterations, start_iterations, status, residual
        )
        named = (
            (each, value)
            for each, value in zip(self.impairments, state.values, strict=True)
            if not isinstance(each, LostSamples)
        )
        values = {each.name or type(each).__name__: each.reported(value, problem) for each, value in named}
        return replace(found, impairments=values or None)
