"""The rectangle of a large surface that each user sees, or the run of elements on a line."""

import torch
from torch import Tensor

from rismp_torch.numerics.waves import Shape

_ROUNDS = 3  # Rounds of choosing the best run of elements along each axis in turn.


def _best_run(scores: Tensor) -> Tensor:
    """Return a mask (..., n) of the run of ``scores`` (..., n) that has the largest sum."""
    totals = torch.nn.functional.pad(scores.cumsum(-1), (1, 0))
    lowest, starts = totals[..., :-1].cummin(-1)
    end = (totals[..., 1:] - lowest).argmax(-1, keepdim=True)
    places = torch.arange(scores.shape[-1], device=scores.device)
    return (places >= starts.gather(-1, end)) & (places <= end)


def best_rectangle(scores: Tensor, shape: Shape) -> Tensor:
    """Return a mask (..., N), of 0 and 1, of a rectangle whose ``scores`` (..., N) have about the largest sum."""
    scores = scores.unflatten(-1, (*shape, 1)[:2])
    columns = _best_run(scores.clamp_min(0).sum(-2) - scores.clamp_min(0).sum(-2).mean(-1, keepdim=True) / 2)
    for _ in range(_ROUNDS):
        rows = _best_run((scores * columns[..., None, :]).sum(-1))
        columns = _best_run((scores * rows[..., None]).sum(-2))
    return (rows[..., None] & columns[..., None, :]).flatten(-2).to(scores.dtype)
