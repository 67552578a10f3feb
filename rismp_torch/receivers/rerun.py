"""Running a solver on some frames of a batch, again or in separate groups, and merging the results."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from rismp_torch.numerics.batches import map_frames, marked_frames, take_frames
from rismp_torch.problem.answer import Answer, PerFrame
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.units import Units
from rismp_torch.receivers.progress import Run, Tally

Result = TypeVar("Result", bound=PerFrame)


def again(found: Result, wanted: Tensor, run: Callable[..., Result], *inputs: Any) -> Result:
    """Return ``found`` with a new result in the frames that ``wanted``, (B,) or (B, 1, 1), marks.

    That result is ``run(old, *inputs)``, where the old result and the ``inputs`` are cut down to those frames.
    """
    if not (frames := marked_frames(wanted)):
        return found
    return found.with_frames(frames, run(found.of_frames(frames), *take_frames(inputs, frames)))


def apart(kinds: Tensor, run: Callable[..., Result], *inputs: Any) -> Result:
    """Return ``run(*inputs)``, run apart on each set of frames that have equal rows in ``kinds`` (B, ...).

    A choice that holds for a whole run, such as the model, then cannot make a frame depend on its batch.
    """
    groups: dict[tuple[Any, ...], list[int]] = {}
    for frame, kind in enumerate(kinds.flatten(1).tolist()):
        groups.setdefault(tuple(kind), []).append(frame)
    first, *others = groups.values()
    found = run(*take_frames(inputs, first))
    if others:
        found = found.of_frames([0] * len(kinds)).with_frames(first, found)
    for frames in others:
        found = found.with_frames(frames, run(*take_frames(inputs, frames)))
    return found


def in_units(run: Run, problem: Problem, tally: Tally, units: Units) -> Answer:
    """Rescale ``problem`` to ``units``, in which it has unit power, ``run`` it, and scale the answer back."""
    return run(problem.in_units(units), tally).from_units(map_frames(lambda unit: unit.to(problem.noise_var), units))
