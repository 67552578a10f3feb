"""The step "choose": fit each proposed fault, and keep for each frame the fit of least description length."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.diagnosis.residual import leaves_only_noise
from rismp_torch.diagnosis.signs import DRIFT
from rismp_torch.errors import BatchTooLargeError
from rismp_torch.impairments.additive import Interference
from rismp_torch.impairments.registry import IMPAIRMENTS, LAG, MOTION, SHIFT, SWAPPED
from rismp_torch.numerics.batches import map_frames, marked_frames, take_frames, where_frames, with_frames
from rismp_torch.numerics.linalg import eigenvalues, smaller_gram
from rismp_torch.numerics.tensors import frame_mean, frame_sum, power, to_device
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.description import (
    CHANCE_LEAD,
    Description,
    beats_zero,
    departs_from_hops,
    description_lengths,
    fitted_values,
    heard_samples,
)
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Status
from rismp_torch.receivers.calibration.power import within_shown_power, without_estimate
from rismp_torch.receivers.calibration.schedule import with_departure
from rismp_torch.receivers.choice import pick
from rismp_torch.receivers.explaining import Explanation, explain
from rismp_torch.receivers.progress import Tally
from rismp_torch.receivers.rerun import again
from rismp_torch.receivers.solver import Solver
from rismp_torch.receivers.solving import at_shown_noise, solve

_MARGIN = 12.0  # Nats by which a fault must shorten the description. Two fits of one model differ by a few.
_MOST_FAULTS = 4  # The most faults that are fitted to one frame.
_SATURATED = 0.95  # A fit with this many degrees of freedom per sample, or more, is no evidence of a fault.
_WEAK_MODE = 0.02  # Of the mean power of the modes of Hr.
_OF_USE = 0.2  # The predicted error, over the power of the estimate.
_TOO_STRONG = 3.0  # A cascade with this many times the power that y allows has absorbed some other fault.


def _solved(solver: Solver, explanation: Explanation, before: Answer, tally: Tally) -> Answer:
    """Return the answer under one more fault than ``before`` has fitted."""
    try:
        answer = solve(solver, explanation.problem, tally)
    except BatchTooLargeError:
        count = len(before.status)
        for is_next in torch.eye(count, dtype=torch.bool) if count > 1 else ():
            before = again(before, is_next, lambda old, one, its: _solved(solver, one, old, its), explanation, tally)
        # The caller has not asked for this fit, so a frame that is too large for it keeps the answer that it has.
        return before
    lags = {name: before.impairments[name] for name in (SHIFT, LAG) if name in before.impairments}
    lags |= {} if explanation.shift is None else {explanation.name: explanation.shift.flatten()}
    # An impairment reports in `fitted` whether it was found. Any other fault counts as found once it is fitted.
    is_told = explanation.name in (*IMPAIRMENTS, DRIFT)
    own = {} if is_told else {explanation.name: torch.ones_like(answer.status, dtype=torch.bool)}
    fitted = before.fitted | own | answer.fitted
    return replace(answer, fitted=fitted, impairments=answer.impairments | lags)


def _is_usable(explanation: Explanation, answer: Answer, before: Answer) -> Tensor:
    """Tell (B, 1, 1) whether the fit has found the fault, and has not merely absorbed another in a huge channel."""
    problem = explanation.problem
    none = torch.zeros_like(answer.status, dtype=torch.bool)
    news = [none, *(is_fitted & ~before.fitted.get(name, none) for name, is_fitted in answer.fitted.items())]
    is_found = (torch.stack(news).any(0) & (answer.status != Status.DIVERGED)).view(-1, 1, 1)
    # A fit with as many free values as samples explains any y, and so is no evidence.
    is_found = is_found & (fitted_values(problem, answer) < _SATURATED * heard_samples(problem))
    if answer.h_r is None:
        return is_found
    if explanation.name == MOTION and answer.motion is not None:
        is_found = is_found & (answer.motion.doppler > 0).any(2, keepdim=True)
        # Whatever happens at the surface fills only the modes of Hr. A matrix of that rank has so many free values.
        modes = eigenvalues(smaller_gram(answer.h_r.mean))[..., None]
        rank = frame_sum(modes > _WEAK_MODE * frame_mean(modes))
        antennas = problem.sizes.antennas
        free = rank * (heard_samples(problem) / antennas + antennas - rank)
        is_found = is_found & (fitted_values(problem, answer) < free)
    if explanation.name in (SHIFT, LAG, SWAPPED):
        # These fit other data than the first fit did, so in noise one of them is ahead by chance.
        is_found = is_found & beats_zero(problem, answer)
    if explanation.name in (Interference.name, MOTION):
        # Both fits can absorb a wrong schedule or a drift. Require that a useful channel is left.
        is_found = is_found & (answer.predicted_error() < answer.cascade_power())
    return is_found & (answer.cascade_power() < _TOO_STRONG * power(problem.y) / problem.signal_power)


def _lengths(*descriptions: Description) -> Tensor:
    """Return the nats (B, E, 1) under each description, with the margin by which the others must beat the first."""
    nats = description_lengths(map_frames(lambda *parts: torch.cat(parts, 1), *descriptions)).nan_to_num(torch.inf)
    nats[:, 0] -= _MARGIN
    return nats


def _is_ahead(one: Description, other: Description) -> Tensor:
    return _lengths(other, one).argmin(1, keepdim=True) == 1


def _described(
    solver: Solver, explanation: Explanation, answer: Answer, before: Answer, first: Description, tally: Tally
) -> tuple[Description, Tensor]:
    """Return the description of y by an ``answer`` under a fault, and whether that can be trusted (B, 1, 1).

    A fault can make the solver take another model, which describes one and the same channel in tens of nats fewer.
    So a fit that is ahead of the ``first`` must also beat its control.
    """
    own = Description.of(explanation.problem, answer)
    own = replace(own, others=own.others - explanation.is_favoured * CHANCE_LEAD * own.freedom.sqrt())
    is_usable = _is_usable(explanation, answer, before)
    if explanation.control is None or not (frames := marked_frames(is_usable & _is_ahead(own, first))):
        return own, is_usable
    control, counted = take_frames((replace(explanation, problem=explanation.control), tally), frames)
    plain = Description.of(control.problem, _solved(solver, control, before.of_frames(frames), counted))
    return own, with_frames(is_usable, to_device(frames, is_usable.device), _is_ahead(take_frames(own, frames), plain))


def _mends(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether a fit leaves only noise. A learned level can hide a fault, so it must also be of use."""
    is_quiet = leaves_only_noise(problem, answer) & ~departs_from_hops(problem, answer)
    if answer.h_r is None:
        return is_quiet
    return is_quiet & (problem.noise_is_told | (answer.predicted_error() < _OF_USE * answer.cascade_power()))


def _concluded(solver: Solver, answer: Answer, problem: Problem, tally: Tally) -> Answer:
    """Finish an ``answer`` that no further fault improves: check its noise level, and shrink it if it is poor."""
    answer = at_shown_noise(solver, answer, problem, tally)
    return within_shown_power(problem, with_departure(problem, answer)) if solver.seeks_faults else answer


def choose(
    solver: Solver, problem: Problem, first: Answer, explanations: list[Explanation], tally: Tally, depth: int = 1
) -> Answer:
    """Return for each frame the best of the ``first`` answer and those under the ``explanations``.

    A frame that has one fault may have more, so each winner is then examined in the same way.
    """
    tally = tally.holding(problem, first)
    if not explanations:
        return _concluded(solver, first, problem, tally)
    tried = []
    descriptions = [Description.of(problem, first)]
    is_mended = torch.zeros_like(first.misfit, dtype=torch.bool)
    had_excess = ~leaves_only_noise(problem, first)
    for explanation in explanations:
        # Motion is tried last. It is slow to fit, and cannot beat a fault that leaves nothing but the noise.
        wanted = explanation.wanted & ~(is_mended & had_excess & (explanation.name == MOTION))
        wanted = wanted if explanation.waits is None else wanted & ~(is_mended & explanation.waits)
        described = map_frames(lambda part: torch.full_like(part, torch.inf), descriptions[0])
        answer = first
        if frames := marked_frames(wanted):
            some, counted = take_frames((explanation, tally), frames)
            before = first.of_frames(frames)
            answer = _solved(solver, some, before, counted)
            own, is_usable = _described(solver, some, answer, before, take_frames(descriptions[0], frames), counted)
            index = to_device(frames, problem.y.device)
            described = with_frames(described, index, where_frames(is_usable, own, take_frames(described, frames)))
            is_mended = is_mended | with_frames(
                is_mended, index, is_usable & _mends(take_frames(problem, frames), answer)
            )
        descriptions.append(described)
        tried.append((frames, answer))
    nats = _lengths(*descriptions)
    winner = nats.argmin(1, keepdim=True) - 1

    def examined(_: Answer, explanation: Explanation, tally: Tally, answer: Answer) -> Answer:
        # Whether I and Q are swapped or Q is negated, y cannot tell, and the two channels differ by a factor of j.
        if explanation.name == SWAPPED:
            return without_estimate(answer, explanation.problem)
        further = explain(solver, explanation.problem, answer) if depth < _MOST_FAULTS else []
        return choose(solver, explanation.problem, answer, further, tally, depth + 1)

    def with_examined(chosen: Answer, numbers: Tensor) -> Answer:
        for number, (frames, answer) in enumerate(tried):
            if rows := marked_frames(numbers[frames] == number):
                run = partial(examined, answer=answer.of_frames(rows))
                chosen = again(chosen, numbers == number, run, explanations[number], tally)
        return chosen

    chosen = with_examined(again(first, winner < 0, partial(_concluded, solver), problem, tally), winner)
    if explanations[-1].name != MOTION:
        return chosen
    # Motion can mimic two faults of the radio better than either one does alone. So follow the runner-up too.
    in_doubt = (winner == len(tried) - 1) & had_excess & problem.noise_is_known
    runner_up = (nats[:, :-1].argmin(1, keepdim=True) - 1).where(in_doubt, -1)
    rival = with_examined(chosen, runner_up)
    return pick(chosen, rival, (runner_up >= 0) & _mends(problem, rival))
