"""Elementwise helpers, and sums over each frame.

A per-frame tensor has the batch first and at least three axes, so a per-frame number is (B, 1, 1).
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_IS_TRACING = ContextVar("is_tracing", default=False)


@contextmanager
def tracing() -> Iterator[None]:
    """Mark that this thread traces a step for the compiler."""
    token = _IS_TRACING.set(True)
    try:
        yield
    finally:
        _IS_TRACING.reset(token)


def is_tracing() -> bool:
    """Tell whether a step is being traced.

    The helpers here are faster on `as_real` views, where the parts of an entry lie side by side. A compiled step keeps
    the parts in two planes, so it gets the plain formulas.
    """
    return _IS_TRACING.get()


def as_real(z: Tensor) -> Tensor:
    """Return a complex ``z`` with its two parts on a further last axis, and a real one as it is."""
    return torch.view_as_real(z.resolve_conj()) if z.is_complex() else z


def abs2(z: Tensor) -> Tensor:
    """Return |z|², without the square root that ``abs`` takes."""
    if not z.is_complex():
        return z * z
    if is_tracing():
        return z.real.square() + z.imag.square()
    real, imaginary = torch.view_as_real(z.conj() if z.is_conj() else z).unbind(-1)
    return real.square().addcmul_(imaginary, imaginary)


def widen(z: Tensor) -> Tensor:
    """Return ``z`` in double precision."""
    return z.to(torch.complex128 if z.is_complex() else torch.float64)


def frame_sum(values: Tensor) -> Tensor:
    """Sum (B, ...) to (B, 1, 1)."""
    return values.flatten(1).sum(1)[:, None, None]


def frame_mean(values: Tensor) -> Tensor:
    """Average (B, ...) to (B, 1, 1); an empty frame gives 0."""
    return frame_sum(values) / max(values.shape[1:].numel(), 1)


def _row_energy(z: Tensor) -> Tensor:
    if is_tracing():
        return abs2(z).flatten(2).sum(-1, keepdim=True)
    return torch.linalg.vector_norm(as_real(z).flatten(2), dim=-1, keepdim=True).square()


def power(z: Tensor) -> Tensor:
    """Return the mean of |z|² over each frame of (B, ...), as (B, 1, 1)."""
    return frame_sum(_row_energy(z)) / max(z.shape[1:].numel(), 1)


def row_power(z: Tensor) -> Tensor:
    """Return the mean of |z|² over each row of (B, rows, columns), as (B, rows, 1)."""
    return _row_energy(z) / z.shape[2]


def row_and_column_power(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of |z|² over each row (B, rows, 1) and each column (B, 1, columns) of (B, rows, columns)."""
    squares = abs2(z) if is_tracing() else as_real(z).flatten(2).square()
    return squares.sum(2, keepdim=True) / z.shape[2], squares.mean(1).view(len(z), 1, z.shape[2], -1).sum(-1)


def rms(tensor: Tensor) -> Tensor:
    """Return each frame's root mean square (B, 1, 1) in float64, or 1 for a frame of zeros."""
    mean_square = power(widen(tensor))
    return torch.where(mean_square > 0, mean_square, 1).sqrt()


def positive(values: Tensor) -> Tensor:
    """Raise zeros to a number that is safe to divide by. NaN stays NaN."""
    return values.clamp_min(torch.finfo(values.dtype).tiny ** 0.5)


def damp(old: Tensor, new: Tensor, damping: Tensor | float) -> Tensor:
    """Weight ``new`` by ``damping`` (a number or (B, 1, 1)) and ``old`` by the rest."""
    if old is new:
        return new
    if is_tracing():
        return old + damping * (new - old)
    if not isinstance(damping, Tensor) or not new.is_complex():
        return torch.lerp(old, new, damping)
    if damping.shape[-1] == 1:
        # torch does not vectorise a complex lerp with a broadcast weight.
        pairs = torch.lerp(as_real(old), as_real(new), damping[..., None])
        return torch.view_as_complex(pairs)
    return torch.addcmul(old, new - old, damping)


def relative_change(old: Tensor, new: Tensor) -> Tensor:
    """Return ‖new − old‖² / ‖new‖² per frame, as (B, 1, 1)."""
    return power(new - old) / positive(power(new))


def split_blocks(values: Tensor, blocks: int) -> Tensor:
    """Cut the slots of (B, rows, T) into (B, P, rows, T / P)."""
    return values.unflatten(-1, (blocks, -1)).movedim(-2, -3)


def join_blocks(values: Tensor) -> Tensor:
    """Undo `split_blocks`."""
    return values.movedim(-3, -2).flatten(-2)


def slot_phases(phases: Tensor, slots: int) -> Tensor:
    """Hold each setting of (B, P, N) for its block, as (B, N, ``slots``)."""
    return phases.mT.repeat_interleave(slots // phases.shape[1], -1)


def other_slots(taken: Sequence[int], slots: int) -> list[int]:
    """Return, in order, those of a frame's ``slots`` that are not ``taken``."""
    return sorted(set(range(slots)) - set(taken))


def to_device(values: Sequence[float], device: torch.device, dtype: torch.dtype = torch.long) -> Tensor:
    """Return ``values`` as a tensor on ``device``, without waiting for the work that is queued there."""
    return torch.as_tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=True)


def real_inner(a: Tensor, b: Tensor) -> Tensor:
    """Return Re ⟨a, b⟩ per frame, (B, 1, 1), summed in float64 because such terms nearly cancel in a residual."""
    terms = (a.conj() * b).real if is_tracing() else as_real(a) * as_real(b)
    by_row = terms.flatten(2).sum(2)
    return by_row.sum(1, dtype=torch.float64)[:, None, None]


def transmit(h_eff: Tensor, x: Tensor) -> Tensor:
    """Return the noiseless (B, K, T) for the blocks' channels (B, P, K, M) and the symbols (B, M, T)."""
    return join_blocks(h_eff @ split_blocks(x, h_eff.shape[1]))


def through_combiners(bases: Tensor | None, values: Tensor) -> Tensor:
    """Project each slot of ``values`` (B, K, T) on its orthonormal basis in any ``bases`` (B, T, K, R)."""
    if bases is None:
        return values
    bases = bases.to(values.dtype)
    return (bases * (bases.conj() * values.mT[..., None]).sum(2, keepdim=True)).sum(3).mT
