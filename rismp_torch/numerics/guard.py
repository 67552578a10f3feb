"""Guards against wrong results on a GPU: no TF32, no kernels that need a C compiler, and a check against the CPU."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError, SetupWarning, is_out_of_memory
from rismp_torch.numerics.devices import working_on
from rismp_torch.numerics.linalg import EIGH_ROUTES, add_diagonal, eigh, inverse
from rismp_torch.numerics.tensors import widen

_LARGEST_CHECKED, _CHECKED_FRAMES = 512, 3
_ALLOWED = 300  # Rounding units of error. TF32's rounding is ten times that, and a correct result's error a tenth.
_CHECKING = threading.RLock()


def _own_precisions(backends: Sequence[Any]) -> list[str]:
    """Return each backend's own precision, not one inherited from a parent, which must not be restored as its own."""
    inherited: list[tuple[Any, str]] = []
    parent: Any
    for parent in (torch.backends, torch.backends.cudnn):
        inherited.append((parent, parent.fp32_precision))
        parent.fp32_precision = "none"
    own = [backend.fp32_precision for backend in backends]
    for parent, precision in inherited:
        parent.fp32_precision = precision
    return own


class _FullPrecision:
    """Holds products at full single precision while any thread is inside, then restores the caller's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._overall: str | None = None
        self._by_backend: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
            if self._inside == 1 and any(backend.fp32_precision not in ("none", "ieee") for backend in backends):
                self._by_backend = list(zip(backends, _own_precisions(backends), strict=True))
                self._overall = None
                with suppress(RuntimeError):  # torch raises if the caller has given the backends different precisions.
                    self._overall = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._by_backend:
                if self._overall is not None:
                    torch.set_float32_matmul_precision(self._overall)
                for backend, precision in self._by_backend:
                    backend.fp32_precision = precision
                self._by_backend = []


full_precision = _FullPrecision()


def is_accelerator(device: torch.device) -> bool:
    """Tell whether ``device`` needs the checks."""
    return device.type not in ("cpu", "meta")


def _error(found: Tensor, exact: Tensor) -> float:
    return ((widen(found).cpu() - exact).norm() / exact.norm()).nan_to_num(1, 1).item()


def _allowed_error(size: int, dtype: torch.dtype) -> float:
    return _ALLOWED * torch.finfo(dtype).eps * max(size / 100, 1)


def measure_errors(device: torch.device, size: int, dtype: torch.dtype) -> dict[str, float]:
    """Return each operation's relative error on matrices of ``size``, against the CPU in double precision."""
    values = torch.randn(
        _CHECKED_FRAMES,
        size,
        2 * size,
        dtype=dtype.to_complex(),
        generator=torch.Generator().manual_seed(0),
        device="cpu",
    )
    exact = widen(values) @ widen(values).mH
    gram = add_diagonal(exact, size)
    here = values.to(device)
    on_device = gram.to(device, here.dtype)

    def decomposed() -> Tensor:
        found, vectors = (widen(part).cpu() for part in eigh(on_device))
        return (vectors * found[:, None]) @ vectors.mH

    checks: dict[str, tuple[Callable[[], Tensor], Tensor]] = {
        "complex product": (lambda: here @ here.mH, exact),
        "real product": (lambda: here.real @ here.real.mT, widen(values.real) @ widen(values.real).mT),
        "Cholesky inverse": (lambda: inverse(on_device), torch.linalg.inv(gram)),
        "eigh": (decomposed, gram),
        "FFT": (lambda: torch.fft.fft(here), torch.fft.fft(widen(values))),
    }
    errors: dict[str, float] = {}
    for name, (compute, expected) in checks.items():
        if name == "eigh" and max(errors.values()) > _allowed_error(size, dtype):
            continue  # The check of eigh uses products, so it would blame eigh for their errors.
        try:
            errors[name] = _error(compute(), expected)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            errors[name] = 1.0
    return errors


def _first_eigh_route(device: torch.device) -> str:
    """Return the first of `EIGH_ROUTES` to try on this build of torch, and warn if `eigh` will be slow."""
    if device.type != "cuda" or torch.version.cuda is None:
        return "plain"
    if torch.__version__ < "2.12":
        message = "before 2.12, torch's eigh takes the matrices of a batch one by one on CUDA; upgrade it for speed"
        warnings.warn(message, SetupWarning, stacklevel=2)
    # Before the cuSOLVER of CUDA 12.8, single precision can go wrong at any call, which no check could catch in time.
    return "double" if tuple(map(int, torch.version.cuda.split(".")[:2])) < (12, 8) else "plain"


def _avoid_built_kernels() -> None:
    """Send real outer products on CUDA to cuBLAS. torch's own kernel for them needs a C compiler at run time."""
    native_kernels: Any = getattr(torch.backends, "python_native", None)
    if native_kernels is not None:
        native_kernels.disable_operations("bmm")


@functools.cache
def _check_size(device: torch.device, size: int, dtype: torch.dtype) -> None:
    allowed = _allowed_error(size, dtype)
    found = {name: error for name, error in measure_errors(device, size, dtype).items() if error > allowed}
    for name, error in found.items():
        cure = (
            "TF32 seems forced on: unset NVIDIA_TF32_OVERRIDE"
            if "product" in name and error < 0.01
            else "try another build of torch"
        )
        raise InputError(
            f"the {name} is wrong on {device} at size {size} (relative error {error:.0e}); {cure}, or use the CPU"
        )


def check_device(device: torch.device, sizes: Sequence[int], dtype: torch.dtype) -> None:
    """Check once that ``device`` is correct at these matrix ``sizes``. If not, fall back or raise `InputError`.

    It also loads the linear algebra library, which must not first happen in two threads at once.
    """
    with _CHECKING, full_precision, working_on(device):
        if is_accelerator(device) and device.type not in EIGH_ROUTES:
            EIGH_ROUTES[device.type] = _first_eigh_route(device)
            _avoid_built_kernels()
        for size in sorted({min(max(size, 2), _LARGEST_CHECKED) for size in sizes}):
            _check_size(device, size, dtype)


@contextmanager
def guarded(device: torch.device, sizes: Sequence[int] = (), dtype: torch.dtype = torch.float32) -> Iterator[None]:
    """Work on ``device`` in full precision, after `check_device` if it is not the CPU."""
    if is_accelerator(device):
        check_device(device, sizes, dtype)
    with full_precision, working_on(device):
        yield
