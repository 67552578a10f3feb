"""The device and the precision that a setting names."""

import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import torch

from rismp_torch.errors import InputError, SetupWarning, is_out_of_memory


def _start_cuda(device: torch.device) -> None:
    (torch.ones(1, device=device) + 1).item()


@functools.cache
def cuda_trouble(device: torch.device) -> str | None:
    """Return why the GPU ``device`` cannot be used, and what to do; None if it can, or the machine has none.

    It opens a context on that GPU, which takes some of its memory, and on no other.
    """
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if hidden or not (torch.cuda.device_count() or Path("/proc/driver/nvidia/gpus").exists()):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            _start_cuda(device)
    except (RuntimeError, AssertionError) as error:
        if is_out_of_memory(error):
            return f"{device} has no free memory; name another GPU, as in device=cuda:1"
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


def _first_working_gpu() -> torch.device | None:
    """Return the first GPU that starts and has free memory. If none does, warn with the cause and return None."""
    troubles = []
    # A GPU that torch cannot even count is tried too, to learn the cause.
    for device in [
        torch.device("cuda"),
        *(torch.device("cuda", index) for index in range(1, torch.cuda.device_count())),
    ]:
        if (trouble := cuda_trouble(device)) is None:
            return device if torch.cuda.device_count() else None
        troubles.append(trouble)
    warnings.warn(f"{troubles[0]}; using the CPU", SetupWarning, stacklevel=1)
    return None


def resolve_device(name: str) -> torch.device:
    """Return the device called ``name``; ``auto`` is the first GPU on which CUDA really starts, else the CPU."""
    if name == "auto":
        return _first_working_gpu() or torch.device("cpu")
    kind, _, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (index and not index.isdigit()) or name.endswith(":")):
        raise InputError(f"device must be auto, cpu, cuda or cuda:INDEX, not {name!r}")
    if kind == "cuda":
        count = torch.cuda.device_count()
        is_counted = int(index or 0) < count
        if (is_counted or not count) and (trouble := cuda_trouble(torch.device(name))):
            raise InputError(f"device={name}: {trouble}")
        if not is_counted:
            raise InputError(
                f"device={name}, but torch finds {count or 'no'} CUDA devices; use device=auto or device=cpu"
            )
    return torch.device(name)


@contextmanager
def working_on(device: torch.device) -> Iterator[None]:
    """Make ``device`` this thread's current GPU. A new thread starts on GPU 0, and some calls would open that one."""
    with torch.cuda.device(device) if device.type == "cuda" and device.index is not None else nullcontext():
        yield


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
