"""A frame's sizes, and the memory that a frame needs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.errors import InputError


@dataclass(frozen=True)
class Sizes:
    """K, T, N, M, Tp, Kp and P."""

    antennas: int
    slots: int
    elements: int
    users: int
    pilots: int
    known_rows: int = 0
    phase_blocks: int = 1

    @classmethod
    def of(cls, y: Tensor, pilots: Tensor, phases: Tensor, known_rows: Tensor) -> "Sizes":
        """Read the sizes off (B, K, T), (B, M, Tp), (B, P, N) and (B, Kp, N)."""
        (_, antennas, slots), (_, users, pilot_count), (_, blocks, elements) = y.shape, pilots.shape, phases.shape
        return cls(antennas, slots, elements, users, pilot_count, known_rows.shape[1], blocks)

    def check(self, prefix: str = "") -> None:
        """Raise `InputError` if a part is larger than its whole. Names in the message begin with ``prefix``."""
        for part, whole in (("pilots", "slots"), ("phase_blocks", "slots"), ("known_rows", "antennas")):
            if (size := getattr(self, part)) > (most := getattr(self, whole)):
                raise InputError(f"{prefix}{part}={size} is more than the frame's {prefix}{whole}={most}")

    def __str__(self) -> str:
        return f"K={self.antennas}, T={self.slots}, N={self.elements}, M={self.users}, P={self.phase_blocks}"

    def frame_bytes(self, dtype: torch.dtype) -> int:
        """Return a cautious estimate of the peak memory per frame, at the real precision ``dtype``."""
        k, t, n, m, p = self.antennas, self.slots, self.elements, self.users, self.phase_blocks
        entries = 24 * (k * t + k * n + n * m + m * t) + 12 * n * n + 12 * p * m * (k + n + m)
        if p == 1 and self.known_rows:
            entries += 24 * n * t
        else:
            # The second hop's modes, and the detector's hypotheses.
            entries += 12 * k * k + 8 * n * t + 2 * 256 * t
        return 2 * dtype.itemsize * entries
