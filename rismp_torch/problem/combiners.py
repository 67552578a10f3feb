"""A base station with R radio chains behind analogue combiners: slot t gives W_tᴴ times what the K antennas hear.

That is the same as the antennas' signal projected on the span of W_t, and its noise is white there. So inside the
package y keeps its K rows, and each slot has an orthonormal *basis* (K, R) of what was heard in it.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.linalg import eigenvalues, eigh
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.tensors import abs2, positive, widen
from rismp_torch.problem.capture import checked_mask
from rismp_torch.problem.inputs import Frames, as_matrix, as_tensor

_DEPENDENT = 1e-9  # Columns of unit norm count as linearly dependent if WᴴW has an eigenvalue below this.


def orthonormalised(combiners: Tensor) -> tuple[Tensor, Tensor]:
    """Return bases U (..., K, R) of ``combiners`` W, and the matrices A (..., R, R) with U = W A.

    A column that adds nothing to the others gives a column of zeros.
    """
    scales = positive(abs2(combiners).sum(-2, keepdim=True)).rsqrt()
    values, vectors = eigh((combiners * scales).mH @ (combiners * scales))
    whitening = scales.mT * vectors * ((values > _DEPENDENT) * positive(values).rsqrt())[..., None, :]
    return combiners @ whitening, whitening


def _checked(combiners: Any, y: Tensor) -> Tensor:
    """Return ``combiners`` as (..., C, K, R), for C combiners that are each held for T / C slots in turn."""
    given = widen(as_tensor("combiners", combiners, y.device))
    chains, slots = y.shape[-2:]
    if given.ndim < 2 or not given.numel() or given.shape[-1] != chains or given.shape[-2] < chains:
        raise InputError(
            f"combiners must be (..., T or P, K, R), with as many chains R as y has rows ({chains}) and at least as "
            f"many antennas K, not {tuple(given.shape)}"
        )
    given = given if given.ndim > 2 else given[None]
    if slots % given.shape[-3]:
        raise InputError(
            f"combiners holds {given.shape[-3]} matrices, which do not divide y's {slots} slots; give one for each "
            f"slot or for each setting"
        )
    if (rank := int(abs2(orthonormalised(given)[0]).sum((-2, -1)).round().min())) < chains:
        raise InputError(
            f"one of the combiners has rank {rank}, but there are {chains} chains; make its columns independent, or "
            f"leave the repeated chain out of y"
        )
    return given


def at_the_antennas(y: Any, combiners: Any, valid: Any, has_band: bool) -> tuple[Tensor, Tensor]:
    """Return a caller's ``y`` (..., R, T) as (..., K, T), and each slot's basis (..., T, K, R).

    For a sample that is not ``valid``, that chain's column is removed from the slot's combiner.
    """
    y = as_matrix("y", y)
    given = _checked(combiners, y)
    given = given.unsqueeze(-4) if has_band else given
    try:
        batch = torch.broadcast_shapes(y.shape[:-2], given.shape[:-3])
    except RuntimeError:
        raise InputError(
            f"combiners has the batch {tuple(given.shape[: -3 - has_band])}, which does not fit y's, "
            f"{tuple(y.shape[: -2 - has_band])}; its last three axes must be (T or P, K, R)"
        ) from None
    require_memory(64 * batch.numel() * y.shape[-1] * given.shape[-2:].numel(), "these combiners", y.device)
    given = given.repeat_interleave(y.shape[-1] // given.shape[-3], -3)
    if valid is not None:
        given = given * checked_mask("valid", valid, tuple(y.shape), y.device).mT[..., None, :]
    dtype = torch.promote_types(given.dtype, y.dtype)
    bases, whitening = orthonormalised(given.to(dtype))
    return (bases @ (whitening.mH @ y.to(dtype).mT[..., None]))[..., 0].mT, bases


def with_combiners(frames: Frames, bases: Tensor | None) -> Frames:
    """Return the checked ``frames`` with the ``bases`` that `at_the_antennas` gave."""
    if bases is None:
        return frames
    leading = (*frames.batch_shape, *[frames.subcarrier_count] * (frames.band is not None))
    bases = bases.expand(*leading, *bases.shape[-3:]).reshape(len(frames.y), -1, *bases.shape[-2:])
    by_pilot = bases[:, list(frames.pilot_slots)].transpose(1, 2).flatten(2)
    heard = int((eigenvalues(by_pilot @ by_pilot.mH) > _DEPENDENT).sum(1).min())
    if heard < bases.shape[2] and frames.bs_shape is None:
        raise InputError(
            f"the pilots' combiners together have rank {heard}, so they never hear some directions at the "
            f"{bases.shape[2]} antennas; change them during the frame, or leave combiners out to estimate the channel "
            f"behind them"
        )
    is_complete = bool((abs2(bases).sum((2, 3)) > bases.shape[2] - 0.5).all())
    return frames if is_complete else replace(frames, combiners=bases)
