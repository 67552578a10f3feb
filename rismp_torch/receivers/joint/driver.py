"""The one driver under a schedule. It runs a `Model` of the channel on the pilots, and then with the data detected."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.tensors import power
from rismp_torch.problem.checks import check_count
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.calibration.schedule import with_unknown_symbols
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.detection import detect_through
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.stage import Stage, State

_PATIENCE = 40  # Iterations after which the tolerance widens, since a fit that moves within its error gains no more.


@dataclass(frozen=True)
class Fit(State):
    """What a `Model` carries between iterations. A subclass adds its own fields.

    Its ``change`` is the last squared step, divided by the error variance that the fit predicts.

    Attributes:
        evidence: what it is fitted to. The driver replaces it as data are detected and impairments are refitted.
    """

    evidence: Evidence

    @property
    def problem(self) -> Problem:
        """The frames."""
        return self.evidence.problem


class Model:
    """A model of the channel under a schedule. A subclass writes `start`, `update` and `report`."""

    tolerance, damping = 1e-3, 1.0
    """The tolerance and the damping of its stages."""

    uses_data = True
    """If not, the channel comes from the pilots alone, and the data are detected once through it."""

    def start(self, evidence: Evidence) -> Any:
        """Return a first `Fit`."""
        raise NotImplementedError

    def update(self, fit: Any, control: Control) -> Any:
        """Return ``fit`` after one iteration on its evidence."""
        raise NotImplementedError

    def report(self, fit: Any) -> Solution:
        """Return the `Solution` of ``fit``, built by `Evidence.solution`."""
        raise NotImplementedError

    def final_report(self, fit: Any) -> Solution:
        """Return `report` at the end of a stage. It may compute costlier variances."""
        return self.report(fit)

    def for_detection(self, fit: Any, control: Control) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, the blocks' channels (B, P, K, M), and the noise (B, 1, 1) with the channel's error in it."""
        found = self.report(fit)
        return fit.problem.y, found.channel, control.scaled("x_noise", found.noise_var.maximum(fit.residual))

    def searches(self) -> list[Stage]:
        """Return stages that look for a good start. Each is entered with a `Fit`."""
        return []

    def entered(self, fit: Any, on_data: bool) -> Any:
        """Return ``fit`` as it begins the stage on the pilots, or that ``on_data``."""
        return fit

    def reobserved(self, fit: Any) -> Any:
        """Return ``fit`` after y, the pilots or the phases in its evidence have been corrected."""
        return fit

    def memory(self, problem: Problem) -> int:
        """Return the bytes that a frame needs beyond those that its sizes suggest."""
        return 0


@dataclass(frozen=True)
class JointState(State):
    """The ``fit`` of a ``model``, and the cascade's mean error variance (B, 1, 1) that the pilots alone left."""

    model: Model
    fit: Any
    pilot_error: Tensor

    def after(self, fit: State) -> "JointState":
        """Return the state with another ``fit``."""
        return replace(self, residual=fit.residual, change=fit.change, fit=fit)


class JointReceiver(Receiver):
    """Joint estimation and detection with any `Model` of the channel.

    It runs the stages and the detector, decides when to stop, and updates the fit when impairments are refitted.

    Args:
        model: the one to run. A subclass may choose one for each problem in `model_for` instead.
        max_iterations: the cap on each stage.
    """

    fits_impairments = True

    def __init__(self, model: Model | None = None, *, max_iterations: int = 200) -> None:
        super().__init__()
        self.model = model
        self.detector = Detector()
        self.max_iterations = check_count("max_iterations", max_iterations)

    def model_for(self, problem: Problem) -> Model:
        """Return the model that suits these frames."""
        if not isinstance(self.model, Model):
            raise InputError(f"JointReceiver takes a Model, not {self.model!r}; pass an instance of a subclass")
        return self.model

    def stages(self, problem: Problem) -> list[Stage]:
        return self.stages_of(self.model_for(problem), problem)

    def stages_of(self, model: Model, problem: Problem) -> list[Stage]:
        """Return the stages that fit ``model``: its searches, one on the pilots, and one on the data if it has any."""
        if needed := len(problem.y) * model.memory(problem):
            require_memory(needed, f"{len(problem.y)} frames with {problem.sizes}", problem.y.device, in_parts=True)
        pilots = Stage(
            lambda _, fit: model.entered(fit, False),
            lambda _, fit, control: model.update(fit, control),
            self.max_iterations,
            tolerance=0,
            epsilon=model.tolerance,
            damping=model.damping,
        )
        stages = [self._driven(model, stage) for stage in (*model.searches(), pilots)]
        if not (problem.data_slots and model.uses_data):
            return stages
        on_data = self._driven(model, replace(pilots, step=partial(self._detect_and_update, model)))
        return [*stages[:-1], replace(stages[-1], provisional=True), replace(on_data, enter=self._add_data)]

    def _driven(self, model: Model, stage: Stage) -> Stage:
        """Turn a stage of a `Fit` into one of a `JointState`."""

        def enter(problem: Problem, state: JointState | None) -> JointState:
            if state is None:
                fit = model.start(Evidence.of_pilots(problem))
                state = JointState(fit.residual, fit.change, model, fit, torch.zeros_like(problem.noise_var))
            return state.after(stage.enter(problem, state.fit))

        def step(problem: Problem, state: JointState, control: Control) -> JointState:
            fit = stage.step(problem, state.fit, control)
            return state.after(replace(fit, change=fit.change / (1 + (control.iteration / _PATIENCE) ** 4)))

        needed = stage.needed
        return replace(
            stage,
            enter=enter,
            step=step,
            leave=lambda state: replace(state, fit=stage.leave(state.fit)),
            max_iterations=min(stage.max_iterations, self.max_iterations),
            reported=lambda state: state.change,
            needed=needed and (lambda problem, state: needed(problem, state.fit)),
        )

    def _add_data(self, problem: Problem, state: JointState) -> JointState:
        pilot_error = state.model.final_report(state.fit).predicted_error()
        state = state.after(state.model.entered(state.fit, True))
        return replace(state, residual=power(problem.y), pilot_error=pilot_error)

    def _detected(self, model: Model, fit: Fit, control: Control) -> Evidence:
        seen = model.for_detection(fit, control)
        symbols = detect_through(self.detector, fit.problem, fit.evidence.symbols.prior, *seen)
        return replace(fit.evidence, symbols=symbols, on_data=True)

    def _detect_and_update(self, model: Model, problem: Problem, fit: Fit, control: Control) -> Fit:
        return model.update(replace(fit, evidence=self._detected(model, fit, control)), control)

    def reobserved(self, problem: Problem, state: JointState) -> JointState:
        fit = replace(state.fit, evidence=state.fit.evidence.reobserved(problem))
        return replace(state, fit=state.model.reobserved(fit))

    def solution(self, problem: Problem, state: JointState) -> Solution:
        return state.model.report(state.fit)

    def final_solution(self, problem: Problem, state: JointState) -> Solution:
        solution = state.model.final_report(state.fit)
        if problem.data_slots and not state.model.uses_data:
            detected = self._detected(state.model, state.fit, Control(0, state.fit.change, state.fit.change)).symbols
            solution = replace(solution, x=detected.x, data_message=problem.data_message(detected.message))
        return with_unknown_symbols(problem, solution, state.fit.evidence.symbols.freedom, state.pilot_error)
