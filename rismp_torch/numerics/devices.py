"""The device and the precision that a setting names."""

import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import torch

from rismp_torch.errors import InputError, SetupWarning


def _start_cuda() -> None:
    (torch.ones(1, device="cuda") + 1).item()


@functools.cache
def cuda_trouble() -> str | None:
    """Return why the GPU that this machine has cannot be used, and what to do; None if it can, or there is none."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if hidden or not (torch.cuda.device_count() or Path("/proc/driver/nvidia/gpus").exists()):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            _start_cuda()
    except (RuntimeError, AssertionError) as error:
        build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU alone"
        cause = str(error).strip().partition("\n")[0]
        return (
            f"there is a GPU, but CUDA does not start: {cause}. This torch is built for {build}; install a build for "
            f"the CUDA version that nvidia-smi shows, such as cu126 for a CUDA 12 driver (see the README)"
        )
    return None


def device_name(device: torch.device) -> str:
    """Return the device as a person would name it."""
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def resolve_device(name: str) -> torch.device:
    """Return the device called ``name``; ``auto`` is CUDA if it really starts, else the CPU."""
    if name == "auto":
        if trouble := cuda_trouble():
            warnings.warn(f"{trouble}; using the CPU", SetupWarning, stacklevel=1)
        name = "cuda" if torch.cuda.device_count() and not trouble else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (index and not index.isdigit()) or name.endswith(":")):
        raise InputError(f"device must be auto, cpu, cuda or cuda:INDEX, not {name!r}")
    if kind == "cuda" and (trouble := cuda_trouble()):
        raise InputError(f"device={name}: {trouble}")
    if kind == "cuda" and int(index or 0) >= (count := torch.cuda.device_count()):
        raise InputError(f"device={name}, but torch finds {count or 'no'} CUDA devices; use device=auto or device=cpu")
    return torch.device(name)


def real_dtype(precision: str | torch.dtype) -> torch.dtype:
    """Return the real dtype that a ``precision`` setting stands for."""
    name = str(precision).removeprefix("torch.")
    if name in ("complex64", "float32", "single"):
        return torch.float32
    if name in ("complex128", "float64", "double"):
        return torch.float64
    raise InputError(f"precision must be complex64 (or single) or complex128 (or double), not {name!r}")


@contextmanager
def on_host() -> Iterator[None]:
    """Make new tensors on the CPU, whatever default device the caller has set. Seeded draws are the same only there."""
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield
