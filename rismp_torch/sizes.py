"""A frame's sizes, and the memory that they need."""

import os
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch
from torch import Tensor

from rismp_torch.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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


def free_memory(device: torch.device) -> int:
    """Return the bytes that this process can still take on ``device``."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    # A container's limit does not show in the machine's figure.
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
            free = min(free, max(int(limit) - psutil.Process().memory_info().rss, 0))
    return free


def require_memory(needed: int, what: str, device: torch.device | None = None) -> None:
    """Refuse ``what`` if ``needed`` bytes are not free on ``device``, by default the CPU."""
    device = device or torch.device("cpu")
    if needed > (free := free_memory(device)):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but {device} has {free / 1e9:,.1f} GB free"
        )
