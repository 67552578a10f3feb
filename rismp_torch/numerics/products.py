"""Large complex products by this machine's fastest route, rounded in the frames whose noise hides that."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.guard import allowing_tf32
from rismp_torch.numerics.real_products import Converted, Multiply, as_real_product
from rismp_torch.numerics.tensors import to_device

_SMALLEST = 500_000  # Multiply-adds in one frame, below which the conversions cost more than they gain.
_ASKED: list[str] = []

_ROUGH = ContextVar[tuple[Sequence[bool], Converted | None]]("rough", default=((), None))


def _in_bfloat16(a: Tensor, b: Tensor) -> Tensor:
    return as_real_product(a, b, torch.matmul, torch.bfloat16, _ROUGH.get()[1])


def _through_onednn(a: Tensor, b: Tensor) -> Tensor:
    def multiply(left: Tensor, right: Tensor) -> Tensor:
        linear, frames = torch.ops.mkldnn._linear_pointwise, zip(left, right.mT, strict=True)
        return torch.stack([linear(rows, columns, None, "none", [], "") for rows, columns in frames])

    return as_real_product(a, b, multiply, torch.float32)


def _in_tf32(a: Tensor, b: Tensor) -> Tensor:
    with allowing_tf32():
        return a @ b


ROUTES: dict[str, tuple[Multiply, float]] = {
    "plain": (torch.matmul, 0.0),
    "onednn": (_through_onednn, 0.0),
    "bfloat16": (_in_bfloat16, 1e-5),
    "tf32": (_in_tf32, 3e-7),
}
"""Each way to multiply, and the power of its rounding error as a share of the product's."""


def _capabilities() -> Mapping[str, Any]:
    return torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}


@functools.cache
def _native_route(device: torch.device) -> str:
    """It follows from the hardware and not from a timing, so that a machine gives the same digits in every run."""
    if device.type == "cuda":
        return "tf32" if torch.cuda.get_device_capability(device) >= (8, 0) else "plain"
    has_bfloat16 = device.type == "cpu" and _capabilities().get("avx512_bf16") and torch.backends.mkldnn.is_available()
    return "bfloat16" if has_bfloat16 else "plain"


@functools.cache
def _onednn_is_exact() -> bool:
    """It can be missing, and it can be set to compute in bfloat16."""
    a, b = torch.randn(2, 1, 96, 96, dtype=torch.complex64, generator=torch.Generator().manual_seed(0), device="cpu")
    exact = a.to(torch.complex128) @ b.to(torch.complex128)
    try:
        return bool((_through_onednn(a, b) - exact).norm() < 2e-6 * exact.norm())
    except (RuntimeError, AttributeError):
        return False


@functools.cache
def _onednn_is_faster() -> bool:
    """MKL leaves AVX-512 unused on AMD's cores, and oneDNN does not."""
    return "AMD" in _capabilities().get("cpu_name", "") and torch.backends.cpu.get_cpu_capability() == "AVX512"


def route(device: torch.device) -> str:
    """Return which of the `ROUTES` rough products take on ``device``. The variable RISMP_PRODUCT can ask for one."""
    wanted = _ASKED[-1] if _ASKED else os.environ.get("RISMP_PRODUCT") or _native_route(device)
    if wanted not in ROUTES:
        raise InputError(f"RISMP_PRODUCT must be one of {', '.join(ROUTES)}, not {wanted!r}")
    return "plain" if wanted == "onednn" and not (device.type == "cpu" and _onednn_is_exact()) else wanted


def exact_route(device: torch.device) -> str:
    """Return which of the `ROUTES` the other large products take."""
    if not ROUTES[rough := route(device)][1]:
        return rough
    return "onednn" if device.type == "cpu" and _onednn_is_faster() and _onednn_is_exact() else "plain"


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


def _routes(a: Tensor, b: Tensor) -> list[str]:
    """Return each frame's route, or none if all would be plain."""
    is_batch = a.ndim == b.ndim == 3 and len(a) == len(b) and a.dtype == b.dtype == torch.complex64
    if not is_batch or a.shape[1] * a.shape[2] * b.shape[2] < _SMALLEST or a.requires_grad or b.requires_grad:
        return []
    frames, names = _ROUGH.get()[0], (exact_route(a.device), route(a.device))
    routes = [names[is_rough] for is_rough in (frames if len(frames) == len(a) else [False] * len(a))]
    return [] if set(routes) == {"plain"} else routes


def _select(matrices: Tensor, rows: Tensor) -> Tensor:
    """An adjoint stays one, so that it is rounded alike in any batch."""
    return matrices.mH.index_select(0, rows).mH if matrices.is_conj() else matrices.index_select(0, rows)


def _by_routes(a: Tensor, b: Tensor, routes: list[str]) -> Tensor:
    if len(set(routes)) == 1:
        return ROUTES[routes[0]][0](a, b)
    result = a.new_empty(len(a), a.shape[1], b.shape[2])
    for name in dict.fromkeys(routes):
        rows = to_device([row for row, taken in enumerate(routes) if taken == name], a.device)
        result.index_copy_(0, rows, ROUTES[name][0](_select(a, rows), _select(b, rows)))
    return result


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``. Whether a frame is rounded does not depend on the others."""
    return _by_routes(a, b, routes) if (routes := _routes(a, b)) else a @ b


def add_product(start: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """Return ``start + sign * a @ b``, all with the batch first."""
    if routes := _routes(a, b):
        return torch.add(start, _by_routes(a, b, routes), alpha=sign)
    return torch.baddbmm(start, a, b, alpha=sign)


def accumulate(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Return ``total + a @ b``, in the place of ``total`` unless a gradient may need that."""
    if torch.is_grad_enabled():
        return add_product(total, a, b)
    return total.add_(_by_routes(a, b, routes)) if (routes := _routes(a, b)) else total.baddbmm_(a, b)


def gram_matrix(tall: Tensor) -> Tensor:
    """Return ``tall``ᴴ ``tall`` (..., n, n). Nearly half follows by symmetry, which torch's products do not use."""
    size = tall.shape[-1]
    result, step = tall.new_empty(*tall.shape[:-2], size, size), max(-(-size // 4), 32)
    for first in range(0, size, step):
        with rough_in(()):  # Rounded, it might not be positive definite.
            band = product(tall[..., first : first + step].mH, tall[..., first:])
        result[..., first : first + step, first:] = band
        result[..., first + step :, first : first + step] = band[..., step:].mH
    return result
