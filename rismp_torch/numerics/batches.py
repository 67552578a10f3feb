"""Moving frames in and out of nested batches: dataclasses, tuples, lists, dicts and modules' buffers.

A tensor of three or more axes has the batch first. One of fewer axes may be shared by all frames, so it counts only if
it stands in one of the dataclass fields that the caller lists as ``narrow``; `narrow_fields` finds those.
A library of trees such as optree would need each class registered, and users' states are plain dataclasses.
"""

import copy
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from rismp_torch.numerics.tensors import to_device

T = TypeVar("T")
Field = tuple[type, str]
"""A dataclass, and the name of one of its fields."""

_SCALARS = frozenset({int, float, str, bool, type(None)})


def _holds_only_scalars(items: Iterable[Any]) -> bool:
    """Tell whether all ``items`` are scalars. It avoids a Python loop, since a problem lists hundreds of slots."""
    return set(map(type, items)) <= _SCALARS


def _map_tensors(function: Callable[..., Tensor], field: Field | None, trees: Sequence[Any]) -> Any:
    """Rebuild the first of ``trees`` with ``function(field, *tensors)`` in place of each tensor."""
    tree = trees[0]
    if isinstance(tree, Tensor):
        return function(field, *trees)
    if type(tree) in _SCALARS:
        return tree
    if isinstance(tree, tuple | list) and not _holds_only_scalars(tree):
        # A list may grow with the iterations. A frame that has ended then keeps its last entry.
        places = range(max(map(len, trees)))
        columns = ([entries[min(place, len(entries) - 1)] for entries in trees if entries] for place in places)
        items = [_map_tensors(function, field, column) for column in columns]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, dict):
        result = copy.copy(tree)
        result.update({key: _map_tensors(function, field, [mapping[key] for mapping in trees]) for key in tree})
        return result
    if isinstance(tree, nn.Module):
        module = copy.copy(tree)
        for store in ("_buffers", "_modules"):
            module.__dict__[store] = _map_tensors(function, None, [getattr(source, store) for source in trees])
        return module
    if is_dataclass(tree) and not isinstance(tree, type):
        names = [member.name for member in fields(tree)]
        return replace(
            tree,
            **{
                name: _map_tensors(function, (type(tree), name), [getattr(instance, name) for instance in trees])
                for name in names
            },
        )
    return tree


def map_frames(function: Callable[..., Tensor], tree: T, *others: T, narrow: Container[Field | None] = ()) -> T:
    """Apply ``function`` to each per-frame tensor of ``tree`` and the matching tensors of the ``others``."""

    def apply(field: Field | None, tensor: Tensor, *more: Tensor) -> Tensor:
        return function(tensor, *more) if tensor.ndim >= 3 or (tensor.ndim and field in narrow) else tensor

    return _map_tensors(apply, None, (tree, *others))


def _tensors(tree: Any) -> list[tuple[Field | None, Tensor]]:
    """List what `_map_tensors` visits. The loop does this in every iteration, so nothing is rebuilt."""
    found: list[tuple[Field | None, Tensor]] = []

    def visit(node: Any, field: Field | None) -> None:
        if type(node) in _SCALARS:
            return
        if isinstance(node, Tensor):
            found.append((field, node))
        elif isinstance(node, nn.Module):
            visit((node._buffers, node._modules), None)
        elif isinstance(node, (tuple, list, dict)):
            items = node.values() if isinstance(node, dict) else node
            for item in () if _holds_only_scalars(items) else items:
                visit(item, field)
        else:
            for name in getattr(type(node), "__dataclass_fields__", ()):
                visit(getattr(node, name, None), (type(node), name))

    visit(tree, None)
    return found


def narrow_fields(tree: Any) -> dict[Field, int]:
    """Return the fields of ``tree`` that hold tensors of one or two axes, with the length of the first axis."""
    return {field: len(tensor) for field, tensor in _tensors(tree) if field is not None and tensor.ndim in (1, 2)}


def frame_tensors(tree: Any) -> list[Tensor]:
    """List each tensor of ``tree`` that has three or more axes."""
    return [tensor for _, tensor in _tensors(tree) if tensor.ndim >= 3]


def with_tensors(tree: T, tensors: Iterable[Tensor]) -> T:
    """Return ``tree`` with ``tensors`` in the place of its `frame_tensors`."""
    given = iter(tensors)
    return map_frames(lambda _: next(given), tree)


def to_planes(tensors: Iterable[Tensor], converted: dict[int, list[Tensor]] | None = None) -> list[Tensor]:
    """Return contiguous real tensors: two for each complex one, and one for any other.

    ``converted`` remembers them, so that a tensor that stands in several places is copied once.
    """
    converted = {} if converted is None else converted
    planes = []
    for tensor in tensors:
        if id(tensor) not in converted:
            parts = (tensor.real, tensor.imag) if tensor.is_complex() else (tensor,)
            converted[id(tensor)] = [part.resolve_neg().contiguous() for part in parts]
        planes += converted[id(tensor)]
    return planes


def from_planes(batches: Sequence[Sequence[Tensor]], like: Iterable[Tensor]) -> list[Tensor]:
    """Undo `to_planes` for some ``batches`` of one size, and join them. The tensors get the dtypes of ``like``."""
    by_plane = zip(*batches, strict=True)
    tensors = []
    for tensor in like:
        reals = next(by_plane)
        if not tensor.is_complex():
            tensors.append(torch.cat(reals))
            continue
        joined = tensor.new_empty(len(batches), *reals[0].shape)
        for real, imaginary, place in zip(reals, next(by_plane), joined, strict=True):
            torch.complex(real, imaginary, out=place)
        tensors.append(joined.flatten(0, 1))
    return tensors


def take_frames(tree: T, frames: Sequence[int], narrow: Container[Field | None] = ()) -> T:
    """Return the given frames of ``tree``, in that order."""
    first = frame_tensors(tree)[0]
    if len(frames) == len(first) and list(frames) == list(range(len(first))):
        return tree
    index = to_device(frames, first.device)
    taken = dict[int, Tensor]()

    def take(tensor: Tensor) -> Tensor:
        # One tensor often stands in several places, such as in the latest state and in the best.
        if id(tensor) not in taken:
            taken[id(tensor)] = tensor.index_select(0, index)
        return taken[id(tensor)]

    return map_frames(take, tree, narrow=narrow)


def _placed(parts: Sequence[Tensor], index: Tensor) -> Tensor:
    """Return the frames of ``parts`` at the rows ``index``, in one copy. Joining and then sorting would take two."""
    result = parts[0].new_empty(len(index), *parts[0].shape[1:])
    for part, places in zip(parts, index.split([len(part) for part in parts]), strict=True):
        result.index_copy_(0, places, part.to(result.dtype))
    return result


def join_frames(trees: Sequence[T], order: Sequence[int] = (), narrow: Container[Field | None] = ()) -> T:
    """Return one batch of the frames of ``trees``, which have one structure. ``order`` may give each one's place."""
    is_sorted = list(order) == sorted(order)
    if len(trees) == 1 and is_sorted:
        return trees[0]
    index = None if is_sorted else to_device(order, frame_tensors(trees[0])[0].device)
    joined: dict[tuple[int, ...], Tensor] = {}

    def join(*parts: Tensor) -> Tensor:
        # As in `take_frames`, a tensor that stands in several places is copied once.
        if (key := tuple(map(id, parts))) not in joined:
            # Before a stage's first step, a variance can still be one number for a whole row.
            shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
            whole = [part.expand(-1, *shape) for part in parts]
            joined[key] = torch.cat(whole) if index is None else _placed(whole, index)
        return joined[key]

    return map_frames(join, *trees, narrow=narrow)


def with_frames(tree: T, index: Tensor, others: T, narrow: Container[Field | None] = ()) -> T:
    """Return ``tree`` with ``others`` in place of the frames at this ``index``."""

    def placed(every: Tensor, these: Tensor) -> Tensor:
        shape = np.broadcast_shapes(every.shape[1:], these.shape[1:])  # torch's own imports sympy, in 0.6 s.
        dtype = torch.promote_types(every.dtype, these.dtype)
        return every.to(dtype).expand(-1, *shape).index_copy(0, index, these.to(dtype).expand(-1, *shape))

    return map_frames(placed, tree, others, narrow=narrow)


class _EveryField:
    def __contains__(self, field: object) -> bool:
        return True


EVERY_FIELD = _EveryField()
"""As ``narrow``, for a tree in which each tensor has the batch first."""


def padded_like(tree: Any, other: Any, count: int) -> Any:
    """Return ``tree``, of ``count`` frames, with zeros in each place where only ``other`` holds a tensor."""
    if other is None:
        return tree
    if tree is None:
        return map_frames(lambda tensor: tensor.new_zeros(count, *tensor.shape[1:]), other, narrow=EVERY_FIELD)
    if isinstance(tree, dict):
        return {key: padded_like(tree.get(key), other.get(key), count) for key in sorted(tree | other)}
    if is_dataclass(tree) and not isinstance(tree, type):
        names = [field.name for field in fields(tree)]
        return replace(tree, **{name: padded_like(getattr(tree, name), getattr(other, name), count) for name in names})
    return tree


def marked_frames(mask: Tensor) -> list[int]:
    """Return the frames for which ``mask``, (B,) or (B, 1, 1), is true."""
    return mask.flatten().nonzero()[:, 0].tolist()


def where_frames(mask: Tensor, new: T, old: T, narrow: Container[Field | None] = ()) -> T:
    """Return ``new`` where ``mask``, which is aligned with each tensor's first axes, and ``old`` elsewhere."""

    def choose(a: Tensor, b: Tensor | None = None) -> Tensor:
        return a if a is b or b is None else torch.where(mask.view(*mask.shape, *[1] * (a.ndim - mask.ndim)), a, b)

    return map_frames(choose, new, old, narrow=narrow)


def choose_frames(take_new: Sequence[bool], new: T, old: T, narrow: Container[Field | None] = ()) -> T:
    """Return ``new`` for the frames marked in ``take_new`` and ``old`` for the others."""
    if all(take_new):
        return new
    if not any(take_new):
        return old
    return where_frames(to_device(take_new, frame_tensors(new)[0].device, torch.bool), new, old, narrow)
