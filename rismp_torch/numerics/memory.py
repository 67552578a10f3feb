"""How much memory is free, and refusing work that needs more."""

import os
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from rismp_torch.errors import BatchTooLargeError, InputError
from rismp_torch.numerics.linalg import EIGH_WORKSPACE

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups and of those above them, as a container or Slurm sets them."""
    lines = _OWN_CGROUPS.read_text().splitlines() if os.access(_OWN_CGROUPS, os.R_OK) else []
    own = {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines if line.split(":")[1] in ("", "memory")}
    for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
        for path in (_CGROUPS / group / "memory.max", _CGROUPS / "memory" / group / "memory.limit_in_bytes"):
            if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
                yield int(limit)


def free_memory(device: torch.device) -> int:
    """Return the bytes that this process can still take on ``device``. On a GPU, `eigh`'s workspace is set aside."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
        return max(free - EIGH_WORKSPACE, free // 2)
    # Limits on this process do not show in the machine's figure.
    process = psutil.Process()
    used = process.memory_info()
    left = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits())]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        left.append(limit - used.vms)
    return max(min(left), 0)


def require_memory(needed: int, what: str, device: torch.device | None = None, in_parts: bool = False) -> None:
    """Refuse ``what`` if ``needed`` bytes are not free on ``device``, by default the CPU.

    With ``in_parts``, a sweep may try again with half of the batch.
    """
    device = device or torch.device("cpu")
    if needed > (free := free_memory(device)):
        raise (BatchTooLargeError if in_parts else InputError)(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but {device} has {free / 1e9:,.1f} GB free; "
            "make it smaller, or free some memory"
        )
