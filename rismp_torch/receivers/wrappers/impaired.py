"""Any receiver with masks, and with a radio's impairments taken out of its frames.

The impairments are refitted to what a run of the receiver leaves, and it runs again. A receiver that
`fits_impairments` has them refitted after each of its iterations too, so one run is mostly enough.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.impairments import Air, Chains, Impairment, Leftover
from rismp_torch.impairments.additive import LostSamples
from rismp_torch.numerics.batches import take_frames, with_frames
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, to_device
from rismp_torch.problem import Estimate, Problem, Solution
from rismp_torch.receivers.base import Callback, Progress, Receiver
from rismp_torch.receivers.calibration.unobserved import with_noise_growth
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.stage import Stage, State
from rismp_torch.receivers.wrappers.corrections import Corrections, Values, as_sent, corrected

NOT_FITTED = "was not fitted"
_SETTLED = 3.0  # Samples' worth of the residual, by which a refit may still move the frame when a stage ends.
_PATIENCE = 25  # Iterations after which it may move it by more: a barely significant value can come and go for ever.
_COOLING = 0.03  # The factor on the noise level from one run that fills lost samples in to the next.
_MOST_RUNS, _WORTH_A_RUN = 12, 0.85  # Another run follows while the last one has cut the residual to this share.


@dataclass(frozen=True)
class _Refit:
    """`Problem.refit`: the frames ``as_received``, and the impairments' ``values`` to start from."""

    corrections: Corrections
    as_received: Problem
    values: Values

    def around(self, receiver: Receiver) -> tuple[Receiver, Problem]:
        """Return what runs in the place of ``receiver``, and its problem."""
        return _Refitting(receiver, self.corrections), replace(self.as_received, refit=self.values)


@dataclass(frozen=True)
class _RefitState(State):
    """The receiver's ``inner`` state, each impairment's value, and the frames that are ``plain`` without those."""

    inner: Any
    values: Values
    plain: Problem


class _Refitting(Receiver):
    """``receiver``'s stages, with a refit after each iteration."""

    def __init__(self, receiver: Receiver, corrections: Corrections) -> None:
        super().__init__()
        self.receiver, self.corrections = receiver, corrections

    def _plain(self, problem: Problem, values: Values) -> Problem:
        return corrected(replace(problem, refit=None), self.corrections.effect(problem, values))

    def _enter(self, stage: Stage, problem: Problem, state: _RefitState | None) -> _RefitState:
        values = problem.refit if state is None else state.values
        inner = stage.enter(plain := self._plain(problem, values), None if state is None else state.inner)
        return _RefitState(inner.residual, inner.change, inner, values, plain)

    def _step(self, stage: Stage, problem: Problem, state: _RefitState, control: Control) -> _RefitState:
        inner, plain = stage.step(state.plain, state.inner, control), state.plain
        if stage.provisional and not control.iteration:
            return _RefitState(inner.residual, inner.change, inner, state.values, plain)
        found, is_data = self.receiver.solution(plain, inner), plain.spread_pilots()[1]
        # Data slots count once the receiver has begun to detect them.
        used = 1 - is_data * (frame_sum(abs2(found.x.mean) * is_data) == 0)
        hops = None if found.h_r is None or found.h_b is None else (found.h_r.mean, found.h_b.mean)
        effect, noise_var = self.corrections.effect(problem, state.values), plain.bound_noise(found.noise_var)
        left = Leftover(plain, effect, found.channel, found.x.mean, used, noise_var, hops, paths=found.paths)
        values, plain, moved = self.corrections.refitted(replace(problem, refit=None), state.values, left)
        inner, unsettled = (
            self.receiver.reobserved(plain, inner),
            moved > _SETTLED * (1 + (control.iteration / _PATIENCE) ** 8),
        )
        return _RefitState(inner.residual, inner.change + 1e3 * unsettled, inner, values, plain)

    def stages(self, problem: Problem) -> list[Stage]:
        def wrapped(stage: Stage) -> Stage:
            overshot, reported, needed = stage.overshot, stage.reported, stage.needed
            return replace(
                stage,
                enter=partial(self._enter, stage),
                step=partial(self._step, stage),
                compile_from=None,  # A refit reads values on the host.
                overshot=None if overshot is None else lambda state: overshot(state.inner),
                reported=lambda state: (state.values, state.inner if reported is None else reported(state.inner)),
                needed=None if needed is None else lambda _, state: needed(state.plain, state.inner),
            )

        return [wrapped(each) for each in self.receiver.stages(self._plain(problem, problem.refit))]

    def _with_values(self, state: _RefitState, solution: Solution) -> Solution:
        x_prior = state.plain.x_prior if solution.x_prior is None else solution.x_prior
        return replace(solution, x_prior=x_prior, refitted=(power(state.plain.residual(solution)), *state.values))

    def solution(self, problem: Problem, state: _RefitState) -> Solution:
        return self._with_values(state, self.receiver.solution(state.plain, state.inner))

    def _concluded(
        self, problem: Problem, state: _RefitState, steps: Tensor, callback: Callback | None
    ) -> tuple[Solution, Tensor]:
        solution, steps = self.receiver._concluded(state.plain, state.inner, steps, callback)
        return self._with_values(state, solution), steps


class Impaired(Receiver):
    """``receiver`` for frames like ``problem``, with its masks, and those ``impairments`` that they can show.

    Attributes:
        limits: for each of the others, what it lacks. With ``automatic`` they are left out in silence.
    """

    def __init__(
        self, receiver: Receiver, problem: Problem, impairments: Sequence[Impairment], automatic: bool
    ) -> None:
        super().__init__()
        self.receiver, self.keeps_graph, self.limits, fitted = receiver, receiver.keeps_graph, list[str](), []
        for each in impairments:
            lacks_schedule = each.needs_schedule and Air.of(problem).setting_count == 1
            if lacks_schedule and not automatic:
                raise InputError(f"the impairment {each.name} needs a schedule of phases, not one setting")
            if (lacking := "" if lacks_schedule else each.limit(problem)) is None:
                fitted.append(each)
            elif lacking and not automatic:
                self.limits.append(f"the impairment {each.name} {NOT_FITTED}, since it needs {lacking}")
        self.fills_samples = problem.valid is not None and bool((problem.valid.any(1) != problem.valid.all(1)).any())
        self.corrections = Corrections(fitted + [LostSamples()] * self.fills_samples)

    def _run(self, problem: Problem, values: Values, callback: Callback | None) -> tuple[Estimate, Values]:
        """Run the receiver's own ``forward`` on the corrected frames. Return its estimate, and the last values."""

        def values_in(found: Estimate, frames: list[int]) -> Values:
            return tuple(found.impairments.values()) if found.impairments else take_frames((problem, values), frames)[1]

        def as_measured(progress: Progress) -> Estimate:
            found = progress.estimate()
            return self._as_sent(take_frames(problem, progress.frames), found, values_in(found, progress.frames))

        plain = corrected(problem, self.corrections.effect(problem, values))
        if values and self.receiver.fits_impairments:
            plain = replace(plain, refit=_Refit(self.corrections, problem, values))
        shown = callback and (lambda progress: callback(replace(progress, estimate=partial(as_measured, progress))))
        found = self.receiver(plain, shown)
        return found, values_in(found, list(range(len(problem.y))))

    def _leftover(self, problem: Problem, found: Estimate, values: Values) -> Leftover:
        effect = self.corrections.effect(problem, values)
        return Leftover.of_estimate(corrected(problem, effect), effect, found)

    def _filled(self, problem: Problem, values: Values) -> tuple[Problem, Values, Tensor]:
        """Fill lost samples in, by runs at a noise level that falls from their own power.

        At the true level, a receiver would fit the holes as part of the channel, and they would stay.

        Returns:
            The problem with the noise level found, the values, and the steps taken, (B,).
        """
        assert problem.valid is not None
        steps, level = (
            torch.zeros_like(problem.noise_var[:, 0, 0]).long(),
            (1 - frame_mean(problem.valid * 1.0)) * problem.signal_power,
        )
        while len(index := (level > 2 * problem.noise_min).flatten().nonzero()[:, 0]):
            some, ours, least = take_frames((problem, values, level.to(problem.noise_var)), index.tolist())
            some = replace(some, noise_var=least, noise_min=least, noise_max=some.noise_max.maximum(least))
            found, ours = self._run(some, ours, None)
            left = self._leftover(some, found, ours)
            values = with_frames(values, index, self.corrections.refitted(some, ours, left)[0])
            problem = replace(
                problem, noise_var=problem.bound_noise(problem.noise_var.index_copy(0, index, left.noise_var))
            )
            steps = steps.index_add(0, index, found.iterations)
            level = level.index_copy(0, index, (least * _COOLING * (left.noise_var < 1.5 * least)).to(level))
        return problem, values, steps

    def _settled(self, problem: Problem, found: Estimate, values: Values) -> tuple[Estimate, Values]:
        """Refit and run again, on the frames whose residual that still cuts."""
        frames, before = list(range(len(problem.y))), torch.full_like(problem.noise_var, torch.inf)
        for _ in range(_MOST_RUNS - 1):
            index, (some, ours) = to_device(frames, before.device), take_frames((problem, values), frames)
            left = self._leftover(some, found.mapped(lambda _, each, index=index: each[index]), ours)  # type: ignore[misc]
            ours, _, moved = self.corrections.refitted(some, ours, left)
            goes_on = ((moved > _SETTLED) & (power(left.residual) < _WORTH_A_RUN * before[index])).flatten()
            before = before.index_copy(0, index, power(left.residual))
            if not (rows := goes_on.nonzero()[:, 0].tolist()):
                break
            frames, some = [frames[row] for row in rows], replace(some, noise_var=some.bound_noise(left.noise_var))
            again, ours = self._run(*take_frames((some, ours), rows), None)
            index = to_device(frames, before.device)
            found = found.with_frames(index, replace(again, iterations=again.iterations + found.iterations[index]))
            values = with_frames(values, index, ours)
        return found, values

    def _as_sent(self, problem: Problem, found: Estimate, values: Values) -> Estimate:
        """Return ``found`` with the symbols as they were sent, and the antennas' gains as part of the link."""
        effect, fitted = (
            self.corrections.effect(problem, values),
            list(zip(self.corrections.impairments, values, strict=True)),
        )
        if (gain := effect.on_symbols) is not None:
            (pilots, is_data), units = problem.spread_pilots(), problem.units.x.to(found.x_var)
            sent = is_data * (True if problem.data_mask is None else problem.data_mask)
            gain, pilots, sent = (problem.in_caller_order(each) for each in (gain, pilots, sent))
            var = torch.where(gain == 0, units.square(), found.x_var / positive(abs2(gain)))
            found = replace(found, x=(pilots * units + sent * as_sent(found.x, gain)).to(found.x), x_var=var * sent)
        for gains in (value for each, value in fitted if isinstance(each, Chains)):
            by_antenna = {"h_r": gains, "h_r_var": abs2(gains), "h_d": gains, "own_cascade": gains[..., None]}
            by_antenna["h_eff"] = gains if found.h_eff.ndim == 3 else gains[:, None]
            held = {name: getattr(found, name) for name in by_antenna}
            scaled = {name: each * by_antenna[name] for name, each in held.items() if each is not None}
            found = replace(found, **scaled)
        named = ((each.name or type(each).__name__, each.reported(value, problem)) for each, value in fitted)
        return replace(found, impairments={name: value for name, value in named if name != LostSamples.name} or None)

    def forward(self, problem: Problem, callback: Callback | None = None) -> Estimate:
        problem = self.corrections.normalised(problem)
        values, steps = self.corrections.first_values(problem), torch.zeros_like(problem.noise_var[:, 0, 0]).long()
        if self.fills_samples:
            problem, values, steps = self._filled(problem, values)
        found, values = self._run(problem, values, callback)
        found = replace(found, iterations=found.iterations + steps)
        if values and not found.impairments:
            found, values = self._settled(problem, found, values)
        # Plane waves at a known array fill in the directions there that were hidden.
        if found.h_r_gains is None or problem.bs_shape is None:
            left = self._leftover(problem, found, values)
            for each, value in zip(self.corrections.impairments, values, strict=True):
                if (growth := each.noise_growth(value, left)) is not None:
                    found = with_noise_growth(found, growth)
        if self.fills_samples and problem.valid is not None:
            # A filled sample leaves no residual, so it has diluted any noise level that was learned.
            filled = frame_mean(problem.valid.any(1, keepdim=True).double()) / frame_mean(problem.valid.double())
            filled = filled.where(problem.noise_min < problem.noise_max, 1).flatten()
            found = replace(found, noise_var=found.noise_var * filled.to(found.noise_var))
        return self._as_sent(problem, found, values)
