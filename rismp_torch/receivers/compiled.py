"""The loop's step as one compiled graph, which runs the frames in groups of one fixed size.

A graph is compiled for given shapes. With groups, it serves a batch of any size, and a batch that shrinks.
"""

import os
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import SetupWarning, is_out_of_memory
from rismp_torch.numerics.batches import frame_tensors, from_planes, map_frames, to_planes, where_frames, with_tensors
from rismp_torch.numerics.forms import HookedError, form_of
from rismp_torch.numerics.products import present_routes
from rismp_torch.numerics.tensors import to_device
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.stage import Stage
from rismp_torch.receivers.stepping import Running, Verdict, read_verdicts, try_step

NOT_COMPILED = "a step could not be compiled"
# Entries of y in one group. A CPU is fastest while a group stays in its cache, and a GPU needs long kernels.
_CPU_GROUP, _GPU_GROUP = 2**16, 2**23
_PAPER_ENTRIES = 500 * 200 + 500 * 200 + 200 * 200 + 200 * 100  # Of Y, Q, U and Hb, at the paper's size.
_GPU_TRIALS = 50  # A GPU needs this many times more trials to repay compiling, since it saves less on each.
_NAMES = tuple(field.name for field in fields(Running))

Group = dict[str, list[Tensor]]
"""The planes of some frames, for each field of `Running`."""


@dataclass(frozen=True)
class Compilation:
    """A request to compile.

    Attributes:
        batch_size: the size of the batches to come, so that a smaller first one does not get a graph of its own.
        trials: how many are planned for these graphs. None compiles every stage that can be.
        announce: is called before a graph is compiled, or loaded from disk.
    """

    batch_size: int
    trials: int | None = None
    announce: Callable[[], None] = lambda: None


_REQUEST = ContextVar[Compilation | None]("compilation", default=None)
_COMPILING = threading.Lock()
_WAITED = ContextVar("waited", default=0.0)
_GRAPHS: dict[Hashable, Callable[..., Any] | None] = {}
"""The compiled graphs, keyed by all that a trace depends on. None stands for a step that failed to compile."""


@contextmanager
def compiling(request: Compilation | None) -> Iterator[None]:
    """In this thread, compile the stages for which this ``request`` plans enough work. None compiles nothing."""
    token = _REQUEST.set(request)
    try:
        yield
    finally:
        _REQUEST.reset(token)


def seconds_compiling() -> float:
    """Return how long this thread has compiled or waited for a graph so far. That is no part of a trial's time."""
    return _WAITED.get()


def has_compiler() -> bool:
    """Tell whether the C++ compiler that torch would call is installed. Its GPU kernels need one too."""
    return shutil.which(os.environ.get("CXX", "clang++" if sys.platform == "darwin" else "g++")) is not None


def repays_compiling(stage: Stage, problem: Problem) -> bool:
    """Tell whether ``stage`` is to be compiled. That follows from the planned work alone, so runs can be repeated."""
    if (request := _REQUEST.get()) is None or stage.compile_from is None or stage.parameters:
        return False
    if request.trials is None:
        return True
    antennas, slots = problem.y.shape[1:]
    elements = problem.phases.shape[2]
    users = problem.pilots.shape[1]
    entries = antennas * (slots + elements) + elements * (slots + users)
    return request.trials * entries >= stage.compile_from * _PAPER_ENTRIES * (1 if problem.y.is_cpu else _GPU_TRIALS)


def _group_size(y: Tensor, batch_size: int) -> int:
    """Return the frames in a group. It is a power of two, so that few graphs are ever compiled."""
    fitting = max((_CPU_GROUP if y.is_cpu else _GPU_GROUP) // y[0].numel(), 1)
    return 2 ** min(fitting.bit_length() - 1, (batch_size - 1).bit_length())


def _step(stage: Stage, template: Running, iteration: Tensor, *tensors: Tensor) -> list[Tensor]:
    """Run one step, as compiled. Return the flags, the pacing, the state and, for several frames, the best state."""
    run = with_tensors(template, tensors)
    trial, pacing, flags = try_step(stage, run, iteration)
    if _form(trial) != _form(run.state):
        raise TypeError("the step changes the shapes or the settings of its state")
    if len(flags) == 1:
        # For one frame, the host picks the state at no cost. Picking it in the graph would copy it twice.
        return frame_tensors((flags, pacing, trial))
    verdict = Verdict(*flags.split(1, dim=1))
    state = where_frames(verdict.taken, trial, run.state)  # type: ignore[arg-type]
    best = where_frames(verdict.is_best, trial, run.best)  # type: ignore[arg-type]
    return frame_tensors((flags, pacing, state, best))


def _form(tree: Any) -> Hashable:
    return form_of(map_frames(lambda tensor: (tensor.shape[1:], tensor.dtype), tree))  # type: ignore[arg-type, return-value]


def _graph_for(stage: Stage, run: Running, size: int, request: Compilation) -> Callable[..., Any] | None:
    """Return the compiled step for groups of ``size``. None, after a warning, if it cannot be had."""
    y = run.problem.y
    start = time.perf_counter()
    key: Hashable = None
    try:
        key = size, y.device, present_routes(y.device), torch.get_num_threads(), form_of(stage), _form(run)
        with _COMPILING:
            if key not in _GRAPHS:
                from rismp_torch.numerics.compiler import compile_on_planes

                request.announce()
                _GRAPHS[key] = None
                rows = torch.arange(size, device=y.device) % len(y)
                example = [tensor.index_select(0, rows) for tensor in frame_tensors(run)]
                iteration = run.pacing.pace.new_ones(size, 1, 1)
                _GRAPHS[key] = compile_on_planes(partial(_step, stage, run), [iteration, *example])
            return _GRAPHS[key]
    except HookedError:
        return None  # A graph would not call the hooks.
    except Exception as error:
        if is_out_of_memory(error):
            _GRAPHS.pop(key, None)
            raise
        cause = str(getattr(error, "inner_exception", error)).strip().partition("\n")[0]
        message = f"{NOT_COMPILED} ({cause}), so it runs uncompiled; check the C++ compiler, or set compile to false"
        warnings.warn(message, SetupWarning, stacklevel=1)
        return None
    finally:
        _WAITED.set(_WAITED.get() + time.perf_counter() - start)


def _shaped_like(latest: Tensor, best: Tensor) -> Tensor:
    """Expand ``best`` to the shape of ``latest``. In a stage's first state, a variance may be one number a row."""
    return best if best.shape == latest.shape else best.expand_as(latest)


def _regrouped(whole: Group, slots: list[int], size: int) -> list[Group]:
    """Cut these ``slots`` of ``whole`` into groups. Copies of the last frame fill the last group up."""
    slots = slots + slots[-1:] * (-len(slots) % size)
    if slots != list(range(len(whole["pacing"][0]))):
        index = to_device(slots, whole["pacing"][0].device)
        whole = {name: [plane.index_select(0, index) for plane in planes] for name, planes in whole.items()}
    return [
        {name: [plane[first : first + size] for plane in planes] for name, planes in whole.items()}
        for first in range(0, len(slots), size)
    ]


@dataclass(frozen=True)
class CompiledBatch:
    """The running frames as real and imaginary planes, kept so between steps. Its methods are those of `PlainBatch`.

    Attributes:
        template: has the structure and the dtypes of the frames, and none of their values.
        slots: each running frame's place, counted through the ``groups``. The other places hold ended frames.
    """

    graph: Callable[..., Any]
    template: Running
    groups: list[Group]
    size: int
    slots: list[int]

    @classmethod
    def of(cls, stage: Stage, run: Running) -> "CompiledBatch | None":
        """Return the frames of ``run`` for the graph of ``stage``; None if they are to run plainly."""
        request = _REQUEST.get()
        assert request is not None
        run = replace(run, best=map_frames(_shaped_like, run.state, run.best))
        if run.problem.unseen is None:  # Batches with and without unseen elements share a graph.
            run = replace(
                run, problem=replace(run.problem, unseen=torch.zeros_like(run.problem.phases[:, :1].mT).bool())
            )
        size = _group_size(run.problem.y, request.batch_size)
        if (graph := _graph_for(stage, run, size, request)) is None:
            return None
        converted: dict[int, list[Tensor]] = {}
        whole = {name: to_planes(frame_tensors(getattr(run, name)), converted) for name in _NAMES}
        slots = list(range(len(run.problem.y)))
        template = map_frames(lambda tensor: tensor.new_empty(0, 0, 0), run)
        return cls(graph, template, _regrouped(whole, slots, size), size, slots)

    def step(self, stage: Stage, iteration: int, renews: bool) -> tuple["CompiledBatch", list[Verdict]]:
        """Return the frames after one step, and the verdict on each."""
        first = self.groups[0]
        count = torch.full_like(first["pacing"][0], iteration)
        results = [self.graph(count, *(plane for name in _NAMES for plane in group[name])) for group in self.groups]
        verdicts = read_verdicts(torch.cat([result[0] for result in results]))
        state_start = 1 + len(first["pacing"])
        best_start = state_start + len(first["state"])
        groups = []
        for number, (group, result) in enumerate(zip(self.groups, results, strict=True)):
            state, best = list(result[state_start:best_start]), list(result[best_start:])
            if self.size == 1:
                best = state if verdicts[number].is_best else group["best"]
                state = state if verdicts[number].taken else group["state"]
            groups.append(group | {"pacing": list(result[1:state_start]), "state": state, "best": best})
        return replace(self, groups=groups), [verdicts[slot] for slot in self.slots]

    def _joined(self, slots: list[int], names: tuple[str, ...]) -> tuple[Group, list[int]]:
        """Return the groups that hold these ``slots`` as one, and the slots' places in that."""
        numbers = sorted({slot // self.size for slot in slots})
        whole = {
            name: [
                torch.cat(parts) if len(parts) > 1 else parts[0]
                for parts in zip(*(self.groups[number][name] for number in numbers), strict=True)
            ]
            for name in names
        }
        return whole, [numbers.index(slot // self.size) * self.size + slot % self.size for slot in slots]

    def read(self, name: str, rows: list[int] | None = None) -> Any:
        """Return the field ``name`` of `Running` on complex tensors, for these ``rows`` or for all."""
        slots = self.slots if rows is None else [self.slots[row] for row in rows]
        template = getattr(self.template, name)
        if self.size == 1:
            parts = [self.groups[slot][name] for slot in slots]
        else:
            whole, places = self._joined(slots, (name,))
            index = to_device(places, whole[name][0].device)
            parts = [[plane.index_select(0, index) for plane in whole[name]]]
        return with_tensors(template, from_planes(parts, frame_tensors(template)))

    def keep(self, rows: list[int]) -> "CompiledBatch":
        """Return the batch with these ``rows`` alone. Frames are moved only when that saves a group."""
        slots = [self.slots[row] for row in rows]
        numbers = sorted({slot // self.size for slot in slots})
        if len(slots) <= (len(numbers) - 1) * self.size:
            groups = _regrouped(*self._joined(slots, _NAMES), self.size)
            return replace(self, groups=groups, slots=list(range(len(slots))))
        places = [numbers.index(slot // self.size) * self.size + slot % self.size for slot in slots]
        return replace(self, groups=[self.groups[number] for number in numbers], slots=places)
