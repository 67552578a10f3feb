"""Sharing one machine's cores, memory and GPUs among the jobs that run on it at once."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import filelock
import torch

from rismp_torch.numerics.devices import resolve_device


@dataclass(frozen=True)
class Machine:
    """A machine of ``threads`` threads that runs ``jobs`` jobs at once. None stands for wherever a job lands."""

    jobs: int = 1
    threads: int | None = None

    def job_threads(self, wanted: int | None) -> int:
        """Return one job's threads: ``wanted``, or else its share."""
        return wanted or max((self.threads or torch.get_num_threads()) // self.jobs, 1)

    def memory_share(self, name: str) -> float:
        """Return one job's share of the memory on the device called ``name``."""
        return 1 / -(-self.jobs // max(self._gpus_to_spread(name), 1))

    def _gpus_to_spread(self, name: str) -> int:
        device = resolve_device(name)
        return torch.cuda.device_count() if device.type == "cuda" and device.index is None and self.jobs > 1 else 0

    @contextmanager
    def device(self, name: str, seats: Path) -> Iterator[torch.device]:
        """Yield a job's device. Jobs spread over the GPUs by taking the first free lock in the folder ``seats``.

        Job numbers would not do: jobs end out of order, and two would then share a GPU while another idles.
        """
        if (gpus := self._gpus_to_spread(name)) < 2:
            yield resolve_device(name)
            return
        seats.mkdir(parents=True, exist_ok=True)
        for seat in itertools.count():
            try:
                held = filelock.FileLock(seats / f"{seat}.lock").acquire(blocking=False)
            except filelock.Timeout:
                continue
            with held:
                yield torch.device("cuda", seat % gpus)
            return
