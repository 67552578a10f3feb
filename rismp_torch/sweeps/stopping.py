"""The rule for ending a point early."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rismp_torch.results.intervals import relative_variance
from rismp_torch.results.statistics import ERRORS, Trials, summarise
from rismp_torch.sweeps.settings import Stop

_FEWEST_BURSTS = 40


def _precise_enough(trials: Trials, stop: Stop) -> bool:
    """Tell whether ``trials`` meet every target of ``stop`` that applies to them; False if none does."""
    figures = summarise(trials)
    met = []
    if stop.bit_errors is not None and "bit_errors" in figures:
        errors = np.array([trial["bit_errors"] for trial in trials], dtype=float)
        # Stopping on a count biases the rate by about its relative variance, and errors come in bursts.
        steady = figures["frame_errors"] >= _FEWEST_BURSTS and len(errors) >= _FEWEST_BURSTS * relative_variance(errors)
        met.append(figures["bit_errors"] >= stop.bit_errors and steady)
    if stop.frame_errors is not None and "frame_errors" in figures:
        met.append(figures["frame_errors"] >= stop.frame_errors)
    if stop.block_errors is not None and "block_errors" in figures:
        met.append(figures["block_errors"] >= stop.block_errors)
    if stop.interval_db is not None:
        # With a constellation, X's NMSE comes from rare symbol errors, which the other target is for.
        names = [name for name in ERRORS if f"nmse_{name}_db" in figures and not (name == "x" and "ber" in figures)]
        met += [figures[f"nmse_{name}_db_high"] - figures[f"nmse_{name}_db_low"] <= stop.interval_db for name in names]
    return bool(met) and all(met)


@dataclass(frozen=True)
class Missing:
    """The trials still to run: the ``gaps`` among the stored ones, then the ``later`` ones, held as a range."""

    gaps: list[int]
    later: range

    def __len__(self) -> int:
        return len(self.gaps) + len(self.later)

    def __getitem__(self, part: slice) -> list[int]:
        start, stop, _ = part.indices(len(self))
        return [*self.gaps[start:stop], *self.later[max(start - len(self.gaps), 0) : max(stop - len(self.gaps), 0)]]


class StopRule:
    """Tests the first n trials, with n growing by 10% a step, so where a point stops does not depend on its batches."""

    def __init__(self, stop: Stop, cap: int) -> None:
        self.stop, self.cap = stop, cap
        self.count = stop.min_trials if stop.model_dump(exclude={"min_trials"}, exclude_none=True) else cap

    def needed(self, done: Mapping[int, Mapping[str, float]]) -> int:
        """Return how many trials the point needs, as far as those ``done``, by index, can tell."""
        while self.count < self.cap and len(done) >= self.count and all(index in done for index in range(self.count)):
            if _precise_enough([done[index] for index in range(self.count)], self.stop):
                self.cap = self.count
            else:
                self.count += max(self.count // 10, 1)
        return self.cap

    def missing(self, done: Mapping[int, Mapping[str, float]]) -> Missing:
        """Return the indices of the trials that are `needed` and not ``done``."""
        needed = self.needed(done)
        fresh = min(max(done, default=-1) + 1, needed)
        return Missing([index for index in range(fresh) if index not in done], range(fresh, needed))
