"""Two-stage receivers: the channel from the pilots alone, then the data by least squares."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.numerics.linalg import diagonal, eigh, invert_on_range, pseudo_inverse
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks, widen
from rismp_torch.priors import Belief, Message
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.checks import check_switch
from rismp_torch.receivers.bamp import BAMP, TwoLayerState
from rismp_torch.receivers.bamp_guards import Cooling
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.loop import Stage
from rismp_torch.receivers.scheduled import ScheduledEM


def detect_linearly(
    problem: Problem, channel: Tensor, noise_var: Tensor, lmmse: bool, exact_channel: bool = False
) -> tuple[Belief, Message]:
    """Return X (B, M, T) by LS or LMMSE through ``channel`` (B, P, K, M), and the data's likelihood."""
    (pilots, is_data), (_, blocks, antennas, users) = problem.spread_pilots(), channel.shape
    gram, y = channel.mH @ channel, split_blocks(problem.y * is_data, blocks)
    (values, vectors), matched = eigh(gram), channel.mH @ y
    inverse = invert_on_range(values, vectors)
    x, samples = inverse @ matched, (antennas - users) * len(problem.data_slots)
    if samples > 0 and not exact_channel:
        # The channel's errors add to N0. They show in the part of the data slots that no symbols can explain.
        noise_var = torch.maximum(noise_var, frame_sum(abs2(y - channel @ x)) / samples)
    noise = noise_var[:, None]
    if lmmse:
        inverse = invert_on_range(values + noise_var, vectors)
        x = inverse @ matched
    # Each estimate is its symbol times ``gain``, plus noise and, if the channel lacks rank, the other users.
    response = inverse @ gram
    gain = diagonal(response)[..., None]
    leak = (diagonal(response @ response.mH)[..., None] - gain.square()).clamp_min(0)
    disturbance = positive(leak + noise * diagonal(response @ inverse)[..., None])

    def whole(values: Tensor) -> Tensor:
        return join_blocks(values.expand_as(x))

    belief = Belief(pilots + is_data * whole(x), is_data * whole(disturbance + (1 - gain).square()))
    return belief, problem.data_message(Message(whole(gain.square() / disturbance), whole(x * (gain / disturbance))))


def with_linear_data(problem: Problem, solution: Solution, lmmse: bool) -> Solution:
    """Return ``solution`` with the data detected through its channel."""
    x, message = detect_linearly(problem, solution.channel, problem.bound_noise(solution.noise_var), lmmse)
    return replace(solution, x=x, data_message=message)


class LeastSquares(Receiver):
    """``ls``: LS for each block's Hr Φ Hb on its pilots, then LS (or ``lmmse``) for the data. It has no hops."""

    def __init__(self, *, lmmse: bool = False) -> None:
        super().__init__()
        self.lmmse = check_switch("lmmse", lmmse)

    def solution(self, problem: Problem, state: None) -> Solution:
        x, y = (split_blocks(each, problem.phases.shape[1]) for each in (problem.spread_pilots()[0], problem.y))
        # In double precision: the normal equations square the condition of nearly square pilots.
        x, y = widen(x), widen(y)
        channel = (y @ x.mH @ pseudo_inverse(x @ x.mH)).to(problem.y.dtype)
        belief, message = detect_linearly(problem, channel, problem.noise_var, self.lmmse)
        return Solution(belief, channel, problem.noise_var, message)


class BiGAMPLS(BAMP):
    """``bigamp_ls``: both hops by the two bilinear layers on the pilots, then the data by LS (or ``lmmse``).

    It has the joint receivers' priors, known rows and other settings, without an inner solve by default.
    """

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
        solution, noise_var = super()._report(problem, state), problem.bound_noise(state.noise_var)
        # At a high SNR, a few unresolved rows would set the error of all the data.
        cooling = replace(Cooling.at(problem, noise_var, 0, self.max_iterations, self.inner_steps > 0), level=noise_var)
        weights = (noise_var / cooling.row_noise(problem, state.row_misfit)).sqrt()
        weights = pad(weights, (0, 0, 0, problem.y.shape[1] - weights.shape[1]), value=1.0)
        weighted = replace(solution, channel=solution.channel * weights[:, None])
        return replace(
            with_linear_data(replace(problem, y=problem.y * weights), weighted, self.lmmse), channel=solution.channel
        )


class ParafacLS(ScheduledEM):
    """``parafac_ls``: the first stage of `ScheduledEM`, on the pilots, then the data by LS (or ``lmmse``)."""

    def __init__(self, *, lmmse: bool = False, **settings: Any) -> None:
        super().__init__(**settings)
        self.lmmse = check_switch("lmmse", lmmse)

    def stages(self, problem: Problem) -> list[Stage]:
        return [replace(self._hop_stages(problem)[0], provisional=False)]

    def solution(self, problem: Problem, state: Any) -> Solution:
        return with_linear_data(problem, super().solution(problem, state), self.lmmse)

    def final_solution(self, problem: Problem, state: Any) -> Solution:
        return self.solution(problem, state)  # Its hops were not fitted to the data, whose misfit is then no fault.
