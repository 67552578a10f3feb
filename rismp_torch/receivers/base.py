"""`Receiver`: the steps that take a normalised frame to its estimate."""

import inspect
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch

from rismp_torch.impairments.registry import with_absent_values
from rismp_torch.numerics.guard import guarded
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.restore import restore
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers.calibration import calibrate
from rismp_torch.receivers.choosing import choose
from rismp_torch.receivers.explaining import explain
from rismp_torch.receivers.progress import Callback, Tally
from rismp_torch.receivers.solver import Solver
from rismp_torch.receivers.solving import solve
from rismp_torch.receivers.stage import Stage


class Receiver(Solver):
    """Turns a `Problem` into an `Estimate`. A subclass gives its `stages` and reads its `solution`."""

    trainable: tuple[str, ...] = ()
    """The parameters that its steps read from their `Control`. Without any, it cannot be `Unrolled`."""

    unrolls_rivals = True
    """Whether it still weighs its rivals when it is `Unrolled`."""

    def forward(self, problem: Problem, callback: Callback | None = None) -> Estimate:
        """Estimate each frame of a normalised ``problem``; ``callback`` is called after every iteration.

        It fits the model that the caller has stated, and tests the residual for faults such as a carrier offset. It
        fits those too and keeps each frame's best fit, calibrates the predicted errors, and restores the units.
        """
        tally = Tally.of(problem, callback)
        with self.graph_mode(), guarded(problem.y.device, problem.sizes.factored, problem.noise_var.dtype):
            first = solve(self, problem, tally)
            explanations = explain(self, problem, first)
            chosen = with_absent_values(problem, choose(self, problem, first, explanations, tally))
            return restore(problem, calibrate(problem, chosen), tally.iterations())

    @property
    def wrapped(self) -> "Receiver":
        """The receiver that does the work: itself, unless it wraps another."""
        return self

    @classmethod
    def default_settings(cls) -> dict[str, Any]:
        """Return the keyword arguments of its constructor, with their defaults."""
        defaults: dict[str, Any] = {}
        for base in reversed(cls.__mro__):
            if issubclass(base, Receiver):
                parameters = inspect.signature(base.__init__).parameters.values()
                defaults |= {item.name: item.default for item in parameters if item.kind is item.KEYWORD_ONLY}
        return defaults

    def extra_repr(self) -> str:
        """Show the settings in ``print(receiver)``, above its layers."""
        return ", ".join(f"{name}={getattr(self, name)}" for name in self.default_settings() if hasattr(self, name))

    def unrolled_stages(self, problem: Problem) -> tuple[Stage, Stage]:
        """Return the two stages that `Unrolled` runs: the first and the last, or else the only one twice."""
        first, *later = self.stages(problem)
        return first, later[-1] if later else replace(first, enter=lambda _, state: state)

    def check_sizes(self, sizes: Sizes) -> None:
        """Raise `InputError` if this receiver cannot take frames of these sizes and shapes."""

    def graph_mode(self) -> AbstractContextManager[Any]:
        """Return the context to run in: without gradients, unless this receiver `keeps_graph`."""
        return nullcontext() if self.keeps_graph else torch.no_grad()
