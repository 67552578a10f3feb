"""Large matrix products by this machine's fastest route.

A product that is marked ``rough`` is rounded to bfloat16 inside `rounding`, on a CPU that is faster that way. Its error
is 45 dB below its result. All other products keep full precision.
"""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import as_real, is_tracing

Multiply = Callable[[Tensor, Tensor], Tensor]
_SMALLEST = 500_000  # Multiply-adds in one frame, below which a route's overhead costs more than it gains.
_FEWEST_ROWS = 40  # With fewer on the left, converting a complex right factor costs more than a route gains.
_ROUTES = ("plain", "onednn", "bfloat16")
_IS_ROUNDING = ContextVar("is_rounding", default=False)


@contextmanager
def rounding(allowed: bool) -> Iterator[None]:
    """Say whether this thread's ``rough`` products may be rounded."""
    token = _IS_ROUNDING.set(allowed)
    try:
        yield
    finally:
        _IS_ROUNDING.reset(token)


def real_product(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b`` on a CPU for real (B, I, J) and (B, J, L): through oneDNN, which takes one frame at a time."""
    if a.dtype == torch.bfloat16:
        return torch.bmm(a, b)  # In this dtype torch calls oneDNN by itself.
    weights = b.mT if b.mT.is_contiguous() else b.contiguous().mT  # oneDNN is 100 times slower on a slice.
    linear = torch.ops.mkldnn._linear_pointwise.default
    if len(a) == 1:
        return linear(a, weights[0], None, "none", [], "")
    return torch.stack([linear(*frame, None, "none", [], "") for frame in zip(a, weights, strict=True)])


def _by_rows(a: Tensor) -> Tensor:
    """Return ``a`` with contiguous rows. Transposing complex entries is far cheaper than transposing their parts."""
    return a if a.stride(2) == 1 else a.contiguous()


def _interleaved(a: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``a`` (B, I, J) as (B, I, 2 J), with each entry's two parts side by side."""
    return as_real(_by_rows(a)).flatten(2).to(dtype)


def _in_blocks(b: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``b`` (B, J, L) as (B, 2 J, 2 L), with each entry as a 2 × 2 block."""
    b = _by_rows(b)
    blocks = b.new_empty(*b.shape[:2], 2, b.shape[2], 2, dtype=dtype)
    blocks[:, :, 0], blocks[:, :, 1] = as_real(b), as_real(b * 1j)
    return blocks.flatten(3).flatten(1, 2)


def _as_real_product(a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a complex ``a @ b`` from one real product. An adjoint is converted as it lies in memory."""
    if a.is_conj():
        parts = real_product(_interleaved(a.mH, dtype).mT, _interleaved(b, dtype))
    else:
        parts = real_product(
            _interleaved(a, dtype), _in_blocks(b.mH, dtype).mT if b.is_conj() else _in_blocks(b, dtype)
        )
    result = torch.view_as_complex(parts.float().unflatten(-1, (-1, 2)))
    # With an adjoint on the left, its real and imaginary parts have each made rows of their own.
    return torch.add(result[:, ::2], result[:, 1::2], alpha=-1j) if a.is_conj() else result


def _through_onednn(a: Tensor, b: Tensor) -> Tensor:
    return _as_real_product(a, b, torch.float32)


def _in_bfloat16(a: Tensor, b: Tensor) -> Tensor:
    if not is_tracing():
        return _as_real_product(a, b, torch.bfloat16)
    # On planes, three real products make the complex one, and the compiler fuses the conversions.
    lefts, rights = ([part.bfloat16() for part in (z.real, z.imag, z.real + z.imag)] for z in (a, b))
    reals, imaginaries, sums = (part.float() for part in torch.ops.rismp.products(lefts, rights))
    return torch.complex(reals - imaginaries, sums - reals - imaginaries)


@functools.cache
def _onednn_is_exact() -> bool:
    """Tell whether oneDNN's product is exact in float32. The library can be missing, or set to use bfloat16."""
    a, b = torch.randn(2, 1, 96, 96, dtype=torch.complex64, generator=torch.Generator().manual_seed(0), device="cpu")
    exact = a.to(torch.complex128) @ b.to(torch.complex128)
    try:
        return bool((_through_onednn(a, b) - exact).norm() < 2e-6 * exact.norm())
    except (RuntimeError, AttributeError):
        return False


@functools.cache
def _native_routes() -> tuple[str, str]:
    """Return the routes of exact and rough products. The hardware decides, not a timing, so runs repeat exactly."""
    cpu = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    # MKL leaves AVX-512 unused on AMD's cores, and oneDNN does not.
    is_amd = "AMD" in cpu.get("cpu_name", "") and torch.backends.cpu.get_cpu_capability() == "AVX512"
    exact = "onednn" if is_amd else "plain"
    return exact, "bfloat16" if cpu.get("avx512_bf16") and torch.backends.mkldnn.is_available() else exact


def routes(device: torch.device) -> tuple[str, str]:
    """Return the routes of exact and of rough products on ``device``. The variable RISMP_PRODUCT can ask for one."""
    exact, rough = _native_routes()
    if wanted := os.environ.get("RISMP_PRODUCT"):
        if wanted not in _ROUTES:
            raise InputError(f"RISMP_PRODUCT must be one of {', '.join(_ROUTES)}, not {wanted!r}; or leave it unset")
        exact, rough = exact if wanted == "bfloat16" else wanted, wanted
    if device.type != "cpu":
        return "plain", "plain"
    if exact == "onednn" and not _onednn_is_exact():
        return "plain", rough.replace("onednn", "plain")
    return exact, rough


def present_routes(device: torch.device) -> tuple[str, str]:
    """Return `routes`, as far as this thread's `rounding` allows them."""
    exact, rough = routes(device)
    return exact, rough if _IS_ROUNDING.get() else exact


def would_round(y: Tensor, elements: int) -> bool:
    """Tell whether `rounding` would use bfloat16 for frames like ``y`` (B, K, T) and a RIS of so many ``elements``."""
    is_large = y.dtype == torch.complex64 and y[0].numel() * elements >= _SMALLEST
    return is_large and routes(y.device)[1] == "bfloat16"


def route_for(a: Tensor, b: Tensor, dtype: torch.dtype, rough: bool = False) -> str:
    """Return the route of ``a @ b``. Only a batch of large products in ``dtype`` leaves the plain one."""
    is_batch = a.ndim == b.ndim == 3 and len(a) == len(b) > 0 and a.dtype == b.dtype == dtype
    if not is_batch or a.shape[1] * a.shape[2] * b.shape[2] < _SMALLEST or a.requires_grad or b.requires_grad:
        return "plain"
    return present_routes(a.device)[rough]


def _faster(a: Tensor, b: Tensor, rough: bool) -> Multiply | None:
    """Return a faster way to a complex ``a @ b`` than torch's. A compiled step routes its exact products itself."""
    route = route_for(a, b, torch.complex64, rough)
    if route == "plain" or a.shape[1] < _FEWEST_ROWS:
        return None
    return _in_bfloat16 if route == "bfloat16" else None if is_tracing() else _through_onednn


def product(a: Tensor, b: Tensor, rough: bool = False) -> Tensor:
    """Return ``a @ b``."""
    return (_faster(a, b, rough) or torch.matmul)(a, b)


def add_product(start: Tensor, a: Tensor, b: Tensor, sign: int = 1, rough: bool = False) -> Tensor:
    """Return ``start + sign * a @ b``, all with the batch first."""
    if multiply := _faster(a, b, rough):
        return torch.add(start, multiply(a, b), alpha=sign)
    return torch.baddbmm(start, a, b, alpha=sign)


def accumulate(total: Tensor, a: Tensor, b: Tensor, rough: bool = False) -> Tensor:
    """Return ``total + a @ b``. It overwrites ``total``, unless gradients are enabled."""
    if torch.is_grad_enabled():
        return add_product(total, a, b, rough=rough)
    return total.add_(multiply(a, b)) if (multiply := _faster(a, b, rough)) else total.baddbmm_(a, b)


def gram_matrix(tall: Tensor) -> Tensor:
    """Return ``tall``ᴴ ``tall`` (..., n, n). Nearly half follows by symmetry, which torch's products do not use."""
    if is_tracing() and tall.is_complex():
        # The real part is symmetric and the imaginary one antisymmetric, so their sum holds both.
        both = tall.real.mT @ (tall.real + tall.imag) + tall.imag.mT @ (tall.imag - tall.real)
        return torch.complex((both + both.mT) / 2, (both - both.mT) / 2)
    size = tall.shape[-1]
    result = tall.new_empty(*tall.shape[:-2], size, size)
    step = max(-(-size // 4), 32)
    for first in range(0, size, step):
        band = product(tall[..., first : first + step].mH, tall[..., first:])
        result[..., first : first + step, first:] = band
        result[..., first + step :, first : first + step] = band[..., step:].mH
    return result
