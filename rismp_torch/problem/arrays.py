"""The arrays of a batch of frames and their layout, which are the same before and after normalising."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rismp_torch.numerics.scattering import Scattering
from rismp_torch.numerics.tensors import other_slots, power, through_combiners
from rismp_torch.problem.band import Band
from rismp_torch.problem.checks import RisShape
from rismp_torch.problem.quantiser import Cells
from rismp_torch.problem.sizes import Sizes


@dataclass(frozen=True, kw_only=True)
class Arrays:
    """B frames. A *block* is a run of T / P slots under one row of ``phases``.

    Attributes:
        y, pilots, phases: (B, K, T), (B, M, Tp) and (B, P, N).
        pilot_slots: where in ``y`` the pilots are.
        known_rows: the first rows of Hr, (B, Kp, N).
        known_rows_var: their error variance, (B, Kp, N), or None if they are exact.
        ris_shape, bs_shape: of the two arrays, where they are known.
        band: the subcarriers of an OFDM frame. All arrays but ``phases`` are then folded into one long frame.
        settings: the number of each block's setting, if some are held for several blocks in a row; else None.
        rows_in_block: how many equal rows of the caller's ``phases`` have been joined into each block.
        valid, data_mask: masks (B, K, T) and (B, M, T), or None if they are true everywhere.
        cells: the quantiser's cells, for few-bit converters. ``y`` and the noise are then Bussgang's linear model's.
        combiners: with fewer radio chains than antennas, a basis of what each slot hears, (B, T, K, R).
        surface: the scattering matrices Θ, unless they are diagonal. ``phases`` then holds only each element's gain.
    """

    y: Tensor
    pilots: Tensor
    phases: Tensor
    pilot_slots: tuple[int, ...]
    known_rows: Tensor
    known_rows_var: Tensor | None = None
    ris_shape: RisShape | None = None
    bs_shape: tuple[int, ...] | None = None
    band: Band | None = None
    settings: tuple[int, ...] | None = None
    rows_in_block: int = 1
    valid: Tensor | None = None
    data_mask: Tensor | None = None
    cells: Cells | None = None
    combiners: Tensor | None = None
    surface: Scattering | None = None

    @property
    def subcarrier_count(self) -> int:
        """F, which is 1 without a band."""
        return 1 if self.band is None else len(self.band)

    @property
    def sizes(self) -> Sizes:
        """The sizes of each frame. Over a band, T, Tp and P are totals over all subcarriers."""
        _, antennas, slots = self.y.shape
        _, users, pilots = self.pilots.shape
        blocks = self.phases.shape[1] * self.subcarrier_count
        rows = self.known_rows.shape[1]
        sizes = antennas, slots, self.phases.shape[2], users, pilots, rows, blocks
        chains = None if self.combiners is None else self.combiners.shape[3]
        return Sizes(*sizes, self.ris_shape, self.bs_shape, chains=chains)

    @property
    def data_slots(self) -> list[int]:
        """The slots of ``y`` that hold no pilot."""
        return other_slots(self.pilot_slots, self.y.shape[-1])

    @property
    def has_holes(self) -> Tensor:
        """Whether (B, 1, 1) ``valid`` leaves out single samples, and not only whole slots."""
        if self.valid is None:
            return self.y.new_zeros(len(self.y), 1, 1, dtype=torch.bool)
        return (self.valid.any(1, keepdim=True) != self.valid.all(1, keepdim=True)).any(2, keepdim=True)

    def heard(self, values: Tensor) -> Tensor:
        """Return the part of ``values`` (B, K, T) that passes any ``combiners``."""
        return through_combiners(self.combiners, values)

    @property
    def heard_share(self) -> Tensor | float:
        """The share (B, 1, 1) of white signals at the antennas that passes any ``combiners``."""
        return 1.0 if self.combiners is None else power(self.combiners) * self.combiners.shape[3]

    def with_dense_surface(self) -> Self:
        """Return the frames with the responses of any weakly coupled surface written out."""
        if self.surface is None or self.surface.coupling is None:
            return self
        surface = self.surface.dense()
        return replace(self, surface=surface, phases=surface.gains().to(self.phases))

    def slot_by_slot(self) -> Self:
        """Return the frames with each slot as a block of its own, for a channel that changes within a setting."""
        hold = self.y.shape[2] // self.phases.shape[1]
        surface = self.surface and replace(self.surface, blocks=self.surface.blocks.repeat_interleave(hold, 1))
        phases = self.phases.repeat_interleave(hold, 1)
        return replace(self, phases=phases, settings=None, rows_in_block=1, surface=surface)
