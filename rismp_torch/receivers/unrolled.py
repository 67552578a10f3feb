"""Deep unfolding: a receiver's own steps for a fixed number of iterations, with trainable parameters for each."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from rismp_torch.errors import InputError
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.checks import check_count
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.solution import Solution, Status
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.joint.driver import JointReceiver
from rismp_torch.receivers.progress import Callback, Tally
from rismp_torch.receivers.rerun import again
from rismp_torch.receivers.stage import Stage

_SLACK = 1.0  # Undo a step that doubles the residual. Later steps were trained to correct a smaller rise.


class Unrolled(Receiver):
    """``receiver`` as a network of fixed depth, through which gradients flow.

    Pass it as `estimate`'s ``algorithm``. The result then keeps its graph, unless under ``torch.no_grad()``, and
    gradients reach this module's parameters, those of any prior, and the arrays.

    Each name in the receiver's ``trainable`` has one parameter for each iteration. It starts at 0, which gives the
    receiver's tuned value, and all are of like scale, so one learning rate suits them. No frame stops early. A step
    that raises the residual damps the next ones, and outside training it is undone if it doubles it.

    A frame that blows up returns its best finite state as ``DIVERGED``, and passes no gradient.

    Args:
        receiver: `BAMP`, `BUTAMP`, `BVAMP`, `ScheduledEM`, or one of your own that names its ``trainable`` values.
        iterations: on the known rows (under a schedule, the pilots) and then on all of y; or one count for both.

    Attributes:
        trained_on: plain values that say what the weights were trained on. They are saved with them.
    """

    keeps_graph = True

    def __init__(self, receiver: Receiver, iterations: int | Sequence[int]) -> None:
        super().__init__()
        if not isinstance(receiver, Receiver):
            raise InputError(f"Unrolled takes a receiver, such as BAMP(), not {receiver!r}")
        if not receiver.trainable:
            raise InputError(
                f"{type(receiver).__name__} cannot be unrolled, since it names no trainable values; BAMP, BUTAMP, "
                f"BVAMP and ScheduledEM can"
            )
        counts: Any = (iterations,) * 2 if isinstance(iterations, Integral) else iterations
        if not isinstance(counts, Sequence) or len(counts) != 2:
            raise InputError(f"iterations must be one count or two, such as (8, 8), not {iterations!r}")
        self.receiver = receiver
        self.iterations = tuple(int(check_count("iterations", count)) for count in counts)
        self.uses_shape, self.shares_band = receiver.uses_shape, receiver.shares_band
        self.uses_statistics, self.fits_impairments = receiver.uses_statistics, receiver.fits_impairments
        self.seeks_faults = receiver.seeks_faults
        # Under a schedule it trains EP on the cascade, which has no use for a prior of the entries.
        self.features = {"prior": "ignores"} if isinstance(receiver, JointReceiver) else {}
        self.trained_on: dict[str, Any] = {}
        # Keyed by the receiver's name, so that load_state_dict refuses the weights of another.
        weights = nn.ParameterDict({name: torch.zeros(sum(self.iterations)) for name in receiver.trainable})
        self.weights = nn.ModuleDict({type(receiver).__name__: weights})

    @property
    def wrapped(self) -> Receiver:
        return self.receiver.wrapped

    def stages(self, problem: Problem) -> list[Stage]:
        names, values = zip(*self.weights[type(self.receiver).__name__].named_parameters(), strict=True)
        # One table, so that a parameter that these frames do not use gets a gradient of 0, and not None.
        table = torch.stack(values, 1).real.to(problem.noise_var)
        return [
            replace(
                stage,
                max_iterations=len(rows),
                parameters=[dict(zip(names, row, strict=True)) for row in rows],
                # In training no step is undone, since its parameters would get no gradient.
                slack=None if self.training and torch.is_grad_enabled() else _SLACK,
                first_pace=1.0,
                provisional=False,
            )
            for stage, rows in zip(self.receiver.unrolled_stages(problem), table.split(self.iterations), strict=True)
        ]

    def solution(self, problem: Problem, state: Any) -> Solution:
        return self.receiver.solution(problem, state)

    def final_solution(self, problem: Problem, state: Any) -> Solution:
        return self.receiver.final_solution(problem, state)

    def weigh_rivals(self, problem: Problem, state: Any, answer: Answer, tally: Tally) -> Answer:
        return self.receiver.weigh_rivals(problem, state, answer, tally) if self.receiver.unrolls_rivals else answer

    def kinds(self, problem: Problem) -> Tensor | None:
        return self.receiver.kinds(problem)

    def reobserved(self, problem: Problem, state: Any) -> Any:
        return self.receiver.reobserved(problem, state)

    def check_sizes(self, sizes: Sizes) -> None:
        self.receiver.check_sizes(sizes)

    def forward(self, problem: Problem, callback: Callback | None = None) -> Estimate:
        found = super().forward(problem, callback)
        if not (torch.is_grad_enabled() and (found.status == Status.DIVERGED).any()):
            return found
        # Even a zero gradient turns into NaN on its way back through an overflow, and the parameters are shared. So
        # the other frames are run again, in a graph of their own.
        found = found.mapped(lambda _, value: value.detach())
        if (is_sound := found.status != Status.DIVERGED).any():
            return again(found, is_sound, lambda _, sound: self.forward(sound), problem)
        nothing = sum(weight.real[:0].sum() for weight in self.parameters())  # So that backward() can still be called.
        return found.mapped(
            lambda _, value: value + nothing if value.is_floating_point() or value.is_complex() else value
        )
