"""The cache key of a compiled graph: all the code, settings and numbers that tracing has taken as constant."""

from collections.abc import Hashable
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class HookedError(Exception):
    """A module has forward hooks, which only a plain run calls."""


def form_of(value: Any) -> Hashable:
    """Return a key that two values share only if they hold the same code, settings and numbers."""
    if isinstance(value, int | float | str | type | ModuleType | torch.dtype | None):
        return value
    if isinstance(value, Tensor):
        return value.dtype, form_of(value.numpy(force=True))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(form_of, value))
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, dict):
        return form_of(list(value.items()))
    if isinstance(value, MethodType):
        return form_of((value.__func__, value.__self__))
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, form_of((closure, value.__defaults__))
    if isinstance(value, partial):
        return form_of((value.func, value.args, value.keywords))
    if isinstance(value, nn.Module) and (value._forward_hooks or value._forward_pre_hooks):
        raise HookedError
    return form_of((type(value), vars(value))) if hasattr(value, "__dict__") else value
