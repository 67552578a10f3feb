"""Any receiver with masks, and with a radio's impairments taken out of its frames.

The impairments are refitted to what a run of the receiver leaves, and it runs again. A receiver that
`fits_impairments` has them refitted after each of its iterations too, so one run is mostly enough.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from rismp_torch.impairments import Leftover
from rismp_torch.impairments.additive import LostSamples
from rismp_torch.impairments.registry import fittable
from rismp_torch.numerics.batches import marked_frames, take_frames, where_frames, with_frames
from rismp_torch.numerics.tensors import frame_mean, frame_sum, to_device, transmit
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Faults, Problem
from rismp_torch.receivers.baselines.detection import detect_linearly
from rismp_torch.receivers.calibration.unobserved import with_hidden_samples
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.progress import Run, Tally
from rismp_torch.receivers.rerun import again, apart, in_units
from rismp_torch.receivers.solver import Solver
from rismp_torch.receivers.stage import Stage, State
from rismp_torch.receivers.wrappers.corrections import (
    as_sent,
    corrected,
    effect_of,
    leftover,
    measured_again,
    refitted,
    with_first_values,
)

_SETTLED = 3.0  # A stage may end once a refit changes the residual by less than this many samples' energy.
# After so many iterations, refits go on only while each cuts the residual to this share. Otherwise a barely significant
# value would come and go for ever, and filled samples would drift where nothing else measures the channel.
_PATIENCE, _STILL_FALLING = 20, 0.97
_COOLING = 0.03  # The factor on the noise level between two runs that fill in lost samples.

_MOSTLY_WHOLE = 0.5  # The share of the pilot slots without a lost sample, from which those alone give a first fit.
_MOST_RUNS, _WORTH_A_RUN = 12, 0.85  # Another run follows while the last one has cut the residual to this share.


@dataclass(frozen=True)
class _RefitState(State):
    """The solver's ``inner`` state, each impairment's value, and the frames that are ``plain`` without those."""

    inner: Any
    values: tuple[Tensor, ...]
    plain: Problem


def _plain(problem: Problem) -> Problem:
    return corrected(problem, effect_of(problem))


class _Refitting(Solver):
    """The stages of ``solver``, with the impairments refitted after each iteration."""

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.solver = solver

    def _enter(self, stage: Stage, problem: Problem, state: _RefitState | None) -> _RefitState:
        problem = problem if state is None else replace(problem, impairment_values=state.values)
        plain = _plain(problem)
        inner = stage.enter(plain, None if state is None else state.inner)
        return _RefitState(inner.residual, inner.change, inner, problem.impairment_values, plain)

    def _step(self, stage: Stage, problem: Problem, state: _RefitState, control: Control) -> _RefitState:
        inner = stage.step(state.plain, state.inner, control)
        if stage.provisional and not control.iteration:
            return _RefitState(inner.residual, inner.change, inner, state.values, state.plain)
        problem = replace(problem, impairment_values=state.values)
        left = Leftover.of_solution(state.plain, effect_of(problem), self.solver.solution(state.plain, inner))
        problem, left, moved = refitted(problem, left)
        goes_on = (inner.residual < _STILL_FALLING * state.residual) | (control.iteration < _PATIENCE)
        values, plain = where_frames(goes_on, (problem.impairment_values, left.problem), (state.values, state.plain))
        change = inner.change + 1e3 * (goes_on & (moved > _SETTLED))
        return _RefitState(inner.residual, change, self.solver.reobserved(plain, inner), values, plain)

    def kinds(self, problem: Problem) -> Tensor | None:
        return self.solver.kinds(_plain(problem))

    def stages(self, problem: Problem) -> list[Stage]:
        def wrapped(stage: Stage) -> Stage:
            overshot = stage.overshot
            reported = stage.reported
            needed = stage.needed
            return replace(
                stage,
                enter=partial(self._enter, stage),
                step=partial(self._step, stage),
                leave=lambda state: replace(state, inner=stage.leave(state.inner)),
                compile_from=None,  # A refit reads values on the host.
                overshot=None if overshot is None else lambda state: overshot(state.inner),
                reported=lambda state: (state.values, state.inner if reported is None else reported(state.inner)),
                needed=None if needed is None else lambda _, state: needed(state.plain, state.inner),
            )

        return [wrapped(stage) for stage in self.solver.stages(_plain(problem))]

    def answer_so_far(self, problem: Problem, state: _RefitState) -> Answer:
        answer = self.solver.answer_so_far(state.plain, state.inner)
        return as_sent(replace(problem, impairment_values=state.values), answer)

    def solve_alike(self, problem: Problem, tally: Tally) -> Answer:
        state, *ending = self.run_stages(problem, tally)
        answer = self.solver.answer(state.plain, state.inner, *ending)
        answer = self.solver.weigh_rivals(state.plain, state.inner, answer, tally.holding(state.plain, answer))
        return replace(answer, values=state.values)


def _once(run: Run, solver: Solver | None, problem: Problem, tally: Tally) -> Answer:
    """Return one run's answer to the corrected frames, with the impairments' last values."""
    if solver is not None and solver.fits_impairments and problem.impairment_values:
        return _Refitting(solver).solve(problem, tally)
    return replace(run(_plain(problem), tally), values=problem.impairment_values)


def _until_settled(run: Run, answer: Answer, problem: Problem, tally: Tally, runs: int = _MOST_RUNS) -> Answer:
    """Refit the impairments and run again, on the frames whose residual that still cuts."""
    problem = replace(problem, impairment_values=answer.values)
    problem, _, moved = refitted(problem, leftover(problem, answer))

    def once_more(old: Answer, some: Problem, tally: Tally) -> Answer:
        new = _once(run, None, replace(some, noise_var=old.noise_var), tally)
        goes_on = (new.misfit < _WORTH_A_RUN * old.misfit) & (runs > 2)
        return again(new, goes_on, partial(_until_settled, run, runs=runs - 1), some, tally)

    return again(answer, moved > _SETTLED, once_more, problem, tally)


def _filled(run: Run, problem: Problem, tally: Tally) -> Problem:
    """Return the frames with their lost samples filled in, by runs at a noise level that falls from their own power.

    At the true level, a receiver would fit the zeros in the holes as part of the channel, and never fill them.
    """
    assert problem.valid is not None
    level = ((1 - frame_mean(problem.valid * 1.0)) * problem.signal_power).to(problem.noise_var)
    while frames := marked_frames(level > 2 * problem.noise_min):
        some, least, counted = take_frames((problem, level, replace(tally, callback=None)), frames)
        warm = replace(some.at_noise(least), noise_max=some.noise_max.maximum(least))
        answer = run(warm, counted)
        warm = replace(warm, impairment_values=answer.values)
        values = refitted(warm, leftover(warm, answer))[0].impairment_values
        some = replace(some, impairment_values=values, noise_var=some.bound_noise(answer.noise_var))
        cooler = least * _COOLING * (answer.noise_var < 1.5 * least)
        problem, level = with_frames((problem, level), to_device(frames, level.device), (some, cooler))
    return problem


def _with_fill(problem: Problem, fit: Tensor) -> Problem:
    """Return the frames with this ``fit`` (B, K, T) of the corrected y in place of the lost samples."""
    assert problem.valid is not None
    *others, lost = problem.impairment_values
    lost = (lost + effect_of(problem).as_received(_plain(problem).y - fit)) * ~problem.valid
    return replace(problem, impairment_values=(*others, lost))


def _from_whole_slots(once: Run, problem: Problem, tally: Tally) -> Answer:
    """Leave out every slot that has a lost sample, which is exact. Then fill those in from that fit, and use them."""
    assert problem.valid is not None
    others = Faults(problem.faults.impairments[:-1])
    valid = problem.valid.all(1, keepdim=True).expand_as(problem.valid)
    whole = replace(problem, valid=valid, faults=others, impairment_values=problem.impairment_values[:-1])
    first = once(whole, replace(tally, callback=None))
    problem = replace(
        problem, impairment_values=(*first.values, problem.impairment_values[-1]), noise_var=first.noise_var
    )
    plain = _plain(problem)
    x = first.x.mean.where(valid[:, :1], plain.spread_pilots()[0])
    if problem.data_slots:
        detected = detect_linearly(plain, first.channel, first.noise_var, lmmse=True, exact_channel=True)[0].mean
        x = x.where(valid[:, :1], detected)
    return once(_with_fill(problem, transmit(first.channel, x)), tally)


def _with_holes(run: Run, solver: Solver | None, problem: Problem, tally: Tally) -> Answer:
    """Answer frames that have lost single samples, from the best first fill that can be had."""
    once = partial(_once, run, solver)
    if solver is not None and problem.band is None and (fit := solver.filling(_plain(problem))) is not None:
        return once(_with_fill(problem, fit), tally)
    assert problem.valid is not None
    pilots = problem.valid[..., to_device(problem.pilot_slots, problem.y.device)]
    has_few = frame_sum(pilots.all(1)) > _MOSTLY_WHOLE * frame_sum(pilots.any(1))

    def answer(has_few: Tensor, some: Problem, tally: Tally) -> Answer:
        return _from_whole_slots(once, some, tally) if has_few.all() else once(_filled(once, some, tally), tally)

    return apart(has_few, answer, has_few, problem, tally)


def _answer(run: Run, solver: Solver | None, problem: Problem, tally: Tally) -> Answer:
    problem = with_first_values(problem)
    answer = (_with_holes if problem.has_holes.any() else _once)(run, solver, problem, tally)
    if answer.values and (solver is None or not solver.fits_impairments):
        answer = _until_settled(run, answer, problem, tally.holding(problem, answer))
    problem = replace(problem, impairment_values=answer.values)
    if answer.values:
        answer = with_hidden_samples(problem, leftover(problem, answer), answer)
    return as_sent(problem, answer)


def with_corrections(run: Run, solver: Solver | None, problem: Problem, tally: Tally) -> Answer:
    """Return the answer to frames with masks or impairments.

    Args:
        run: answers the corrected frames.
        solver: the one inside ``run``, unless that splits a band.
    """
    impairments = fittable(problem) + (LostSamples(),) * bool(problem.has_holes.any())
    problem, units = measured_again(replace(problem, faults=Faults(impairments)))
    return in_units(partial(_answer, run, solver), problem, tally, units)
