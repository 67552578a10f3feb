"""Chains of elementwise operations that ``torch.compile`` can fuse, from the same source as the plain path.

It does not fuse complex operations. But a chain only adds complex tensors and scales them by real ones, so it gives
the same if each comes as its real and imaginary parts on a further first axis.
"""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from rismp_torch.errors import SetupWarning, is_out_of_memory
from rismp_torch.numerics.tensors import abs2

Function = TypeVar("Function", bound=Callable[..., tuple[Tensor, ...]])
_ALLOWED_ERROR = 1000  # Rounding units. The two paths round in another order, and an exponential amplifies that.
_IS_FUSING = ContextVar("is_fusing", default=False)
_COMPILING = threading.Lock()
_COMPILED: dict[tuple[Any, ...], Callable[..., tuple[Tensor, ...]]] = {}
_FAILURES: list[str] = []


@contextmanager
def fusing(wanted: bool) -> Iterator[None]:
    """Run this thread's chains compiled, if that is ``wanted``."""
    token = _IS_FUSING.set(wanted)
    try:
        yield
    finally:
        _IS_FUSING.reset(token)


def chain_abs2(z: Tensor) -> Tensor:
    """Return |z|² inside a `chain`."""
    return z[0] * z[0] + z[1] * z[1] if torch.compiler.is_compiling() and z.ndim == 4 else abs2(z)


def _compile(function: Callable[..., tuple[Tensor, ...]]) -> Callable[..., tuple[Tensor, ...]]:
    def on_parts(*arguments: Any) -> list[Tensor]:
        results = function(*(each.movedim(-1, 0) if getattr(each, "ndim", 0) == 4 else each for each in arguments))
        return [each.movedim(0, -1).contiguous() if each.ndim == 4 else each for each in results]

    # torch keeps a few compiled forms for each code object, so each form gets its own.
    on_parts.__code__ = on_parts.__code__.replace()
    compiled = torch.compile(on_parts, fullgraph=True)

    def real_view(value: Tensor) -> Tensor:
        view = (torch.view_as_real(value.resolve_conj()) if value.is_complex() else value).contiguous().detach()
        # Sizes are left open, so that nothing is compiled again as frames leave the batch.
        torch._dynamo.maybe_mark_dynamic(view, [axis for axis in range(3) if view.shape[axis] > 1])
        return view

    def call(*arguments: Any) -> tuple[Tensor, ...]:
        results = compiled(*(real_view(each) if isinstance(each, Tensor) else each for each in arguments))
        return tuple(torch.view_as_complex(each) if each.ndim == 4 else each for each in results)

    return call


def _form(arguments: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """Return all that a compiled chain depends on; None for arguments that stay on the plain path."""
    tensors = [each for each in arguments if isinstance(each, Tensor)]
    if any(each.ndim != 3 or each.requires_grad or not each.numel() for each in tensors) or len(tensors[0]) == 1:
        return None  # torch would compile a batch of one frame anew.
    return tuple(
        (each.dtype, each.device, *(size == 1 for size in each.shape)) if isinstance(each, Tensor) else each
        for each in arguments
    )


def _check(found: tuple[Tensor, ...], plain: tuple[Tensor, ...]) -> None:
    for ours, theirs in zip(found, plain, strict=True):
        error = (ours - theirs).nan_to_num(0, 0, 0).norm() / theirs.nan_to_num(0, 0, 0).norm()
        if error > _ALLOWED_ERROR * torch.finfo(error.dtype).eps or (ours.isnan() & theirs.isfinite()).any():
            raise ArithmeticError("its result differs from the plain one")


def chain(function: Function) -> Function:
    """Mark ``function``, of tensors (B, rows, columns) and constants, to be compiled while `fusing`.

    Each compiled form is first checked against the plain function. After any failure, nothing is compiled any more.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> tuple[Tensor, ...]:
        if not _IS_FUSING.get() or _FAILURES or (form := _form(arguments)) is None:
            return function(*arguments)
        try:
            if (key := (function, *form)) not in _COMPILED:
                with _COMPILING:
                    compiled = _COMPILED.get(key) or _compile(function)
                    _check(compiled(*arguments), function(*arguments))
                    _COMPILED[key] = compiled
            return _COMPILED[key](*arguments)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            _FAILURES.append(cause := str(getattr(error, "inner_exception", error)).strip().partition("\n")[0])
            message = f"compile=true failed on {function.__name__} ({cause}), so the plain path is used"
            warnings.warn(message, SetupWarning, stacklevel=1)
            return function(*arguments)

    return cast(Function, call)
