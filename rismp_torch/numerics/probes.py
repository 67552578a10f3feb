"""Fixed random probe vectors, for Monte Carlo estimates of a trace (Hutchinson's method) or of an error."""

import functools

import torch
from torch import Tensor


@functools.lru_cache(maxsize=32)
def _drawn(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, seed: int) -> Tensor:
    with torch.inference_mode(False):
        generator = torch.Generator().manual_seed(seed)
        turns = torch.rand(shape, generator=generator, device="cpu", dtype=dtype.to_real())
        values = torch.exp(2j * torch.pi * turns)
        return (values if dtype.is_complex else values.real.sign()).to(device)


def probes(like: Tensor, count: int, seed: int = 0) -> Tensor:
    """Return (B, ``count``, ...) independent values of modulus 1 for ``like`` (B, ...), the same for all frames."""
    return _drawn((count, *like.shape[1:]), like.dtype, like.device, seed).expand(len(like), count, *like.shape[1:])
