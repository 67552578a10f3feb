"""`ScheduledEM`: the joint receiver for a phase schedule, which runs the model that suits what is known."""

from dataclasses import replace
from typing import Any

import torch

from rismp_torch.errors import InputError
from rismp_torch.layers.parafac import FirstHopStep, SecondHopStep
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.checks import check_count, check_switch
from rismp_torch.problem.sizes import MOST_USERS_FOR_CASCADE
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.calibration import calibrate, is_locked
from rismp_torch.receivers.joint.rivals import weighed_against
from rismp_torch.receivers.loop import Stage
from rismp_torch.receivers.models.cascade import tuning as tuned
from rismp_torch.receivers.models.cascade.model import CascadeEP
from rismp_torch.receivers.scheduled.hops import HopEM
from rismp_torch.receivers.scheduled.informed import InformedHops


class ScheduledEM(Receiver):
    """The joint receiver for a phase schedule, which needs no known rows and assumes no geometry.

    It runs on the pilots first and then on all slots, and learns each user's power. Known rows or `Statistics` add a
    second model, whose estimate is weighed against the general one.

    Args:
        max_iterations: the cap on each of its two stages.
        low_rank: also learn the spatial modes of Hr, and the power in each.
    """

    trainable: tuple[str, ...] = ("damping", "noise", "x_noise", "cascade_noise", "cascade_power")

    uses_statistics = fits_impairments = True

    def __init__(self, *, max_iterations: int = 200, low_rank: bool = True) -> None:
        super().__init__()
        self.second_hop, self.first_hop, self.detector = SecondHopStep(), FirstHopStep(), Detector()
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.low_rank = check_switch("low_rank", low_rank)

    def _hops(self) -> Receiver:
        return HopEM(self.second_hop, self.first_hop, self.detector, self.max_iterations, self.low_rank)

    def _cascade(self, on_data: bool = True, correlated: bool = False) -> Receiver:
        return CascadeEP(self.detector, self.max_iterations, self.low_rank, on_data, correlated)

    def _has_general_model(self, problem: Problem) -> bool:
        """Tell whether EP on the cascade, which assumes least, can take these frames."""
        return problem.sizes.phase_blocks > 1 and problem.sizes.users <= MOST_USERS_FOR_CASCADE

    def _model(self, problem: Problem) -> Receiver:
        """Return the model that uses all that is known."""
        if problem.statistics is not None and problem.statistics.has_means:
            return InformedHops(self.detector, self.max_iterations)
        if problem.statistics is not None and problem.sizes.phase_blocks > 1:
            return self._cascade(correlated=True)
        if not self._has_general_model(problem):
            return self._hops()
        if not problem.sizes.known_rows:
            return self._cascade()
        is_small = problem.sizes.elements <= tuned.MOST_ELEMENTS
        return InformedHops(self.detector, self.max_iterations) if is_small else self._hops()

    def stages(self, problem: Problem) -> list[Stage]:
        return self._model(problem).stages(problem)

    def solution(self, problem: Problem, state: Any) -> Solution:
        return self._model(problem).solution(problem, state)

    def reobserved(self, problem: Problem, state: Any) -> Any:
        return self._model(problem).reobserved(problem, state)

    def final_solution(self, problem: Problem, state: Any) -> Solution:
        solution = self.solution(problem, state)
        solution = replace(solution, poor_fit=is_locked(problem, solution)) if problem.data_slots else solution
        if not self._has_general_model(problem):
            return solution
        failed, nothing = calibrate(problem, solution).poor_fit, torch.zeros_like(solution.noise_var)
        if problem.statistics is not None or problem.sizes.known_rows:
            solution = weighed_against(self._cascade(), problem, solution, nothing)
        elif problem.data_slots:
            # Wrong symbols confirm a wrong channel. The pilots alone then give a better one, and its true error.
            solution = weighed_against(self._cascade(on_data=False), problem, solution, nothing + 1, failed)
        return replace(solution, poor_fit=failed)

    def check(self, blocks: int, known_rows: int, direct_path: bool) -> None:
        if known_rows and direct_path and blocks > 1:
            raise InputError("direct_path cannot be combined with known_rows; a schedule of phases needs no known rows")
