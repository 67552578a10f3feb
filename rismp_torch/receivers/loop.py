"""The one loop that every iterative receiver runs on. It owns damping, stopping and status, frame by frame."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import join_frames, take_frames
from rismp_torch.numerics.products import rounding, would_round
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Status
from rismp_torch.receivers.compiled import CompiledBatch, repays_compiling
from rismp_torch.receivers.stage import Stage, State
from rismp_torch.receivers.stepping import PlainBatch, Running, StateLayout, Verdict

_NOISE_THAT_HIDES_ROUNDING = 6e-3  # As a share of y: an SNR of 22 dB, at which rounding adds 0.02 dB to the noise.


@dataclass(frozen=True)
class Outcome:
    """Each frame's final state, its iterations (B,) and its `Status` (B,)."""

    state: Any
    iterations: Tensor
    status: Tensor


Batch = PlainBatch | CompiledBatch
Watcher = Callable[[list[int], Batch], None]
"""Called after each step with the running frames' indices, and the batch from which it may `PlainBatch.read`."""


def _ending(stage: Stage, verdict: Verdict, is_last: bool) -> Status | None:
    """Return the status of a frame that ends with this step."""
    if not verdict.taken and not verdict.undone:
        return Status.DIVERGED
    has_converged = verdict.taken and verdict.settled and (is_last or not stage.parameters)
    if not (has_converged or is_last):
        return None
    # An unrolled frame returns its last state even after a relapse, so that training gets a gradient against it.
    if verdict.taken and verdict.relapsed and not stage.parameters:
        return Status.DIVERGED
    return Status.CONVERGED if has_converged else Status.OUT_OF_ITERATIONS


def _split(wanted: Tensor) -> list[list[int]]:
    """Return the frames for which ``wanted`` (B, 1, 1) holds, and the others."""
    flags = wanted.flatten().tolist()
    return [[frame for frame, flag in enumerate(flags) if flag is value] for value in (True, False)]


def _run_in_parts(
    parts: list[tuple[Stage | None, list[int]]],
    problem: Problem,
    previous: State | None,
    watch: Watcher | None,
    layout: StateLayout,
) -> Outcome:
    """Run each part's stage on its frames. Those of a part without a stage keep their ``previous`` state."""
    outcomes = []

    def watch_part(frames: list[int], rows: list[int], batch: Batch) -> None:
        if watch is not None:
            watch([frames[row] for row in rows], batch)

    for stage, frames in parts:
        if not frames:
            continue
        some, state = take_frames((problem, previous), frames, layout.per_frame)
        if stage is None:
            none = torch.zeros(len(frames), dtype=torch.long, device=problem.y.device)
            outcomes.append(Outcome(state, none, none + Status.CONVERGED))
        else:
            outcomes.append(run_stage(stage, some, state, partial(watch_part, frames), layout))
    order = [frame for _, frames in parts for frame in frames]
    return join_frames(outcomes, order, layout.per_frame | {(Outcome, "iterations"), (Outcome, "status")})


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
        needed, others = _split(stage.needed(problem, previous))
        return _run_in_parts([(replace(stage, needed=None), needed), (None, others)], problem, previous, watch, layout)
    is_rough = stage.rough and not stage.parameters and would_round(problem.y, problem.phases.shape[2])
    if is_rough:
        # Whether a frame is rounded must not depend on the others in its batch.
        noisy, clean = _split(problem.noise_share > _NOISE_THAT_HIDES_ROUNDING)
        if clean:
            parts: list[tuple[Stage | None, list[int]]] = [(stage, noisy), (replace(stage, rough=False), clean)]
            return _run_in_parts(parts, problem, previous, watch, layout)
    with rounding(is_rough):
        return _iterate(stage, problem, previous, watch, layout)


def _iterate(
    stage: Stage, problem: Problem, previous: State | None, watch: Watcher | None, layout: StateLayout
) -> Outcome:
    state = stage.enter(problem, previous)
    layout.note(state, (lambda: stage.enter(take_frames(problem, [0]), None)) if previous is None else None)
    batch: Batch = PlainBatch(Running.entering(stage, problem, state), layout)
    frames = list(range(len(problem.y)))
    iterations, status = [0] * len(frames), [Status.CONVERGED] * len(frames)
    finished, order = list[State](), list[int]()
    may_compile = repays_compiling(stage, problem)
    is_regular = not stage.first_step_differs
    for iteration in range(stage.max_iterations):
        renews = stage.renewal is not None and iteration % stage.renewal == 0
        if isinstance(batch, CompiledBatch) and renews:
            batch = PlainBatch(Running(*(batch.read(field.name) for field in fields(Running))), layout)
        elif isinstance(batch, PlainBatch) and may_compile and is_regular and not (renews or layout.per_frame):
            batch = CompiledBatch.of(stage, batch.run) or batch
            may_compile = isinstance(batch, CompiledBatch)
        batch, verdicts = batch.step(stage, iteration, renews)
        is_regular = is_regular or any(verdict.taken for verdict in verdicts)
        if watch is not None:
            watch(frames, batch)

        endings = [_ending(stage, verdict, iteration + 1 == stage.max_iterations) for verdict in verdicts]
        ended = {row: ending for row, ending in enumerate(endings) if ending is not None}
        for row, ending in ended.items():
            iterations[frames[row]], status[frames[row]] = iteration + 1, ending
        for name, has_diverged in (("state", False), ("best", True)):
            if rows := [row for row, ending in ended.items() if (ending is Status.DIVERGED) == has_diverged]:
                finished.append(batch.read(name, rows))
                order += [frames[row] for row in rows]
        if not (left := [row for row in range(len(frames)) if row not in ended]):
            break
        if ended:
            batch = batch.keep(left)
            frames = [frames[row] for row in left]
    state = stage.leave(join_frames(finished, order, layout.per_frame))
    device = problem.y.device
    return Outcome(state, torch.tensor(iterations, device=device), torch.tensor(status, device=device))
