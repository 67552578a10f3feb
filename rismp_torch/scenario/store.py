"""Keeping what a sweep has drawn, for the later points that would draw it again."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from rismp_torch.numerics.memory import free_memory

MEMORY_SHARE = 0.25
"""The store may fill this share of a device's free memory at first use. Trials that do not fit are drawn again."""

Parts = tuple[Tensor, ...]


class TrialStore:
    """Holds each trial's tensors under a key that names all that they depend on, while some point still needs it."""

    def __init__(self) -> None:
        self._users = Counter[str]()
        self._lock = threading.Lock()
        self._kept: dict[tuple[str, torch.device], dict[int, Parts]] = {}
        self._room: dict[torch.device, float] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A launcher's worker runs one point, so it has nothing to keep.
        return TrialStore, ()

    def expect(self, keys: Iterable[str]) -> None:
        """Note that one more point will draw by these ``keys``."""
        self._users.update(keys)

    def release(self, keys: Iterable[str]) -> None:
        """Note that such a point has ended, and drop what no other needs."""
        with self._lock:
            self._users -= Counter(keys)
            for key, device in [place for place in self._kept if not self._users[place[0]]]:
                self._room[device] += sum(map(_size, self._kept.pop((key, device)).values()))

    def clear(self) -> None:
        """Give up all that is kept, and keep no more: the receivers need the memory."""
        self.release(list(self._users.elements()))

    def get(
        self, key: str, trials: Sequence[int], device: torch.device, draw: Callable[[Sequence[int]], Parts]
    ) -> Parts:
        """Return the tensors of ``trials``, batch first. ``draw`` gives them for those that are not kept."""
        with self._lock:
            found = {
                trial: kept[trial] for kept in [self._kept.get((key, device), {})] for trial in trials if trial in kept
            }
        if missing := [trial for trial in trials if trial not in found]:
            drawn = draw(missing)
            new = dict(zip(missing, zip(*drawn, strict=True), strict=True))
            self._keep(key, device, new)
            if not found:
                return drawn
            found |= new
        return tuple(map(torch.stack, zip(*(found[trial] for trial in trials), strict=True)))

    def _keep(self, key: str, device: torch.device, new: dict[int, Parts]) -> None:
        size = sum(map(_size, new.values()))
        with self._lock:
            if self._users[key] > 1 and size <= self._room.setdefault(device, MEMORY_SHARE * free_memory(device)):
                self._room[device] -= size
                self._kept.setdefault((key, device), {}).update(new)


def _size(parts: Parts) -> int:
    return sum(part.nbytes for part in parts)
