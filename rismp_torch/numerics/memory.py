"""How much memory is free, and refusing work that needs more."""

import os
from pathlib import Path

import psutil
import torch

from rismp_torch.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
