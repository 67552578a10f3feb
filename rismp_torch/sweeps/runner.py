"""Running a point's trials in batches, on several threads, within the memory at hand."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass

import torch

from rismp_torch.errors import is_out_of_memory
from rismp_torch.numerics.guard import check_device, guarded, is_accelerator
from rismp_torch.numerics.memory import free_memory, require_memory
from rismp_torch.receivers import Progress
from rismp_torch.receivers.compiled import Compilation, compiling
from rismp_torch.results.curves import Histories
from rismp_torch.scenario.truth import Truth
from rismp_torch.sweeps.convergence import Convergence
from rismp_torch.sweeps.experiment import Batch, Experiment
from rismp_torch.sweeps.stopping import Missing

_MAX_WORKERS = 8  # The workers share Python's interpreter lock, so further threads go to torch instead.
_CUDA_WORKERS = 4  # One batch is on the GPU while the others are drawn or scored.
_CPU_BATCH_BYTES = 530_000_000  # 8 trials of the paper's size. Larger batches are no faster on a CPU.
_CPU_TOTAL_BYTES = 1_400_000_000
_MAX_BATCH = 256


@dataclass(frozen=True)
class Plan:
    """How the work is split: ``workers`` batches run at once, each with ``threads`` torch threads."""

    batch_size: int
    workers: int
    threads: int


def plan_batches(experiment: Experiment, device: torch.device, trials: int, threads: int, share: float = 1.0) -> Plan:
    """Split ``trials`` for ``threads`` threads and a ``share`` of the free memory, or refuse what cannot fit.

    Independent batches scale better than torch's threads inside one, and suffer less on a busy machine.
    """
    needed = experiment.trial_bytes()
    size = experiment.settings.batch_size
    require_memory(needed, f"one trial with {experiment.sizes}", device)
    room = max(int(0.6 * share * min(free_memory(device), free_memory(torch.device("cpu")))) // needed, 1)
    workers = min(threads, _MAX_WORKERS if device.type == "cpu" else _CUDA_WORKERS, room, trials)
    if size is None:
        size = min(room // workers, -(-trials // workers), _MAX_BATCH)
        if device.type == "cpu":
            size = min(size, max(min(_CPU_BATCH_BYTES, _CPU_TOTAL_BYTES // workers) // needed, 1))
    elif device.type == "cpu":
        # A GPU that runs out raises an error, and the batch is halved. A host that runs out kills the process.
        require_memory(min(size, trials) * needed, f"batch_size={size} with {experiment.sizes}", device)
    workers = max(min(workers, -(-trials // size), room // size), 1)
    return Plan(size, workers, threads // workers)


class Runner:
    """Yields a point's batches in order. ``show`` is given the convergence of the batch that starts at trial 0."""

    def __init__(
        self,
        experiment: Experiment,
        device: torch.device,
        plan: Plan,
        show: Callable[[Histories], None] | None = None,
        compilation: Compilation | None = None,
    ) -> None:
        self.experiment, self.device, self.plan = experiment, device, plan
        self.batch_size = plan.batch_size
        self.show, self.compilation = show, compilation
        self._cancelled = threading.Event()
        self._turn = threading.Lock() if device.type == "cuda" else None

    def _run(self, trials: Sequence[int]) -> Batch:
        """Run ``trials``, in halves if memory runs out."""
        followed = trials[0] == 0 and self.experiment.settings.log.curve_trials and self.show is not None
        convergence = Convergence(self.experiment, self.show) if followed else None

        def watch(progress: Progress, truth: Truth) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            if convergence is not None:
                convergence(progress, truth)

        try:
            with guarded(self.device), compiling(self.compilation):
                batch = self.experiment.run(trials, self.device, watch, self._turn)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or len(trials) == 1:
                raise
        else:
            if convergence is not None and self.show is not None and (histories := convergence.histories(batch.trials)):
                self.show(histories)
            return batch
        # Outside the handler, whose traceback would keep the failed batch's tensors alive.
        self.experiment.scenario.store.clear()
        half = len(trials) // 2
        self.batch_size = min(self.batch_size, half)
        first, second = self._run(trials[:half]), self._run(trials[half:])
        return Batch(first.trials + second.trials, first.limits or second.limits, first.over_frames)

    def batches(self, trials: Sequence[int] | Missing) -> Generator[Batch, None, None]:
        """Run ``trials``, with at most one batch per worker in memory. Closing the generator stops the workers."""
        threads_before = torch.get_num_threads()
        done = 0
        running: deque[Future[Batch]] = deque()
        torch.set_num_threads(self.plan.threads)
        pool = ThreadPoolExecutor(self.plan.workers, initializer=torch.set_num_threads, initargs=(self.plan.threads,))
        try:
            # The self-check comes first, before any worker can race to load the linear algebra library.
            if is_accelerator(self.device):
                check_device(self.device, self.experiment.sizes.factored, self.experiment.dtype)
            while done < len(trials) or running:
                # A queued batch takes no memory, and keeps a worker busy while an earlier one is still running.
                while done < len(trials) and len(running) < 2 * self.plan.workers:
                    followed = self.experiment.settings.log.curve_trials if 0 in trials[done : done + 1] else 0
                    size = min(followed or self.batch_size, self.batch_size)
                    running.append(pool.submit(self._run, trials[done : done + size]))
                    done += size
                yield running.popleft().result()
        finally:
            self._cancelled.set()
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads_before)
