"""Large complex products, in reduced precision for the frames whose noise hides the rounding."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.guard import allowing_tf32
from rismp_torch.numerics.tensors import to_device

_SMALLEST = 500_000  # Multiply-adds in one frame, below which the conversions cost more than they gain.
_FULL = ("plain", "onednn")  # Both ask for full precision.
_ASKED: list[str] = []


class Converted:
    """The operands of the last two steps as converted, so that one that does not change is converted once."""

    def __init__(self) -> None:
        self.now: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self.before = self.now

    def next_step(self) -> None:
        """Forget those that the last step has not used."""
        self.before, self.now = self.now, {}

    def get(self, convert: Callable[[Tensor], Tensor], operand: Tensor) -> Tensor:
        """Return ``convert(operand)``. The operand is kept too, or another could take its place in memory."""
        if operand.is_inference():  # It does not count its changes.
            return convert(operand)
        key = convert, operand.data_ptr(), operand.shape, operand.stride(), operand.is_conj(), operand._version
        self.now[key] = self.now.get(key) or self.before.get(key) or (operand, convert(operand))
        return self.now[key][1]


_ROUGH = ContextVar[tuple[Sequence[bool], Converted | None]]("rough", default=((), None))


def _interleaved(a: Tensor) -> Tensor:
    parts = torch.view_as_real(a.conj() if a.is_conj() else a).to(torch.bfloat16, memory_format=torch.contiguous_format)
    if a.is_conj():
        parts[..., 1].neg_()
    return parts.flatten(2)


def _in_blocks(b: Tensor) -> Tensor:
    parts = _interleaved(b).unflatten(2, (-1, 2))
    return torch.stack([parts, torch.stack([-parts[..., 1], parts[..., 0]], -1)], 2).flatten(1, 2).flatten(2)


def _in_bfloat16(a: Tensor, b: Tensor) -> Tensor:
    """One real product: a's interleaved parts, times b with each entry as a 2 × 2 block."""
    converted = _ROUGH.get()[1] or Converted()
    result = converted.get(_interleaved, a) @ converted.get(_in_blocks, b)
    return torch.view_as_complex(result.float().unflatten(-1, (-1, 2)))


def _in_tf32(a: Tensor, b: Tensor) -> Tensor:
    with allowing_tf32():
        return a @ b


ROUTES: dict[str, tuple[Callable[[Tensor, Tensor], Tensor], float]] = {
    "plain": (torch.matmul, 0.0),
    "bfloat16": (_in_bfloat16, 1e-5),
    "tf32": (_in_tf32, 3e-7),
}
"""Each way to multiply, and the power of its rounding error as a share of the product's."""


@functools.cache
def _native_route(device: torch.device) -> str:
    """It follows from the hardware and not from a timing, so that a machine gives the same digits in every run."""
    if device.type == "cuda":
        return "tf32" if torch.cuda.get_device_capability(device) >= (8, 0) else "plain"
    found = torch.cpu.get_capabilities() if device.type == "cpu" and hasattr(torch.cpu, "get_capabilities") else {}
    return "bfloat16" if found.get("avx512_bf16") and torch.backends.mkldnn.is_available() else "plain"


def route(device: torch.device) -> str:
    """Return which of the `ROUTES` rough products take on ``device``. The variable RISMP_PRODUCT can ask for one."""
    wanted = _ASKED[-1] if _ASKED else os.environ.get("RISMP_PRODUCT") or _native_route(device)
    if wanted not in (*ROUTES, *_FULL):
        raise InputError(f"RISMP_PRODUCT must be one of {', '.join(ROUTES)}, not {wanted!r}")
    return "plain" if wanted in _FULL else wanted


def rounding(y: Tensor) -> float:
    """Return the relative error power of rough products on frames like ``y``; 0 where there are none."""
    return ROUTES[route(y.device)][1] if y.dtype == torch.complex64 else 0.0


@contextmanager
def taking(name: str) -> Iterator[None]:
    """Take the route called ``name`` in every thread."""
    _ASKED.append(name)
    try:
        yield
    finally:
        _ASKED.pop()


@contextmanager
def rough_in(frames: Sequence[bool], converted: Converted | None = None) -> Iterator[None]:
    """Let `product` round these ``frames`` of the batch for one step, in this thread."""
    if converted is not None:
        converted.next_step()
    token = _ROUGH.set((frames, converted if all(frames) else None))
    try:
        yield
    finally:
        _ROUGH.reset(token)


def _is_rough(a: Tensor, b: Tensor) -> bool:
    frames = _ROUGH.get()[0]
    is_batch = any(frames) and a.ndim == b.ndim == 3 and len(a) == len(b) == len(frames)
    is_large = is_batch and a.shape[1] * a.shape[2] * b.shape[2] >= _SMALLEST
    return is_large and a.dtype == b.dtype == torch.complex64 and not (a.requires_grad or b.requires_grad)


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``. Whether a frame is rounded does not depend on the others."""
    if not _is_rough(a, b):
        return a @ b
    frames, roughly = _ROUGH.get()[0], ROUTES[route(a.device)][0]
    if all(frames):
        return roughly(a, b)
    result = a.new_empty(len(a), a.shape[1], b.shape[2])
    for wanted, multiply in ((True, roughly), (False, torch.matmul)):
        rows = to_device([row for row, is_rough in enumerate(frames) if is_rough == wanted], a.device)
        result.index_copy_(0, rows, multiply(a.index_select(0, rows), b.index_select(0, rows)))
    return result


def add_product(start: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """Return ``start + sign * a @ b``, all with the batch first."""
    return torch.add(start, product(a, b), alpha=sign) if _is_rough(a, b) else torch.baddbmm(start, a, b, alpha=sign)


def accumulate(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Return ``total + a @ b``, in the place of ``total`` unless a gradient may need that."""
    if _is_rough(a, b):
        return total.add_(product(a, b))
    return total.baddbmm(a, b) if torch.is_grad_enabled() else total.baddbmm_(a, b)
