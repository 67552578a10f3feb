"""Counting each frame's iterations over all its runs, and showing them to a caller."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from rismp_torch.numerics.batches import take_frames
from rismp_torch.numerics.tensors import to_device
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.restore import restore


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


@dataclass(frozen=True)
class Tally:
    """The count of each frame's iterations, and the callback. It goes with a `Problem`, and is sliced with it.

    Attributes:
        frames: each frame's place in the whole batch, (B, 1, 1).
        steps: the iterations of each frame of the whole batch so far. All slices share this list.
        shown: gives the estimate that the callback sees during later runs, whose results may still be discarded.
        is_split: whether each frame stands in several rows, one for each subcarrier.
    """

    frames: Tensor
    steps: list[int]
    callback: Callback | None = None
    shown: Callable[[list[int]], Estimate] | None = None
    is_split: bool = False

    @classmethod
    def of(cls, problem: Problem, callback: Callback | None = None) -> "Tally":
        """Return a new tally for the whole batch."""
        count = len(problem.y)
        return cls(torch.arange(count, device=problem.y.device).view(-1, 1, 1), [0] * count, callback)

    @cached_property
    def _places(self) -> list[int]:
        """``frames`` as a list. For the whole batch it is known without reading the tensor, which waits for a GPU."""
        return (
            list(range(len(self.steps)))
            if len(self.frames) == len(self.steps) and not self.is_split
            else self.frames.flatten().tolist()
        )

    def iterations(self, rows: Iterable[int] | None = None) -> Tensor:
        """Return the iterations (B,) of its frames, or of those in these ``rows``."""
        places = self._places if rows is None else [self._places[row] for row in rows]
        return to_device([self.steps[place] for place in places], self.frames.device)

    def holding(self, problem: Problem, answer: Answer) -> "Tally":
        """Return the tally for later runs on frames that have an ``answer``, which the callback then goes on seeing."""
        if self.shown is not None or self.callback is None:
            return self

        def shown(places: list[int]) -> Estimate:
            rows = [self._places.index(place) for place in places]
            return restore(take_frames(problem, rows), answer.of_frames(rows), self.iterations(rows))

        return replace(self, shown=shown)

    def count(self, rows: list[int], damping: Callable[[], Tensor], so_far: Callable[[], Estimate]) -> None:
        """Note one iteration of the frames in these ``rows``. Several rows may be the subcarriers of one frame."""
        by_place = {self._places[row]: position for position, row in enumerate(rows)}
        for place in by_place:
            self.steps[place] += 1
        if self.callback is not None:
            places = list(by_place)
            used = damping().flatten()
            used = used if len(places) == len(rows) else used[list(by_place.values())]
            estimate = so_far if self.shown is None else partial(self.shown, places)
            self.callback(Progress(places, [self.steps[place] for place in places], used, estimate))


Run = Callable[[Problem, Tally], Answer]
"""Anything that answers a problem: a solver, or a solver inside its wrappers."""
