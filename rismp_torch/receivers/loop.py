"""The one loop that every iterative receiver runs on. It owns damping, stopping and status, frame by frame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import Field, choose_frames, frame_tensors, join_frames, narrow_fields, take_frames
from rismp_torch.numerics.products import rough_in, rounding
from rismp_torch.numerics.real_products import Converted
from rismp_torch.numerics.tensors import positive, power, to_device
from rismp_torch.problem import Problem, Status
from rismp_torch.receivers.control import Control

_BACK_OFF, _RECOVERY = 0.5, 1.1  # Factors on the pace after a step that is undone, and after one that is kept.
_CALM_DOWN, _CALM_RECOVERY = 0.75, 1.02  # The same after a step that swings back, and after one that does not.
_UNROLLED_BACK_OFF = 0.3  # An unrolled stage has no step to spare, so it backs off firmly.
_UNROLLED_MEMORY = 0.7  # The share of the pace's logarithm that is left after a good unrolled step.
_JITTER, _JITTER_STEPS = 3, 30  # So near the tolerance for so long, an iteration only jitters.
_MIN_PACE = 1 / 32  # Slower, a frame would not arrive within its cap.
_BLOW_UP = 10.0  # A residual this many times y's power: far worse than estimating nothing.
_RELAPSE = 3.0  # An end this many times worse than the best residual has lost what it had found.
_HIDDEN = 30  # Rounding is hidden under a residual this many times as large.
_VISIBLE = 10  # Rounding alone makes steps of up to half this many times its power, which would never settle.
_ROUGH_SHARE = 0.25  # Of the cap. A frame that takes longer may be held up by rounding.


@dataclass(frozen=True)
class State:
    """What a receiver carries between iterations, in any nesting of dataclasses, lists, tuples, dicts and priors.

    Tensors have the batch first, and are sliced when frames finish. One of one or two axes may also be shared by all.

    Attributes:
        residual: the mean of |y − fit|² over the entries that the stage uses, (B, 1, 1).
        change: the squared relative change of the estimate in the last step, (B, 1, 1).
    """

    residual: Tensor
    change: Tensor


@dataclass(frozen=True)
class Stage:
    """A run of like iterations.

    Attributes:
        enter: makes the stage's first state from the last stage's final one, or from None.
        step: one iteration. It must not modify its state, nor read tensors on the host.
        tolerance: a frame stops when its change is below this, times damping² and the noise's share of y,
            or has stayed just above that for long.
        epsilon: if given, the frame stops when its change is below this instead.
        slack: a step that raises the residual by more than this share is undone, and the pace halved.
            None never undoes a step.
        overshot: tells (B, 1, 1) whether a state's last step swung back on the one before. Such a step is kept,
            but slows the pace.
        max_pace: how far the pace may grow while steps succeed.
        adaptive: whether the pace scales ``damping``.
        provisional: the next stage may discard this one's result, so its divergence is not the frame's.
        first_pace: where the pace starts.
        parameters: for each iteration, its `Control.parameters`. With them, no frame stops early.
        reported: gives the parts of a state that a result needs and the residual does not follow from. Only they are
            then checked to be finite, and not the whole state.
        needed: tells (B, 1, 1), from the last stage's final state, which frames run this one. By default all do.
        rough: whether large products may be rounded, while a frame's residual and its steps are far larger than that.
            A frame's last step never is.
    """

    enter: Callable[[Problem, Any], State]
    step: Callable[[Problem, Any, Control], State]
    max_iterations: int
    tolerance: float
    epsilon: float | None = None
    damping: float = 1.0
    slack: float | None = None
    overshot: Callable[[Any], Tensor] | None = None
    max_pace: float = 1.0
    adaptive: bool = True
    provisional: bool = False
    first_pace: float = 1.0
    parameters: Sequence[Mapping[str, Tensor]] = ()
    reported: Callable[[Any], Any] | None = None
    needed: Callable[[Problem, Any], Tensor] | None = None
    rough: bool = False


@dataclass(frozen=True)
class Outcome:
    """Each frame's final state, its iterations (B,) and its `Status` (B,)."""

    state: Any
    iterations: Tensor
    status: Tensor


Watcher = Callable[[list[int], Problem, Any, Tensor], None]
"""Called after each step with the running frames' indices, and their problem, state and damping."""


class StateLayout:
    """Knows which of a state's tensors of one or two axes are ``per_frame``, in a batch of so many ``frames``."""

    def __init__(self, frames: int) -> None:
        self.frames, self.per_frame, self._seen = frames, set[Field](), set[Field]()

    def note(self, state: State, for_one_frame: Callable[[], State] | None = None) -> None:
        """Decide for the fields that are new. A shared tensor may be as long as the batch; one frame's state tells."""
        lengths = {field: length for field, length in narrow_fields(state).items() if field not in self._seen}
        self._seen |= lengths.keys()
        if self.frames > 1 and (likely := [field for field, length in lengths.items() if length == self.frames]):
            alone = {} if for_one_frame is None else narrow_fields(for_one_frame())
            self.per_frame.update(field for field in likely if alone.get(field, 1) == 1)


@dataclass(frozen=True)
class _Running:
    """The frames that have not finished. ``almost_settled`` counts each one's latest steps close to the tolerance."""

    problem: Problem
    state: State
    best: State
    almost_settled: Tensor
    limit: Tensor
    pace: Tensor


def _is_finite(stage: Stage, state: State, earlier: State | None) -> Tensor:
    """What ``state`` has taken over from an ``earlier`` one, which has been checked, is not read again."""
    checked = {id(tensor) for tensor in frame_tensors(earlier)}
    unread = {
        id(tensor): tensor
        for tensor in frame_tensors(state if stage.reported is None else stage.reported(state))
        if id(tensor) not in checked
    }
    sums = [tensor.sum(tuple(range(1, tensor.ndim))).real for tensor in (state.residual, *unread.values())]
    return torch.stack(sums).isfinite().all(0)[:, None, None]


def _rounding(stage: Stage, problem: Problem) -> float:
    return rounding(problem.y) if stage.rough and not stage.parameters else 0


def _may_round(stage: Stage, run: _Running, state: State, threshold: Tensor | float) -> Tensor:
    """Tell (B, 1, 1) where rounding in the next step would move neither the result nor the decision to stop."""
    if not (error := _rounding(stage, run.problem)):
        return torch.zeros_like(run.limit, dtype=torch.bool)
    is_hidden = state.residual > _HIDDEN * error * run.limit / _BLOW_UP
    return is_hidden & (state.change > _VISIBLE * error) & (state.change > 2 * threshold)


def _advance(
    stage: Stage, run: _Running, iteration: int, layout: StateLayout, rough: list[bool], converted: Converted
) -> tuple[_Running, Tensor, list[Status | None], list[bool]]:
    """Take one step, with the ``rough`` frames' products rounded.

    Returns:
        The frames after it, the damping used, the status of those that end here, and which may be rough next.
    """
    damping = (stage.damping * (run.pace if stage.adaptive else torch.ones_like(run.pace))).clamp_max(1)
    control = Control(
        iteration, damping, run.pace, stage.max_iterations, stage.parameters[iteration] if stage.parameters else {}
    )
    damping, is_last = control.share("damping", damping), iteration + 1 == stage.max_iterations
    rough = rough if iteration + 1 < _ROUGH_SHARE * stage.max_iterations else [False] * len(rough)
    with rough_in(rough, converted):
        trial = stage.step(run.problem, run.state, replace(control, damping=damping))
    if not iteration:
        layout.note(trial)

    sound = _is_finite(stage, trial, run.state if iteration else None) & (trial.residual <= run.limit)
    undone = torch.zeros_like(sound)
    pace = run.pace
    if stage.parameters:
        # The pace falls smoothly with any rise of the residual, and recovers slowly: a frame that has swung once is apt
        # to again.
        if stage.slack is not None:
            rose = trial.residual > (1 + stage.slack) * run.best.residual
            undone = torch.where(sound, rose, pace > _UNROLLED_BACK_OFF)
        calm = (positive(run.best.residual) / positive(trial.residual)).clamp(_MIN_PACE**0.5, 1).square()
        pace = torch.where(undone, pace * _UNROLLED_BACK_OFF, calm.minimum(pace**_UNROLLED_MEMORY))
    elif stage.slack is not None:
        # At the least pace a rise is taken as it comes: some fixed points lie uphill.
        undone = ~(sound & (trial.residual <= (1 + stage.slack) * run.state.residual)) & (pace > _MIN_PACE)
        pace = (pace * torch.where(undone, _BACK_OFF, _RECOVERY)).clamp(_MIN_PACE, stage.max_pace)
    elif stage.overshot is not None:
        pace = (pace * torch.where(stage.overshot(trial), _CALM_DOWN, _CALM_RECOVERY)).clamp(_MIN_PACE, stage.max_pace)
    taken = sound & ~undone
    threshold = stage.tolerance * damping.square() * run.problem.noise_share if stage.epsilon is None else stage.epsilon
    almost_settled = (
        (run.almost_settled + 1) * (trial.change <= _JITTER * threshold)
        if stage.epsilon is None
        else run.almost_settled
    )
    flags = [
        taken,
        undone,
        (trial.change <= threshold) | (almost_settled >= _JITTER_STEPS),
        trial.residual <= run.best.residual,
        trial.residual > _RELAPSE * torch.maximum(run.best.residual, run.problem.noise_max),
        taken & _may_round(stage, run, trial, threshold),
    ]
    took, undid, settled, improved, relapsed, may_round = torch.stack(flags).flatten(1).tolist()  # The one host read.

    endings: list[Status | None] = []
    for frame, was_taken in enumerate(took):
        ending = None
        if not was_taken and not undid[frame]:
            ending = Status.DIVERGED
        elif was_taken and settled[frame] and (is_last or not stage.parameters) and not rough[frame]:
            ending = Status.CONVERGED
        elif is_last:
            ending = Status.OUT_OF_ITERATIONS
        # An unrolled frame keeps a bad end, since its gradient is what steers training away from there.
        lost = ending is not None and was_taken and relapsed[frame] and not stage.parameters
        endings.append(Status.DIVERGED if lost else ending)
    state = choose_frames(took, trial, run.state, layout.per_frame)
    best = choose_frames([a and b for a, b in zip(took, improved, strict=True)], trial, run.best, layout.per_frame)
    # A frame that has once needed full precision keeps it.
    may_round = [may and was for may, was in zip(may_round, rough, strict=True)]
    return replace(run, state=state, best=best, almost_settled=almost_settled, pace=pace), damping, endings, may_round


def _in_order(parts: Sequence[Any], order: Sequence[int], narrow: set[Field]) -> Any:
    """Join ``parts``, which hold the frames in ``order``, and sort those."""
    return take_frames(join_frames(parts, narrow), sorted(range(len(order)), key=order.__getitem__), narrow)


def _run_where_needed(
    stage: Stage, problem: Problem, previous: State, watch: Watcher | None, layout: StateLayout
) -> Outcome:
    assert stage.needed is not None
    needed, narrow = stage.needed(problem, previous).flatten().tolist(), layout.per_frame
    chosen, others = ([frame for frame, each in enumerate(needed) if each is wanted] for wanted in (True, False))
    iterations = torch.zeros(len(needed), dtype=torch.long, device=problem.y.device)
    if not chosen:
        return Outcome(previous, iterations, iterations + Status.CONVERGED)

    def watch_chosen(frames: list[int], running: Problem, state: Any, damping: Tensor) -> None:
        if watch is not None:
            watch([chosen[frame] for frame in frames], running, state, damping)

    some = take_frames(problem, chosen), take_frames(previous, chosen, narrow)
    found, index = (
        run_stage(replace(stage, needed=None), *some, watch_chosen, layout),
        to_device(chosen, problem.y.device),
    )
    return Outcome(
        _in_order([found.state, take_frames(previous, others, narrow)], chosen + others, narrow),
        iterations.index_copy(0, index, found.iterations),
        (iterations + Status.CONVERGED).index_copy(0, index, found.status),
    )


def run_stage(
    stage: Stage,
    problem: Problem,
    previous: State | None,
    watch: Watcher | None = None,
    layout: StateLayout | None = None,
) -> Outcome:
    """Iterate until each frame has ended. Ended frames leave the batch, and a diverged one returns its best state."""
    layout = layout or StateLayout(len(problem.y))
    if stage.needed is not None and previous is not None:
        return _run_where_needed(stage, problem, previous, watch, layout)
    state = stage.enter(problem, previous)
    layout.note(state, (lambda: stage.enter(take_frames(problem, [0]), None)) if previous is None else None)
    narrow = layout.per_frame
    limit = _BLOW_UP * (power(problem.y) + problem.signal_power)
    run = _Running(problem, state, state, torch.zeros_like(limit), limit, torch.full_like(limit, stage.first_pace))
    frames = list(range(len(problem.y)))
    iterations, status = [0] * len(frames), [Status.CONVERGED] * len(frames)
    finished, converted = list[State](), Converted()
    order, rough = list[int](), [bool(_rounding(stage, problem))] * len(frames)
    for iteration in range(stage.max_iterations):
        run, damping, endings, rough = _advance(stage, run, iteration, layout, rough, converted)
        if watch is not None:
            watch(frames, run.problem, run.state, damping)
        ended = {row: ending for row, ending in enumerate(endings) if ending is not None}
        if not ended:
            continue
        final = choose_frames([ending is not Status.DIVERGED for ending in endings], run.state, run.best, narrow)
        finished.append(take_frames(final, list(ended), narrow))
        for row, ending in ended.items():
            order.append(frames[row])
            iterations[frames[row]], status[frames[row]] = iteration + 1, ending
        left = [row for row in range(len(frames)) if row not in ended]
        if not left:
            break
        run, frames, rough = take_frames(run, left, narrow), [frames[row] for row in left], [rough[row] for row in left]
    state = _in_order(finished, order, narrow)
    return Outcome(state, torch.tensor(iterations, device=limit.device), torch.tensor(status, device=limit.device))
