"""Two-stage receivers: the channel from the pilots alone, then the data by least squares."""

from dataclasses import replace
from typing import Any

from rismp_torch.numerics.linalg import pseudo_inverse
from rismp_torch.numerics.tensors import split_blocks, widen
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.checks import check_switch
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.detection import detect_linearly, with_linear_data
from rismp_torch.receivers.joint.rivals import measured_against
from rismp_torch.receivers.joint.scheduled_em import ScheduledEM
from rismp_torch.receivers.loop import Stage


class LeastSquares(Receiver):
    """``ls``: LS for each block's Hr Φ Hb on its pilots, then LS (or ``lmmse``) for the data. It has no hops."""

    def __init__(self, *, lmmse: bool = False) -> None:
        super().__init__()
        self.lmmse = check_switch("lmmse", lmmse)

    def solution(self, problem: Problem, state: None) -> Solution:
        x, y = (split_blocks(each, problem.phases.shape[1]) for each in (problem.spread_pilots()[0], problem.y))
        # In double precision: the normal equations square the condition of nearly square pilots.
        x, y = widen(x), widen(y)
        channel = problem.by_block(problem.by_setting(y @ x.mH) @ pseudo_inverse(problem.by_setting(x @ x.mH))).to(
            problem.y.dtype
        )
        belief, message = detect_linearly(problem, channel, problem.noise_var, self.lmmse)
        return Solution(belief, channel, problem.noise_var, message)


class ParafacLS(ScheduledEM):
    """``parafac_ls``: the first stage of `ScheduledEM`, on the pilots, then the data by LS (or ``lmmse``)."""

    trainable, uses_statistics, fits_impairments = (), False, False

    def __init__(self, *, lmmse: bool = False, **settings: Any) -> None:
        super().__init__(**settings)
        self.lmmse = check_switch("lmmse", lmmse)

    def _model(self, problem: Problem) -> Receiver:
        return self._hops()

    def stages(self, problem: Problem) -> list[Stage]:
        return [replace(super().stages(problem)[0], provisional=False)]

    def solution(self, problem: Problem, state: Any) -> Solution:
        return with_linear_data(problem, super().solution(problem, state), self.lmmse)

    def final_solution(self, problem: Problem, state: Any) -> Solution:
        solution = self.solution(problem, state)
        if not self._has_general_model(problem) or problem.sizes.known_rows:
            return solution
        # Each hop's variance takes the other hop as given. The posterior of the cascade does not.
        return measured_against(solution, self._cascade(on_data=False).solve(problem)[0])
