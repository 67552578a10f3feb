"""The loop, on a toy iteration whose course is known."""

from dataclasses import dataclass, replace

import pytest
import torch

from rismp_torch import Status
from rismp_torch.problem.normalise import normalise
from rismp_torch.receivers.loop import run_stage
from rismp_torch.receivers.stage import Stage, State
from tests.support import CPU, TINY, experiment


@dataclass(frozen=True)
class Toy(State):
    error: torch.Tensor
    gain: torch.Tensor


def run(gains, **settings):
    """Each step multiplies a frame's error by 1 − damping × gain."""
    point, trials, sizes = experiment(system=TINY), range(len(gains)), []
    problem = normalise(point.observe(point.scenario.draw(trials, CPU)))

    def enter(problem, previous):
        one = torch.ones_like(problem.noise_var)
        return Toy(one, one, one, torch.tensor(gains).view(-1, 1, 1))

    def step(problem, state, control):
        sizes.append(len(problem.y))
        error = state.error * (1 - control.damping * state.gain)
        return replace(state, error=error, residual=error.square(), change=(error - state.error).square())

    return run_stage(Stage(enter, step, 30, 0, epsilon=1e-6, **settings), problem, None), sizes


def test_each_frame_has_its_own_end_and_finished_ones_leave_the_batch():
    outcome, sizes = run([0.05, 1.0, 4.0, torch.nan, 0.5])
    assert outcome.status.tolist() == [
        Status.OUT_OF_ITERATIONS,
        Status.CONVERGED,
        Status.DIVERGED,
        Status.DIVERGED,
        Status.CONVERGED,
    ]
    assert outcome.iterations[[0, 1, 3, 4]].tolist() == [30, 2, 1, 10]
    assert sum(sizes) == outcome.iterations.sum()
    assert outcome.state.error.flatten().tolist() == pytest.approx([0.95**30, 0, 1, 1, 0.5**10], rel=1e-4)


def test_adaptive_damping_rescues_a_frame_without_slowing_its_neighbour():
    outcome, _ = run([5.0, 0.5], slack=0.0)
    assert outcome.status.tolist() == [Status.CONVERGED] * 2
    assert outcome.iterations[1] == 10


def test_a_swing_slows_the_pace():
    assert run([2.0])[0].status == Status.OUT_OF_ITERATIONS
    assert run([2.0], overshot=lambda state: state.error < 0)[0].status == Status.CONVERGED
