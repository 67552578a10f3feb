"""Moving frames in and out of nested batches."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from rismp_torch.numerics.tensors import to_device

T = TypeVar("T")


def map_frames(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """Apply ``function`` to each per-frame tensor of nested dataclasses, tuples and modules."""
    trees: tuple[Any, ...] = (tree, *others)

    def descend(name: str) -> Any:
        return map_frames(function, *(getattr(each, name) for each in trees))

    result: Any = tree
    if isinstance(tree, Tensor):
        if tree.ndim >= 3:
            result = function(*trees)
    elif isinstance(tree, tuple):
        result = tuple(map_frames(function, *items) for items in zip(*trees, strict=True))
    elif isinstance(tree, nn.Module):
        result = copy.copy(tree)
        for store in ("_buffers", "_modules"):
            result.__dict__[store] = {name: descend(name) for name in getattr(tree, store)}
    elif is_dataclass(tree) and not isinstance(tree, type):
        result = replace(tree, **{field.name: descend(field.name) for field in fields(tree)})
    return result


def frame_tensors(tree: Any) -> list[Tensor]:
    """List each per-frame tensor of ``tree``."""
    found: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_frames(collect, tree)
    return found


def take_frames(tree: T, frames: Sequence[int]) -> T:
    """Return the given frames of ``tree``, in that order."""
    first = frame_tensors(tree)[0]
    if list(frames) == list(range(len(first))):
        return tree
    index = to_device(frames, first.device)
    return map_frames(lambda tensor: tensor.index_select(0, index), tree)


def join_frames(trees: Sequence[T]) -> T:
    """Concatenate batches of one structure."""
    return trees[0] if len(trees) == 1 else map_frames(lambda *parts: torch.cat(parts), *trees)


def where_frames(mask: Tensor, new: T, old: T) -> T:
    """Return ``new`` where ``mask``, which is aligned with each tensor's first axes, and ``old`` elsewhere."""

    def choose(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else torch.where(mask.view(*mask.shape, *[1] * (a.ndim - mask.ndim)), a, b)

    return map_frames(choose, new, old)


def choose_frames(take_new: Sequence[bool], new: T, old: T) -> T:
    """Return ``new`` for the frames marked in ``take_new`` and ``old`` for the others."""
    if all(take_new):
        return new
    if not any(take_new):
        return old
    return where_frames(to_device(take_new, frame_tensors(new)[0].device, torch.bool), new, old)
