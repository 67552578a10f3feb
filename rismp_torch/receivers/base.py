"""What all receivers share: stages run in turn, and the way back to the caller's units."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn

from rismp_torch.numerics.batches import take_frames
from rismp_torch.numerics.guard import guarded
from rismp_torch.numerics.tensors import to_device
from rismp_torch.problem import Estimate, Problem, Solution, Status
from rismp_torch.problem.restore import restore
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers.calibration import calibrate
from rismp_torch.receivers.calibration.left_out import noise_left_out
from rismp_torch.receivers.features import refuse
from rismp_torch.receivers.loop import Batch, run_stage
from rismp_torch.receivers.stage import Stage
from rismp_torch.receivers.stepping import StateLayout


@dataclass(frozen=True)
class Progress:
    """The frames that have just taken a step.

    Attributes:
        frames: their indices in the flattened batch.
        iterations: how many steps each has taken.
        damping: the damping that each used, (frames,).
        estimate: computes their present estimate, at the cost of about a third of an iteration.
    """

    frames: list[int]
    iterations: list[int]
    damping: Tensor
    estimate: Callable[[], Estimate]


Callback = Callable[[Progress], None]


class Rivals:
    """Counts the steps of the fits that ``solution`` is weighed against, and shows each to the ``callback``."""

    def __init__(self, problem: Problem, solution: Solution, iterations: Tensor, callback: Callback | None) -> None:
        self.problem, self.solution, self.callback = problem, solution, callback
        self.steps: list[int] = iterations.tolist()

    def count(self, frames: list[int], damping: Tensor) -> None:
        """Note one step of a rival for these ``frames``."""
        for frame in frames:
            self.steps[frame] += 1
        if self.callback is not None:
            taken = [self.steps[frame] for frame in frames]
            shown = partial(_unfinished, *take_frames((self.problem, self.solution), frames), taken)
            self.callback(Progress(frames, taken, damping.flatten(), shown))

    def following(self, frames: list[int]) -> Callback:
        """Return the callback for a rival that runs on these ``frames``."""
        return lambda progress: self.count([frames[row] for row in progress.frames], progress.damping)

    @property
    def iterations(self) -> Tensor:
        """Each frame's steps so far, its own and its rivals', (B,)."""
        return to_device(self.steps, self.problem.y.device)


def _unfinished(problem: Problem, solution: Solution, taken: list[int]) -> Estimate:
    steps = to_device(taken, problem.y.device)
    return restore(problem, solution, steps, torch.zeros_like(steps), torch.full_like(steps, Status.OUT_OF_ITERATIONS))


class Receiver(nn.Module):
    """Turns a `Problem` into an `Estimate`. A subclass gives its `stages` and reads its `solution`."""

    uses_shape = False
    """Whether its `Problem` holds the arrays' shapes."""

    uses_statistics = False
    """Whether it takes the `Statistics` of the hops. If not, they are refused."""

    shares_band = False
    """Whether it takes all subcarriers of a frame as one `Problem`. If not, it is run on each."""

    trainable: tuple[str, ...] = ()
    """The parameters that its steps read from their `Control`. Without any, it cannot be `Unrolled`."""

    fits_impairments = False
    """Whether its frames may change between iterations, which it then follows in `reobserved`."""

    keeps_graph = False
    """Whether its estimates carry gradients."""

    features: Mapping[str, str] = MappingProxyType({})
    """Where it differs from what those flags say, as in ``{"prior": "ignores"}``. `support` gives its whole row."""

    @property
    def wrapped(self) -> "Receiver":
        """The receiver that does the work: itself, unless it wraps another."""
        return self

    @classmethod
    def default_settings(cls) -> dict[str, Any]:
        """Return the keyword arguments of its constructor, with their defaults."""
        defaults: dict[str, Any] = {}
        for each in reversed(cls.__mro__):
            if issubclass(each, Receiver):
                parameters = inspect.signature(each.__init__).parameters.values()
                defaults |= {item.name: item.default for item in parameters if item.kind is item.KEYWORD_ONLY}
        return defaults

    def extra_repr(self) -> str:
        """Show the settings in ``print(receiver)``, above its layers."""
        return ", ".join(f"{name}={getattr(self, name)}" for name in self.default_settings() if hasattr(self, name))

    def stages(self, problem: Problem) -> list[Stage]:
        """Return the stages to run in turn; none for a receiver that does not iterate."""
        return []

    def unrolled_stages(self, problem: Problem) -> tuple[Stage, Stage]:
        """Return the two stages that `Unrolled` runs: the first and the last, or else the only one twice."""
        first, *later = self.stages(problem)
        return first, later[-1] if later else replace(first, enter=lambda _, state: state)

    def solution(self, problem: Problem, state: Any) -> Solution:
        """Return what a state of any stage says, or solve ``problem`` directly if there are no stages."""
        raise NotImplementedError

    def final_solution(self, problem: Problem, state: Any) -> Solution:
        """Return `solution` for the last state. It may take longer over its variances, which no callback waits for."""
        return self.solution(problem, state)

    def weigh_rivals(self, problem: Problem, state: Any, solution: Solution, rivals: Rivals) -> Solution:
        """Return the final ``solution`` after weighing it against other fits, whose steps ``rivals`` counts."""
        return solution

    def reobserved(self, problem: Problem, state: Any) -> Any:
        """Return ``state`` for a ``problem`` whose y, pilots, phases or symbols' prior have just been corrected."""
        return state

    def check(self, blocks: int, known_rows: int, direct_path: bool) -> None:
        """Raise `InputError` if this receiver cannot take frames of such a kind."""
        kinds = {
            "one_setting": blocks == 1,
            "schedule": blocks > 1,
            "known_rows": known_rows,
            "direct_path": direct_path,
        }
        refuse(self, [feature for feature, is_asked in kinds.items() if is_asked])

    def check_sizes(self, sizes: Sizes) -> None:
        """Raise `InputError` if this receiver cannot take frames of these sizes and shapes."""

    def graph_mode(self) -> AbstractContextManager[Any]:
        """Return the context to run in: without gradients, unless this receiver `keeps_graph`."""
        return nullcontext() if self.keeps_graph else torch.no_grad()

    def forward(self, problem: Problem, callback: Callback | None = None) -> Estimate:
        """Estimate each frame of ``problem``; ``callback`` is called after every iteration."""
        self.check(problem.sizes.phase_blocks, problem.known_rows.shape[1], problem.direct_path)
        self.check_sizes(problem.sizes.unfolded(problem.band))
        with self.graph_mode(), guarded(problem.y.device, problem.sizes.factored, problem.noise_var.dtype):
            # Impairments that are refitted after each iteration put their own stages around this receiver's.
            runner, problem = (self, problem) if problem.refit is None else problem.refit.around(self)
            solution, *counters = runner.solve(problem, callback)
            found = restore(problem, solution, *counters)
            return self._checked(problem, solution, found) if runner is self and not self.keeps_graph else found

    def _checked(self, problem: Problem, solution: Solution, found: Estimate) -> Estimate:
        """Receive a frame again if its settings predict each other worse than the noise explains, at their level."""
        level = noise_left_out(problem, solution)
        if not (frames := level.flatten().nonzero()[:, 0].tolist()):
            return found
        some, level = take_frames((problem, level), frames)
        some = replace(some, noise_var=level, noise_min=level, noise_max=level)
        safer, index = restore(some, *self.solve(some)), to_device(frames, level.device)
        first = found.of_frames(index)
        marked: dict[str, Any] = {
            "noise_var": first.noise_var,
            "residual": safer.residual * safer.noise_var / first.noise_var,
            "iterations": first.iterations + safer.iterations,
            "status": safer.status.where(safer.status == Status.DIVERGED, Status.POOR_FIT),
        }
        return found.with_frames(index, replace(safer, **marked))

    def solve(self, problem: Problem, callback: Callback | None = None) -> tuple[Solution, Tensor, Tensor, Tensor]:
        """Return the calibrated solution, and each frame's ``iterations``, ``start_iterations`` and `Status`, (B,)."""
        state, iterations, start_iterations, status = self.run_stages(problem, callback)
        solution, iterations = self._concluded(problem, state, iterations, callback)
        return solution, iterations, start_iterations, status

    def _concluded(
        self, problem: Problem, state: Any, steps: Tensor, callback: Callback | None
    ) -> tuple[Solution, Tensor]:
        """Return the calibrated solution for the last ``state``, and the ``steps`` (B,) with any rivals' added."""
        solution = self.final_solution(problem, state)
        rivals = Rivals(problem, solution, steps, callback)
        return calibrate(problem, self.weigh_rivals(problem, state, solution, rivals)), rivals.iterations

    def run_stages(self, problem: Problem, callback: Callback | None) -> tuple[Any, Tensor, Tensor, Tensor]:
        """Return the last state, and the counters of `solve`."""
        state = None
        iterations = start_iterations = status = torch.zeros(len(problem.y), dtype=torch.long, device=problem.y.device)
        counts, layout = [0] * len(problem.y), StateLayout(len(problem.y))

        def so_far(batch: Batch, taken: list[int]) -> Estimate:
            running = batch.read("problem")
            return _unfinished(running, self.solution(running, batch.read("state")), taken)

        def watch(frames: list[int], batch: Batch) -> None:
            for frame in frames:
                counts[frame] += 1
            taken = [counts[frame] for frame in frames]
            if callback is not None:
                damping = batch.read("pacing").damping.flatten()
                callback(Progress(frames, taken, damping, partial(so_far, batch, taken)))

        for stage in self.stages(problem):
            outcome = run_stage(stage, problem, state, watch, layout)
            state, start_iterations, iterations = outcome.state, iterations, iterations + outcome.iterations
            # A later stage goes on from the best state, but does not hide that an earlier one diverged.
            if not stage.provisional:
                status = torch.where(status == Status.DIVERGED, status, outcome.status)
        return state, iterations, start_iterations, status
