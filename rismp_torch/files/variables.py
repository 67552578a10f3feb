"""`Variable`, an entry in the listing of a file, and the search for arrays inside structs, cells and lists."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import torch
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from rismp_torch.errors import InputError


@dataclass(frozen=True)
class Variable:
    """An array or a text in a file, with the ``shape`` that it had in the program that saved it. ``read`` loads it.

    Any other object is listed too, and ``unreadable`` then names its type.
    """

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    is_text: bool = False
    unreadable: str | None = None

    @property
    def summary(self) -> str:
        """Its shape or its type, in brackets."""
        if self.unreadable is not None:
            return f"({self.unreadable}: cannot be read)"
        return "(text)" if self.is_text else str(tuple(map(int, self.shape)))

    @classmethod
    def of_type(cls, name: str, kind: str) -> "Variable":
        """Return the listing of an object that is no array, such as a MATLAB table."""

        def refuse() -> np.ndarray:
            cure = "save it as char" if kind == "string" else "save its numbers as a plain array"
            raise InputError(f"{name} is a MATLAB {kind}, which cannot be read; {cure}")

        return cls((), refuse, unreadable=kind)


Listing = Iterator[tuple[str, Variable]]


def child_name(parent: str, child: Any) -> str:
    return f"{parent}.{child}" if parent else str(child)


def _matlab_class(value: Any) -> str:
    if isinstance(value, MatlabOpaque):
        return as_text(value[0]["s2" if "s2" in (value.dtype.names or ()) else "_Class"])
    return getattr(value, "classname", None) or "function_handle"


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def list_value(name: str, value: Any, first_index: int) -> Listing:
    """List the arrays inside a loaded value. Items of cells and lists are numbered from ``first_index``."""
    if isinstance(value, torch.Tensor):
        tensor = value.detach().to_dense().resolve_conj()
        narrow = tensor.dtype in (torch.bfloat16, torch.complex32)
        value = (tensor.to(torch.complex64 if tensor.is_complex() else torch.float32) if narrow else tensor).numpy()
    if isinstance(value, MatlabOpaque | MatlabObject | MatlabFunction):
        yield name, Variable.of_type(name, _matlab_class(value))
    elif scipy.sparse.issparse(value):
        yield name, Variable(value.shape, value.toarray)
    elif isinstance(value, Mapping):
        for key, child in value.items():
            yield from list_value(child_name(name, key), child, first_index)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        yield from list_value(name, {key: value[key].item() for key in value.dtype.names}, first_index)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from list_value(name, [np.asarray(item) for item in value.ravel("F")], first_index)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        yield from list_value(name, list(value.ravel("F")), first_index)
    elif isinstance(value, list | tuple):
        yield from list_value(name, dict(enumerate(value, first_index)), first_index)
    elif isinstance(value, np.ndarray | int | float | complex | str):
        array = np.asarray(value)
        yield name, Variable(array.shape, lambda: array, array.dtype.kind in "US")


def entries(variable: Variable) -> int:
    """Return the number of entries, as a Python integer that cannot overflow."""
    return math.prod(map(int, variable.shape))
