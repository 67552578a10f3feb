"""The step "solve": run any solver inside the wrappers for its frames' band, combiners, masks and impairments."""

from dataclasses import replace
from functools import partial

import torch

from rismp_torch.numerics.tensors import transmit
from rismp_torch.problem.answer import Answer, Corrected
from rismp_torch.problem.problem import NO_FAULTS, Problem
from rismp_torch.problem.solution import Status
from rismp_torch.receivers.calibration.left_out import noise_left_out
from rismp_torch.receivers.progress import Run, Tally
from rismp_torch.receivers.rerun import again
from rismp_torch.receivers.solver import Solver
from rismp_torch.receivers.wrappers.band import on_each_subcarrier
from rismp_torch.receivers.wrappers.combined import behind_combiners
from rismp_torch.receivers.wrappers.impaired import with_corrections
from rismp_torch.receivers.wrappers.realigned import realigned
from rismp_torch.receivers.wrappers.surface_noise import under_surface_noise


def _slot_by_slot(solver: Solver, problem: Problem, tally: Tally) -> Answer:
    """Solve frames whose users were found to move. Each block gets the mean of its slots' channels."""
    slots = problem.slot_by_slot()
    answer = _wrapped(solver, slots, tally)
    zero = torch.zeros_like(answer.misfit)
    fitted = answer.corrected or Corrected(problem.y, answer.x.mean, zero, zero)
    channel = answer.channel.unflatten(1, (problem.phases.shape[1], -1)).mean(2)
    y = fitted.y - transmit(answer.channel, fitted.x) + transmit(channel, fitted.x)
    return replace(answer, channel=channel, specular=None, corrected=replace(fitted, y=y))


def _wrapped(solver: Solver, problem: Problem, tally: Tally) -> Answer:
    faults = problem.faults
    if problem.combiners is not None:
        return behind_combiners(partial(_wrapped, solver), solver, problem, tally)
    if faults.surface_noise:
        return under_surface_noise(
            partial(_wrapped, solver), replace(problem.with_dense_surface(), faults=NO_FAULTS), tally
        )
    if problem.doppler is not None and (problem.settings or problem.phases.shape[1] < problem.y.shape[2]):
        return _slot_by_slot(solver, problem, tally)
    run: Run = solver.solve
    if problem.band is not None and not solver.shares_band:
        # An impairment is common to the band, while each subcarrier can fill in its own lost samples.
        if faults.impairments:
            return with_corrections(partial(on_each_subcarrier, run), None, problem, tally)
        return on_each_subcarrier(partial(_wrapped, solver), problem, tally)
    if faults.impairments or problem.valid is not None or problem.data_mask is not None:
        return with_corrections(run, solver, problem, tally)
    return realigned(run, problem, tally)


def solve(solver: Solver, problem: Problem, tally: Tally) -> Answer:
    """Return the answer of ``solver`` under the model that ``problem`` states: its masks, impairments and band."""
    answer = _wrapped(solver, problem, tally)
    if solver.keeps_graph or problem.faults.surface_noise or problem.combiners is not None:
        return answer
    return replace(answer, shown_noise=noise_left_out(*answer.as_fitted(problem)))


def at_shown_noise(solver: Solver, answer: Answer, problem: Problem, tally: Tally) -> Answer:
    """Solve again at a higher noise level, in the frames where cross-validation between the settings shows one."""

    def safer(first: Answer, some: Problem, tally: Tally) -> Answer:
        assert first.shown_noise is not None
        second = _wrapped(solver, some.at_noise(first.shown_noise), tally)
        status = second.status.where(second.status == Status.DIVERGED, Status.POOR_FIT)
        impairments = first.impairments | second.impairments
        return replace(second, noise_var=first.noise_var, status=status, impairments=impairments, fitted=first.fitted)

    return answer if answer.shown_noise is None else again(answer, answer.shown_noise > 0, safer, problem, tally)
