"""All that a receiver may know of some frames, and the one way to run it on them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.problem import Estimate, Problem
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.observation import prepare
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.wideband import each_subcarrier, over_the_band
from rismp_torch.receivers.base import Callback, Receiver


def admit(receiver: Receiver, sizes: Sizes, direct_path: bool, comb: bool) -> Sizes:
    """Return the ``sizes`` that ``receiver`` works with, or raise `InputError` if it cannot take such frames."""
    if comb and not receiver.shares_band:
        raise InputError(
            f"{type(receiver).__name__} runs on each subcarrier alone, so it needs pilots on all of them; a comb needs "
            f"algorithm=path_em and a schedule of phases"
        )
    receiver.check(sizes.phase_blocks, sizes.known_rows, direct_path)
    seen = sizes if receiver.shares_band else replace(sizes, subcarriers=None)
    receiver.check_sizes(seen)
    return seen if receiver.uses_shape else seen.without_shapes()


@dataclass(frozen=True)
class Observation:
    """Checked ``frames``, and the ``beliefs`` about them by the names of `prepare`'s arguments."""

    frames: Frames
    beliefs: dict[str, Any]

    @cached_property
    def problem(self) -> Problem:
        """The frames, normalised."""
        return prepare(self.frames, **self.beliefs)

    def receive(self, receiver: Receiver, callback: Callback | None = None) -> Estimate:
        """Return the estimate, folded over any band. ``callback`` is not called for single subcarriers."""
        if (band := self.frames.band) is None or receiver.shares_band:
            return receiver(self.problem, callback)
        return over_the_band(receiver(prepare(each_subcarrier(self.frames, band), **self.beliefs)), band)
