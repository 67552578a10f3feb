"""Clocks, the unit of time, shares of time and peak memory."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import psutil
import torch
from torch.overrides import TorchFunctionMode

T = TypeVar("T")
_PRODUCTS = {"matmul", "__matmul__", "bmm", "baddbmm", "baddbmm_"}
_FACTORISATIONS = {"linalg_eigh", "linalg_cholesky_ex", "linalg_solve_triangular"}


def seconds(work: Callable[[], object], device: torch.device) -> float:
    """Return the time that ``work`` takes, once the device has finished it."""
    torch.get_device_module(device).synchronize()
    start = time.perf_counter()
    work()
    torch.get_device_module(device).synchronize()
    return time.perf_counter() - start


def unit_seconds() -> float:
    """Return the time of one complex64 product of 500 × 200 and 200 × 200: an eighth of 8, on one CPU thread."""
    a, b = torch.randn(8, 500, 200, dtype=torch.complex64), torch.randn(8, 200, 200, dtype=torch.complex64)
    threads, result = torch.get_num_threads(), a @ b
    torch.set_num_threads(1)
    # Into a buffer that exists, so that page faults do not lengthen the unit.
    times = [seconds(lambda: torch.bmm(a, b, out=result), a.device) for _ in range(15)]
    torch.set_num_threads(threads)
    return statistics.median(times) / 8


def timed(work: Callable[[], object], device: torch.device, repeats: int) -> tuple[float, float]:
    """Return the median seconds and units of ``work``. The unit is timed just before and after each repeat."""
    units, times = [unit_seconds()], []
    for _ in range(repeats):
        times.append(seconds(work, device))
        units.append(unit_seconds())
    ratios = [2 * each / (before + after) for each, before, after in zip(times, units, units[1:], strict=False)]
    return statistics.median(times), statistics.median(ratios)


class Shares(TorchFunctionMode):
    """Times each torch call, by kind."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.wait = torch.get_device_module(device).synchronize
        self.times: Counter[str] = Counter()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, start = getattr(function, "__name__", ""), time.perf_counter()
        result = function(*args, **(kwargs or {}))
        self.wait()
        kind = "products" if name in _PRODUCTS else "factorisations" if name in _FACTORISATIONS else "rest"
        self.times[kind] += time.perf_counter() - start
        return result

    def share(self, kind: str) -> str:
        """Return the share of ``products`` or ``factorisations``."""
        return f"{self.times[kind] / self.times.total():.0%}"


def peak_bytes(device: torch.device) -> int:
    """Return the most memory that this process has held on ``device``."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def held_bytes(device: torch.device) -> int:
    """Return the memory that this process holds on ``device`` now."""
    return torch.cuda.memory_allocated(device) if device.type == "cuda" else psutil.Process().memory_info().rss


def in_new_process(function: Callable[..., T], *args: Any) -> T:
    """Call ``function`` in a process of its own, whose peak memory is then its own too."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
