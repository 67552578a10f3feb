"""Sharing one machine's cores, memory and GPUs among the jobs that run on it at once."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import filelock
import torch

from rismp_torch.numerics.devices import cuda_trouble, resolve_device


@dataclass(frozen=True)
class Machine:
    """A machine of ``threads`` threads that runs ``jobs`` jobs at once. None is a cluster's unknown worker."""

    jobs: int = 1
    threads: int | None = None

    def job_threads(self, wanted: int | None) -> int:
        """Return one job's threads: ``wanted``, or else its share."""
        return wanted or max((self.threads or torch.get_num_threads()) // self.jobs, 1)

    def memory_share(self, name: str) -> float:
        """Return one job's share of the memory on the device called ``name``."""
        return 1 / -(-self.jobs // max(self._gpus_to_spread(name), 1))

    def _gpus_to_spread(self, name: str) -> int:
        """Return how many GPUs the jobs may spread over. Counting them does not start CUDA on any."""
        return torch.cuda.device_count() if name in ("auto", "cuda") and self.jobs > 1 else 0

    def planning_device(self, name: str) -> torch.device:
        """Return the device to check a point against. Jobs that spread over the GPUs each check their own later."""
        return torch.device("cpu") if self._gpus_to_spread(name) > 1 else resolve_device(name)

    @contextmanager
    def device(self, name: str, seats: Path) -> Iterator[torch.device]:
        """Yield a job's device. Jobs spread over the GPUs by taking the first free lock in the folder ``seats``.

        Job numbers would not do: jobs end out of order, and two would then share a GPU while another idles.
        """
        if (gpus := self._gpus_to_spread(name)) < 2:
            yield resolve_device(name)
            return
        seats.mkdir(parents=True, exist_ok=True)
        failed = set[int]()
        for seat in itertools.count():
            if len(failed) == gpus:
                yield resolve_device(name)  # It says why no GPU works.
                return
            try:
                held = filelock.FileLock(seats / f"{seat}.lock").acquire(blocking=False)
            except filelock.Timeout:
                continue
            with held:
                if cuda_trouble(device := torch.device("cuda", seat % gpus)) is None:
                    yield device
                    return
            failed.add(seat % gpus)
