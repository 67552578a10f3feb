"""OFDM frames.

Inside the package, a frame on F subcarriers is *folded* into one that is F times as long: F T slots in F P blocks,
with hops of F N elements; only the schedule is held once. Code that works slot by slot or element by
element then needs no separate wideband version. Where subcarriers share a sum or a product, `Problem.by_subcarrier`
gives a view with an axis for them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import join_blocks, other_slots, split_blocks, to_device

_FOLDED_AXIS = {
    "h_b": 1,
    "h_b_var": 1,
    "own_cascade": 2,
    "own_cascade_var": 2,
    "llr": 2,
    "impairments.bursts": 1,
} | dict.fromkeys(
    ("impairments.interference", "y", "x", "x_var", "h_r", "h_r_var", "h_d", "known_rows", "known_rows_var"), 2
)


@dataclass(frozen=True)
class Band:
    """The ``subcarriers``' indices, the places among them that carry pilots, and one subcarrier's layout in time."""

    subcarriers: tuple[int, ...]
    pilot_places: tuple[int, ...]
    pilot_slots: tuple[int, ...]
    slots: int
    blocks: int
    pilot_aliases: int = 1
    """How many delays look alike because of the pilots' values, as with a comb for each user or a cover code."""

    def __len__(self) -> int:
        return len(self.subcarriers)

    @property
    def is_comb(self) -> bool:
        """Whether some subcarriers carry no pilots."""
        return len(self.pilot_places) < len(self)

    @property
    def delay_aliases(self) -> int:
        """How many evenly spaced delays the pilots cannot tell apart."""
        indices = [self.subcarriers[place] for place in self.pilot_places]
        return max(math.gcd(*(index - indices[0] for index in indices)), self.pilot_aliases)

    @property
    def folded_pilot_slots(self) -> tuple[int, ...]:
        """The pilots' places among all F T slots."""
        return tuple(place * self.slots + slot for place in self.pilot_places for slot in self.pilot_slots)

    def _data_index(self, device: torch.device) -> Tensor:
        return to_device(other_slots(self.folded_pilot_slots, len(self) * self.slots), device)

    def fold(self, name: str, values: Tensor) -> Tensor:
        """Fold the array (B, F, ...) called ``name`` in `Estimate` or `estimate`. One without an axis F is kept."""
        if name == "pilots":
            return join_blocks(values)
        if name == "h_eff":
            return values.reshape(len(values), -1, *values.shape[-2:]).squeeze(1)
        if name not in _FOLDED_AXIS:
            return values
        axis = _FOLDED_AXIS[name]
        folded = values.movedim(1, axis).flatten(axis, axis + 1)
        return folded[:, :, self._data_index(values.device)] if name == "llr" and self.is_comb else folded

    def unfold(self, name: str, values: Tensor) -> Tensor:
        """Undo `fold`. On a comb, the LLRs then cover all T slots, and are 0 at the pilots."""
        if name == "pilots":
            return split_blocks(values, len(self.pilot_places))
        if name == "h_eff":
            return values.reshape(len(values), len(self), self.blocks, *values.shape[-2:]).squeeze(2)
        if name not in _FOLDED_AXIS:
            return values
        if name == "llr" and self.is_comb:
            full = values.new_zeros(*values.shape[:2], len(self) * self.slots, values.shape[3])
            values = full.index_copy_(2, self._data_index(values.device), values)
        axis = _FOLDED_AXIS[name]
        return values.unflatten(axis, (len(self), values.shape[axis] // len(self))).movedim(axis, 1)
