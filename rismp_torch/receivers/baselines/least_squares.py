"""Two-stage receivers: the channel from the pilots alone, then the data by least squares."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from torch import Tensor

from rismp_torch.numerics.linalg import diagonal, pseudo_inverse
from rismp_torch.numerics.tensors import split_blocks, widen
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.detection import detect_linearly, with_linear_data
from rismp_torch.receivers.baselines.filling import by_setting_alone
from rismp_torch.receivers.joint.driver import Model
from rismp_torch.receivers.joint.scheduled_em import ScheduledEM
from rismp_torch.receivers.models.hops.model import HopModel
from rismp_torch.receivers.models.linear import LinearModel
from rismp_torch.receivers.progress import Tally


def channel_of_each_setting(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return each setting's channel (B, P, K, M) by least squares on its pilots, and its noise gain (B, P, M)."""
    # In double precision: the normal equations square the condition of nearly square pilots.
    x, y = (widen(split_blocks(part, problem.phases.shape[1])) for part in (problem.spread_pilots()[0], problem.y))
    spread = pseudo_inverse(problem.by_setting(x @ x.mH))
    return problem.by_setting(y @ x.mH) @ spread, diagonal(spread)


class LeastSquares(Receiver):
    """``ls``: LS for each block's Hr Φ Hb on its pilots, then LS (or ``lmmse``) for the data. It has no hops."""

    features: Mapping[str, str] = MappingProxyType(
        {"decoder": "approximates", "known_rows": "ignores", "prior": "ignores", "surface": "approximates"}
    )

    def __init__(self, *, lmmse: bool = False) -> None:
        super().__init__()
        self.lmmse = check_switch("lmmse", lmmse)

    def filling(self, problem: Problem) -> Tensor:
        return by_setting_alone(problem)

    def solution(self, problem: Problem, state: None) -> Solution:
        channel = problem.by_block(channel_of_each_setting(problem)[0]).to(problem.y.dtype)
        belief, message = detect_linearly(problem, channel, problem.noise_var, self.lmmse)
        return Solution(belief, channel, problem.noise_var, message)


class ParafacLS(ScheduledEM):
    """``parafac_ls``: our own model of the hops on the pilots alone, then the data by LS (or ``lmmse``).

    It shows what the data add. The published alternating least squares is `ParafacALS`.
    """

    trainable = ()
    uses_statistics = fits_impairments = seeks_faults = uses_data = False
    features = MappingProxyType({"decoder": "approximates", "surface": "refuses", "doppler": "refuses"})

    def __init__(self, *, lmmse: bool = False, **settings: Any) -> None:
        super().__init__(**settings)
        self.lmmse = check_switch("lmmse", lmmse)

    def model_for(self, problem: Problem) -> Model:
        tells_hops = problem.schedule.shape[1] > 1 or (problem.sizes.known_rows and not problem.direct_path)
        return HopModel(self.low_rank, uses_data=False) if tells_hops else LinearModel(uses_data=False)

    def solution(self, problem: Problem, state: Any) -> Solution:
        return with_linear_data(problem, state.model.report(state.fit), self.lmmse)

    def final_solution(self, problem: Problem, state: Any) -> Solution:
        return with_linear_data(problem, state.model.final_report(state.fit), self.lmmse)

    def weigh_rivals(self, problem: Problem, state: Any, answer: Answer, tally: Tally) -> Answer:
        return answer
