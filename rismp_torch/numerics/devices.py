"""The device and the precision that a setting names."""

import torch

from rismp_torch.errors import InputError


def resolve_device(name: str) -> torch.device:
    """Return the device called ``name``; ``auto`` is CUDA where there is one, else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (index and not index.isdigit()) or name.endswith(":")):
        raise InputError(f"device must be auto, cpu, cuda or cuda:INDEX, not {name!r}")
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
