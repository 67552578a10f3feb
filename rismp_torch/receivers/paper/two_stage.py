"""The paper's baseline, BiG-AMP + LS."""

from dataclasses import replace
from types import MappingProxyType
from typing import Any

from torch.nn.functional import pad

from rismp_torch.priors import Belief
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.baselines.detection import with_linear_data
from rismp_torch.receivers.paper.algorithm import TwoLayerState
from rismp_torch.receivers.paper.receiver import BAMP
from rismp_torch.receivers.paper.safeguards import Cooling
from rismp_torch.receivers.stage import Stage


class BiGAMPLS(BAMP):
    """``bigamp_ls``: both hops by the two bilinear layers on the pilots, then the data by LS (or ``lmmse``).

    It has the joint receivers' priors, known rows and other settings, without an inner solve by default.
    """

    trainable = ()
    fits_impairments = seeks_faults = False
    features = MappingProxyType({"decoder": "approximates", "adc": "approximates"})

    def __init__(self, *, lmmse: bool = False, inner_steps: int = 0, **settings: Any) -> None:
        super().__init__(inner_steps=inner_steps, **settings)
        self.lmmse = check_switch("lmmse", lmmse)

    def stages(self, problem: Problem) -> list[Stage]:
        def on_pilots(stage: Stage) -> Stage:
            return replace(
                stage,
                enter=lambda problem, state: stage.enter(problem.pilots_only(), state),
                step=lambda problem, state, control: stage.step(problem.pilots_only(), state, control),
            )

        return [on_pilots(stage) for stage in super().stages(problem)]

    def _refitted(self, problem: Problem, state: TwoLayerState) -> Belief:
        return state.q  # The data step discounts unresolved rows, which needs their misfit as it is.

    def _report(self, problem: Problem, state: TwoLayerState) -> Solution:
        solution = super()._report(problem, state)
        noise_var = problem.bound_noise(state.noise_var)
        # At a high SNR, a few unresolved rows would set the error of all the data.
        cooling = replace(Cooling.at(problem, noise_var, 0, self.max_iterations, self.inner_steps > 0), level=noise_var)
        weights = (noise_var / cooling.row_noise(problem, state.row_misfit)).sqrt()
        weights = pad(weights, (0, 0, 0, problem.y.shape[1] - weights.shape[1]), value=1.0)
        weighted = replace(solution, channel=solution.channel * weights[:, None])
        return replace(
            with_linear_data(replace(problem, y=problem.y * weights), weighted, self.lmmse),
            channel=solution.channel,
            x_prior=None,
        )
