"""The part of a receiver that fits one model: stages run in turn, and the answer that their last state gives."""

from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn

from rismp_torch.problem.answer import Answer
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.restore import restore
from rismp_torch.problem.solution import Solution, Status
from rismp_torch.receivers.calibration import checked
from rismp_torch.receivers.calibration.power import within_shown_power
from rismp_torch.receivers.loop import Batch, run_stage
from rismp_torch.receivers.progress import Tally
from rismp_torch.receivers.rerun import apart
from rismp_torch.receivers.stage import Stage
from rismp_torch.receivers.stepping import StateLayout


class Solver(nn.Module):
    """Turns a `Problem` into an `Answer`. A subclass gives its `stages` and reads its `solution`.

    The attributes say what it can take. `support` turns them into its row of the table of features.
    """

    uses_shape = False
    """Whether its `Problem` holds the arrays' shapes."""
    uses_statistics = False
    """Whether it takes the `Statistics` of the hops. If not, they are refused."""
    shares_band = False
    """Whether it takes all subcarriers of a frame as one `Problem`. If not, it is run on each."""
    fits_impairments = False
    """Whether its frames may change between iterations, which it then follows in `reobserved`."""
    seeks_faults = False
    """Whether it fits faults that the caller has not named, and shrinks a useless estimate. A baseline does not."""

    is_least_squares = False
    """Whether it has no prior. Behind combiners, one run on y completed by its `filling` is then exact."""

    keeps_graph = False
    """Whether its estimates carry gradients."""
    features: Mapping[str, str] = MappingProxyType({})
    """Where it differs from those flags and from its base classes, as in ``{"prior": "ignores"}``."""

    def stages(self, problem: Problem) -> list[Stage]:
        """Return the stages to run in turn; none for a receiver that does not iterate."""
        return []

    def solution(self, problem: Problem, state: Any) -> Solution:
        """Return what a state of any stage says, or solve ``problem`` directly if there are no stages."""
        raise NotImplementedError

    def final_solution(self, problem: Problem, state: Any) -> Solution:
        """Return `solution` for the last state. No callback waits for it, so it may compute costlier variances."""
        return self.solution(problem, state)

    def reobserved(self, problem: Problem, state: Any) -> Any:
        """Return ``state`` for a ``problem`` whose y, pilots, phases or symbols' prior have just been corrected."""
        return state

    def filling(self, problem: Problem) -> Tensor | None:
        """Return its fit (B, K, T) of y from the valid samples alone, to fill in lost ones; None without a formula."""
        return None

    def kinds(self, problem: Problem) -> Tensor | None:
        """Return a key (B, ...) for each frame, if its `stages` depend on the frame. Each key's frames run apart."""
        return None

    def weigh_rivals(self, problem: Problem, state: Any, answer: Answer, tally: Tally) -> Answer:
        """Return its ``answer`` after weighing it against those of other models or other starts."""
        return answer

    def solve(self, problem: Problem, tally: Tally) -> Answer:
        """Return its best answer to each frame."""
        problem = problem.with_dense_surface()
        kinds = self.kinds(problem) if len(problem.y) > 1 else None
        return self.solve_alike(problem, tally) if kinds is None else apart(kinds, self.solve_alike, problem, tally)

    def solve_alike(self, problem: Problem, tally: Tally) -> Answer:
        """`solve` frames of one kind."""
        state, *ending = self.run_stages(problem, tally)
        answer = self.answer(problem, state, *ending)
        return self.weigh_rivals(problem, state, answer, tally.holding(problem, answer))

    def answer(self, problem: Problem, state: Any, status: Tensor, start_iterations: Tensor) -> Answer:
        """Return the answer in the last ``state``, with its predicted errors checked against the frame."""
        return Answer.of(problem, checked(problem, self.final_solution(problem, state)), status, start_iterations)

    def answer_so_far(self, problem: Problem, state: Any) -> Answer:
        """Return the answer in a state of any stage, for a callback."""
        zeros = torch.zeros(len(problem.y), dtype=torch.long, device=problem.y.device)
        answer = Answer.of(problem, self.solution(problem, state), zeros + Status.OUT_OF_ITERATIONS, zeros)
        return within_shown_power(problem, answer) if self.seeks_faults else answer

    def run_stages(self, problem: Problem, tally: Tally, stages: Sequence[Stage] = ()) -> tuple[Any, Tensor, Tensor]:
        """Run these ``stages``, or else its own.

        Returns:
            The last state, and each frame's `Status` and its iterations before the last stage, (B,).
        """

        def so_far(rows: list[int], batch: Batch) -> Estimate:
            running = batch.read("problem")
            return restore(running, self.answer_so_far(running, batch.read("state")), tally.iterations(rows))

        def watch(rows: list[int], batch: Batch) -> None:
            tally.count(rows, lambda: batch.read("pacing").damping, partial(so_far, rows, batch))

        state = None
        layout = StateLayout(len(problem.y))
        iterations = start_iterations = status = torch.zeros(len(problem.y), dtype=torch.long, device=problem.y.device)
        for stage in stages or self.stages(problem):
            outcome = run_stage(stage, problem, state, watch, layout)
            state = outcome.state
            start_iterations = iterations
            iterations = iterations + outcome.iterations
            # A later stage goes on from the best state, but does not hide that an earlier one diverged.
            if not stage.provisional:
                status = torch.where(status == Status.DIVERGED, status, outcome.status)
        return state, status, start_iterations
