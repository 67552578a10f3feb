"""One iteration of the loop: take a stage's step, accept or undo it, and adapt the damping of the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rismp_torch.numerics.batches import Field, choose_frames, frame_tensors, narrow_fields, take_frames
from rismp_torch.numerics.tensors import positive, power
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.stage import Stage, State

_BACK_OFF, _RECOVERY = 0.5, 1.1  # Factors on the pace after a step that is undone, and after one that is kept.
_CALM_DOWN, _CALM_RECOVERY = 0.75, 1.02  # The same after a step that oscillates, and after one that does not.
_UNROLLED_BACK_OFF = 0.3  # An unrolled stage has no step to spare, so it backs off firmly.
_UNROLLED_MEMORY = 0.7  # The share of the pace's logarithm that is left after a good unrolled step.
_JITTER, _JITTER_STEPS = 3, 30  # Within this factor of the tolerance for so many steps, a frame counts as settled.
_MIN_PACE = 1 / 32  # With a smaller factor on the damping, a frame would not converge within its cap.
_BLOW_UP = 10.0  # A residual this many times y's power: far worse than estimating nothing.
_RELAPSE = 3.0  # A frame that ends with this many times its best residual counts as diverged.


class StateLayout:
    """Records which of a state's tensors of one or two axes are ``per_frame``, in a batch of so many ``frames``."""

    def __init__(self, frames: int) -> None:
        self.frames = frames
        self.per_frame = set[Field]()
        self._seen = set[Field]()

    def note(self, state: State, for_one_frame: Callable[[], State] | None = None) -> None:
        """Classify new fields. A shared tensor may have the batch's length by chance, so check on one frame's state."""
        lengths = {field: length for field, length in narrow_fields(state).items() if field not in self._seen}
        self._seen |= lengths.keys()
        if self.frames > 1 and (likely := [field for field, length in lengths.items() if length == self.frames]):
            alone = {} if for_one_frame is None else narrow_fields(for_one_frame())
            self.per_frame.update(field for field in likely if alone.get(field, 1) == 1)


@dataclass(frozen=True)
class Pacing:
    """The loop's own numbers for each frame, all (B, 1, 1).

    Attributes:
        pace: the factor on the stage's damping.
        damping: what the last step used.
        almost_settled: counts the latest steps that were close to the tolerance.
        limit: the residual above which the frame has blown up.
    """

    pace: Tensor
    damping: Tensor
    almost_settled: Tensor
    limit: Tensor


@dataclass(frozen=True)
class Running:
    """Frames that have not ended, with each one's latest state and the one that had the least residual."""

    problem: Problem
    state: State
    best: State
    pacing: Pacing

    @classmethod
    def entering(cls, stage: Stage, problem: Problem, state: State) -> "Running":
        """Return the frames before the first step of ``stage``."""
        limit = _BLOW_UP * (power(problem.y) + problem.signal_power)
        zeros = torch.zeros_like(limit)
        return cls(problem, state, state, Pacing(zeros + stage.first_pace, zeros, zeros, limit))


class Verdict(NamedTuple):
    """What a step did to one frame. A step that is neither ``taken`` nor ``undone`` has blown up."""

    taken: bool
    undone: bool
    settled: bool
    is_best: bool
    relapsed: bool


def read_verdicts(flags: Tensor) -> list[Verdict]:
    """Bring the ``flags`` (B, 5, 1) of `try_step` to the host. This is an iteration's one wait for the device."""
    return [Verdict(*frame) for frame in flags.flatten(1).tolist()]


def _is_finite(stage: Stage, state: State, checked: State | None) -> Tensor:
    """Tell (B, 1, 1) whether ``state`` is finite. Tensors that it shares with a ``checked`` state are skipped."""
    known = {id(tensor) for tensor in frame_tensors(checked)}
    unread = {
        id(tensor): tensor
        for tensor in frame_tensors(state if stage.reported is None else stage.reported(state))
        if id(tensor) not in known
    }
    sums = [tensor.sum(tuple(range(1, tensor.ndim))).real for tensor in (state.residual, *unread.values())]
    return torch.stack(sums).isfinite().all(0)[:, None, None]


def _adapt(stage: Stage, run: Running, trial: State, sound: Tensor) -> tuple[Tensor, Tensor]:
    """Return which frames undo the step to ``trial``, and the pace of the next step, both (B, 1, 1)."""
    undone = torch.zeros_like(sound)
    pace = run.pacing.pace
    if stage.parameters:
        # The pace falls smoothly with any rise of the residual. It recovers slowly, since a frame that has oscillated
        # once tends to do so again.
        if stage.slack is not None:
            rose = trial.residual > (1 + stage.slack) * run.best.residual
            undone = torch.where(sound, rose, pace > _UNROLLED_BACK_OFF)
        calm = (positive(run.best.residual) / positive(trial.residual)).clamp(_MIN_PACE**0.5, 1).square()
        pace = torch.where(undone, pace * _UNROLLED_BACK_OFF, calm.minimum(pace**_UNROLLED_MEMORY))
    elif stage.slack is not None:
        # At the least pace, accept a rise: some fixed points have a larger residual than the way to them.
        undone = ~(sound & (trial.residual <= (1 + stage.slack) * run.state.residual)) & (pace > _MIN_PACE)
        pace = (pace * torch.where(undone, _BACK_OFF, _RECOVERY)).clamp(_MIN_PACE, stage.max_pace)
    elif stage.overshot is not None:
        pace = (pace * torch.where(stage.overshot(trial), _CALM_DOWN, _CALM_RECOVERY)).clamp(_MIN_PACE, stage.max_pace)
    return undone, pace


def try_step(stage: Stage, run: Running, iteration: Any, renews: bool = False) -> tuple[State, Pacing, Tensor]:
    """Return the state after a step, the pacing for the next, and each frame's `Verdict` as flags (B, 5, 1).

    Nothing is read on the host, so all of this can be compiled, with ``iteration`` as a tensor.
    """
    pace = run.pacing.pace
    damping = (stage.damping * (pace if stage.adaptive else torch.ones_like(pace))).clamp_max(1)
    parameters = stage.parameters[iteration] if stage.parameters else {}
    control = Control(iteration, damping, pace, stage.max_iterations, parameters, renews)
    damping = control.share("damping", damping)
    trial = stage.step(run.problem, run.state, replace(control, damping=damping))

    sound = _is_finite(stage, trial, None if control.is_first else run.state) & (trial.residual <= run.pacing.limit)
    undone, pace = _adapt(stage, run, trial, sound)
    taken = sound & ~undone
    almost_settled = run.pacing.almost_settled
    if stage.epsilon is None:
        threshold = stage.tolerance * damping.square() * run.problem.noise_share
        almost_settled = (almost_settled + 1) * (trial.change <= _JITTER * threshold)
        settled = (trial.change <= threshold) | (almost_settled >= _JITTER_STEPS)
    else:
        settled = trial.change <= stage.epsilon
    is_best = taken & (trial.residual <= run.best.residual)
    relapsed = trial.residual > _RELAPSE * torch.maximum(run.best.residual, run.problem.noise_max)
    flags = torch.cat([taken, undone, settled, is_best, relapsed], 1)
    return trial, Pacing(pace, damping, almost_settled, run.pacing.limit), flags


@dataclass(frozen=True)
class PlainBatch:
    """The running frames as one batch of complex tensors, which shrinks as they end."""

    run: Running
    layout: StateLayout

    def step(self, stage: Stage, iteration: int, renews: bool) -> tuple["PlainBatch", list[Verdict]]:
        """Return the frames after one step, and the verdict on each."""
        trial, pacing, flags = try_step(stage, self.run, iteration, renews)
        if not iteration:
            self.layout.note(trial)
        verdicts = read_verdicts(flags)
        state = choose_frames([verdict.taken for verdict in verdicts], trial, self.run.state, self.layout.per_frame)
        best = choose_frames([verdict.is_best for verdict in verdicts], trial, self.run.best, self.layout.per_frame)
        return replace(self, run=Running(self.run.problem, state, best, pacing)), verdicts

    def read(self, name: str, rows: list[int] | None = None) -> Any:
        """Return the field ``name`` of `Running`, for these ``rows`` or for all."""
        value = getattr(self.run, name)
        return value if rows is None else take_frames(value, rows, self.layout.per_frame)

    def keep(self, rows: list[int]) -> "PlainBatch":
        """Return the batch with these ``rows`` alone."""
        return replace(self, run=take_frames(self.run, rows, self.layout.per_frame))
