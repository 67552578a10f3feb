"""What a user brings is honoured: states, priors, channels, detectors and keys."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from rismp_torch.receivers.loop import Stage, State, run_stage
from tests.support import CPU, TINY, experiment


class Pair(NamedTuple):
    first: torch.Tensor
    second: torch.Tensor


@dataclass(frozen=True)
class Nested(State):
    steps_left: torch.Tensor
    table: torch.Tensor
    shared: torch.Tensor
    parts: list
    named: dict
    pair: Pair
    history: list


def test_a_state_of_any_nesting_follows_its_frames():
    point = experiment(system=TINY)
    problem = point.observe(point.scenario.draw(range(3), CPU)).problem

    def enter(problem, previous):
        own, one = problem.y[:, 0, :2], torch.ones_like(problem.noise_var)
        steps = torch.tensor([3.0, 1.0, 2.0])[: len(own)]
        return Nested(one, one, steps, own, torch.eye(3), [own, 7], {"y": own[:, None]}, Pair(own, own[:, 0]), [])

    def step(problem, state, control):
        for own in (state.table, state.parts[0], state.named["y"][:, 0], state.pair.first):
            assert torch.equal(own, problem.y[:, 0, :2])
        assert torch.equal(state.shared, torch.eye(3))
        left = state.steps_left - 1
        return replace(state, steps_left=left, change=left[:, None, None], history=[*state.history, left])

    outcome = run_stage(Stage(enter, step, 9, 0, epsilon=0.5), problem, None)
    assert outcome.iterations.tolist() == [3, 1, 2]
    assert torch.equal(outcome.state.pair.second, problem.y[:, 0, 0])
    assert torch.stack(outcome.state.history).T.tolist() == [[2, 1, 0], [0, 0, 0], [1, 0, 0]]
