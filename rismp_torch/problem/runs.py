"""Settings that are held for several rows of ``phases``, as when blocks of unequal length have one row a slot."""

import itertools
import math
from collections.abc import Sequence

from torch import Tensor

from rismp_torch.numerics.tensors import to_device


def first_blocks(settings: Sequence[int]) -> list[int]:
    """Return the block at which each setting begins, given the number of each block's setting."""
    return [block for block, setting in enumerate(settings) if not block or setting != settings[block - 1]]


def find_runs(phases: Tensor) -> tuple[int, tuple[int, ...] | None]:
    """Find the runs of equal rows that all frames of ``phases`` (B, P, N) share.

    Returns:
        How many rows make one block, which is as long as all runs allow; and the number of each such block's setting,
        or None if each has its own.
    """
    changes = (phases[:, 1:] != phases[:, :-1]).any(2).any(0).tolist() if phases.shape[1] > 1 else []
    if all(changes) or not any(changes):
        return 1, None
    settings = [0, *itertools.accumulate(map(int, changes))]
    rows = math.gcd(len(settings), *first_blocks(settings))
    return rows, None if len(settings) == rows * (settings[-1] + 1) else tuple(settings[::rows])


def by_setting(values: Tensor, settings: Sequence[int] | None) -> Tensor:
    """Sum ``values`` (..., blocks, rows, columns) over the blocks that share a number in ``settings``."""
    if settings is None:
        return values
    total = values.new_zeros(*values.shape[:-3], settings[-1] + 1, *values.shape[-2:])
    return total.index_add(-3, to_device(settings, values.device), values)
