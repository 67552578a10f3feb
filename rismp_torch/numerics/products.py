"""Large complex products, by the fastest route that keeps full precision on this machine."""

import functools
import os

import torch
from torch import Tensor

from rismp_torch.errors import InputError

_ROUTES = ("plain", "onednn")
_SMALLEST = 500_000  # Multiply-adds in one frame, below which the rearranging costs more than it gains.


def _through_onednn(a: Tensor, b: Tensor) -> Tensor:
    """One real product for each frame: a's interleaved parts, times b with each entry as a 2 × 2 block."""
    left = torch.view_as_real(a.resolve_conj().contiguous()).flatten(-2)
    blocks = torch.view_as_real(torch.stack([b, b * 1j], -2).resolve_conj()).flatten(1, 2).flatten(-2)
    linear = torch.ops.mkldnn._linear_pointwise
    frames = [linear(rows, block.T, None, "none", [], "") for rows, block in zip(left, blocks, strict=True)]
    return torch.view_as_complex(torch.stack(frames).unflatten(-1, (-1, 2)))


def _onednn_is_exact() -> bool:
    """It can be missing, and on some machines it computes in bfloat16."""
    a, b = torch.randn(2, 1, 96, 96, dtype=torch.complex64, generator=torch.Generator().manual_seed(0), device="cpu")
    exact = a.to(torch.complex128) @ b.to(torch.complex128)
    try:
        return bool((_through_onednn(a, b) - exact).norm() < 2e-6 * exact.norm())
    except (RuntimeError, AttributeError):
        return False


@functools.cache
def route() -> str:
    """Return the CPU's route: ``onednn`` or ``plain``. The variable RISMP_PRODUCT can ask for either.

    It follows from the kind of CPU and not from a timing, so that a machine gives the same digits in every run. MKL
    leaves AVX-512 unused on AMD's cores, and oneDNN does not.
    """
    wanted = os.environ.get("RISMP_PRODUCT")
    if wanted is None:
        name = torch.cpu.get_capabilities().get("cpu_name", "") if hasattr(torch.cpu, "get_capabilities") else ""
        wanted = _ROUTES["AMD" in name and torch.backends.cpu.get_cpu_capability() == "AVX512"]
    if wanted not in _ROUTES:
        raise InputError(f"RISMP_PRODUCT must be plain or onednn, not {wanted!r}")
    return "onednn" if wanted == "onednn" and _onednn_is_exact() else "plain"


def _is_rerouted(a: Tensor, b: Tensor) -> bool:
    plain_frames = a.ndim == b.ndim == 3 and len(a) == len(b) and not (a.requires_grad or b.requires_grad)
    large = plain_frames and a.shape[1] * a.shape[2] * b.shape[2] >= _SMALLEST
    return large and a.dtype == b.dtype == torch.complex64 and a.device.type == "cpu" and route() == "onednn"


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``."""
    return _through_onednn(a, b) if _is_rerouted(a, b) else a @ b


def add_product(start: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """Return ``start + sign * a @ b``, all with the batch first."""
    return (
        torch.add(start, _through_onednn(a, b), alpha=sign)
        if _is_rerouted(a, b)
        else torch.baddbmm(start, a, b, alpha=sign)
    )


def accumulate(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Return ``total + a @ b``, in the place of ``total`` unless a gradient may need that."""
    if torch.is_grad_enabled():
        return add_product(total, a, b)
    return total.add_(_through_onednn(a, b)) if _is_rerouted(a, b) else total.baddbmm_(a, b)
