"""Twins of the tests that accept "right, or flagged". Here the fit is made wrong, so the flag must come."""

from dataclasses import replace

import pytest
import torch

from rismp_torch import SetupWarning, Statistics, Status, estimate, simulate
from rismp_torch.receivers import ScheduledEM

SYSTEM = {"antennas": 16, "elements": 8, "users": 2, "phase_blocks": 16, "block_pilots": 2, "block_slots": 10}


class Locked(ScheduledEM):
    """Turns one user's data by a quarter in every other slot."""

    def final_solution(self, problem, state):
        solution = super().final_solution(problem, state)
        is_turned = problem.spread_pilots()[1] * (torch.arange(160) % 2) * torch.tensor([[1], [0]])
        return replace(solution, x=replace(solution.x, mean=solution.x.mean * 1j**is_turned))


def is_flagged(frames, **changes):
    with pytest.warns(SetupWarning, match="do not fit"):
        return (estimate(**frames.observed | changes, impairments="none").status == Status.POOR_FIT).all()


def test_a_fit_that_has_locked_on_to_wrong_symbols_is_flagged():
    frames = simulate(channel="rayleigh", system=SYSTEM, signal="qpsk", trials=2)
    assert (estimate(**frames.observed).status == Status.CONVERGED).all()
    assert is_flagged(frames, algorithm=Locked(), noise_var=None)


def test_a_surface_that_does_not_follow_its_schedule_is_flagged():
    frames = simulate(channel="rayleigh", system=SYSTEM | {"block_slots": 2}, trials=2)
    assert is_flagged(frames, phases=frames.phases.roll(1, -2))


def test_a_wrong_mean_that_nothing_can_replace_is_flagged():
    system = {"antennas": 24, "elements": 8, "users": 2, "slots": 8, "pilots": 8, "known_rows": 0}
    frames = simulate(channel="rayleigh", system=system, trials=2)
    assert is_flagged(frames, statistics=Statistics(frames.h_r.roll(1, 0), 1e-6))
