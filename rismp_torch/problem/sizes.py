"""A frame's sizes, and the memory that a frame needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from rismp_torch.errors import InputError
from rismp_torch.numerics.large import LARGE
from rismp_torch.problem.checks import RisShape, shape_size

if TYPE_CHECKING:  # A command checks its sizes before it waits for torch to load.
    import torch

    from rismp_torch.numerics.waves import Shape
    from rismp_torch.problem.band import Band

_SCHEDULE_BYTES = 48  # Bytes for each coefficient of a schedule: as given, in double precision, and scaled.
MOST_USERS_FOR_CASCADE = 32
"""The most users for EP on the cascade. It needs an M × M ``eigh`` for each element, and EM on the hops only one."""

MOST_ELEMENTS = 2**18


@dataclass(frozen=True)
class Sizes:
    """K, T, N, M, Tp, Kp and P, the two arrays' shapes where they are known, F for OFDM, and R for combiners."""

    antennas: int
    slots: int
    elements: int
    users: int
    pilots: int
    known_rows: int = 0
    phase_blocks: int = 1
    ris_shape: RisShape | None = None
    bs_shape: Shape | None = None
    subcarriers: int | None = None
    chains: int | None = None

    def check(self, prefix: str = "") -> None:
        """Raise `InputError` if sizes contradict each other. Names in the message begin with ``prefix``."""
        if self.elements > MOST_ELEMENTS:
            raise InputError(f"{prefix}elements={self.elements} is above the limit of {MOST_ELEMENTS:,} elements")
        for part, whole in (
            ("pilots", "slots"),
            ("phase_blocks", "slots"),
            ("known_rows", "antennas"),
            ("chains", "antennas"),
        ):
            if (size := getattr(self, part) or 0) > (most := getattr(self, whole)):
                raise InputError(f"{prefix}{part}={size} is more than the frame's {prefix}{whole}={most}")
        for name, whole in (("ris_shape", "elements"), ("bs_shape", "antennas")):
            if (shape := getattr(self, name)) is not None and shape_size(shape) != (count := getattr(self, whole)):
                raise InputError(
                    f"{prefix}{name}={list(shape)} has {shape_size(shape)} {whole}, but the frame has {count}"
                )

    @property
    def factored(self) -> tuple[int, ...]:
        """The sizes of the matrices that the receivers factor."""
        return self.users, self.elements, self.antennas, self.phase_blocks * self.users

    def unfolded(self, band: Band | None) -> Sizes:
        """Return the sizes on one subcarrier, from those of a frame that is folded over ``band``."""
        if band is None:
            return self
        return replace(
            self, slots=band.slots, pilots=len(band.pilot_slots), phase_blocks=band.blocks, subcarriers=len(band)
        )

    def without_shapes(self) -> Sizes:
        """Return the sizes as a receiver that ignores the shapes sees them."""
        return replace(self, ris_shape=None, bs_shape=None)

    def __str__(self) -> str:
        return f"K={self.antennas}, T={self.slots}, N={self.elements}, M={self.users}, P={self.phase_blocks}" + (
            f", F={self.subcarriers}" if self.subcarriers else ""
        )

    def frame_bytes(self, dtype: torch.dtype, shares_band: bool = True) -> int:
        """Return a cautious estimate of the peak memory per frame, at the real precision ``dtype``.

        Without ``shares_band``, each subcarrier is a frame of its own, with its own copy of the schedule.
        """
        k, t, n, m, p, band = self.antennas, self.slots, self.elements, self.users, self.phase_blocks, self.subcarriers
        if self.chains:
            of_combiners = 128 * (band or 1) * t * k * (self.chains + m)
            return replace(self, chains=None).frame_bytes(dtype, shares_band) + of_combiners
        if band is None:
            # Under a schedule the cascade is held in double precision, many times over.
            return self._hop_bytes(dtype) + (p > 1 and m <= MOST_USERS_FOR_CASCADE) * 200 * k * m * (n + p)
        one = replace(self, subcarriers=None)
        if not shares_band or p == 1:
            return band * (one.frame_bytes(dtype) + _SCHEDULE_BYTES * p * n)
        if band * n * p * m <= LARGE:
            # The search for delays oversamples one more axis.
            return band * (replace(one, ris_shape=(n,))._hop_bytes(dtype) + 48 * dtype.itemsize * k * n)
        # At this size, no array of subcarriers × elements × settings is formed.
        per_element = 48 * k + (24 + 6 * k + 4 * m) * m
        per_subcarrier = 24 * k * (t + p * m) + 16 * p * m * m + 768 * (t - self.pilots) + n * per_element
        return 2 * dtype.itemsize * (band * per_subcarrier + 8 * LARGE + 16 * p * n)

    def _hop_bytes(self, dtype: torch.dtype) -> int:
        k, t, n, m, p = self.antennas, self.slots, self.elements, self.users, self.phase_blocks
        if self.ris_shape is not None:
            # No array is N × N. The largest are the settings times Hr's modes or the users, and the angle searches.
            return 2 * dtype.itemsize * (16 * k * (t + k + p * m) + 3 * 256 * t + n * (24 * k + p * (24 + 8 * m) + 600))
        # Under a schedule, no array is N × N once the elements outnumber the measurements.
        side = min(n, p * m + k) if p > 1 else n
        entries = 24 * (k * t + k * n + n * m + m * t) + 12 * n * side + 12 * p * m * (k + n + m)
        if p == 1 and self.known_rows:
            entries += 24 * n * t
        else:
            # The second hop's modes, and the detector's hypotheses.
            entries += 12 * k * k + 8 * n * t + 2 * 256 * t
        return 2 * dtype.itemsize * entries
