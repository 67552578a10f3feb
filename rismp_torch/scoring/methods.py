"""A user's own method: a function or a module, from a frame's arrays to a dict of estimates."""

import functools
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rismp_torch.errors import InputError
from rismp_torch.plugins.own_code import file_digest, import_own, is_own
from rismp_torch.priors import Constellation, Prior
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.metrics import Guess

OUTPUTS = ("x", "llr", "h_eff", "h_r", "h_b", "h_d", "cascade")
_HARD_LLR = 3.0  # The LLR given to a hard decision. It matches a bit error rate of 5%, where codes begin to work.
_GIVEN: dict[str, Any] = {}
_FILES_READ: dict[str, set[str]] = {}
_ONE_AT_A_TIME = threading.Lock()  # A user's code need not be safe for threads.
_WATCHED = threading.local()


def remember(method: Any, taken: Mapping[str, Any]) -> str:
    """Return a name, other than those ``taken``, by which ``method`` is found in this process."""
    named = getattr(method, "func", method)
    name = plain = getattr(named, "__name__", type(named).__name__).strip("<>")
    for number in range(2, len(taken) + 3):
        if taken.get(name, method) is method:
            break
        name = f"{plain}_{number}"
    _FILES_READ.pop(name, None)
    _GIVEN[name] = method
    return name


def find_own(name: str) -> Any:
    """Return the user's object that ``algorithm=name`` stands for; None for one of the package's."""
    return _GIVEN[name] if name in _GIVEN else import_own("algorithm", name) if ":" in name else None


def _note_opening(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := getattr(_WATCHED, "paths", None)) is not None:
        path, _, flags = arguments
        if isinstance(path, str | os.PathLike) and not flags & (os.O_WRONLY | os.O_RDWR):
            opened.add(os.fspath(path))


@functools.cache
def _start_watching() -> None:
    sys.addaudithook(_note_opening)


@contextmanager
def noting_files(name: str) -> Iterator[None]:
    """Note the files that a user's method or channel ``name`` reads in this thread, whatever their names."""
    if name not in _GIVEN and ":" not in name:
        yield
        return
    _start_watching()
    _WATCHED.paths = set()
    try:
        yield
    finally:
        opened, _WATCHED.paths = map(Path, _WATCHED.paths), None
        own = (path for path in opened if path.suffix not in (".py", ".pyc") and path.is_file() and is_own(path))
        _FILES_READ.setdefault(name, set()).update(map(str, own))


@functools.lru_cache(2**16)
def _digest_at(path: Path, changed_at: int) -> str:
    return file_digest(path)


def files_read(*names: str) -> dict[str, str]:
    """Return the digest of each file that the user's code with these ``names`` has read, and that is still there."""
    paths = map(Path, sorted({path for name in names for path in _FILES_READ.get(name, set()).copy()}))
    return {str(path): _digest_at(path, path.stat().st_ctime_ns) for path in paths if path.is_file()}


def named_parameters(method: Any) -> dict[str, inspect.Parameter]:
    """Return the parameters of a function, a class or a module's ``forward``."""
    return dict(inspect.signature(method.forward if isinstance(method, nn.Module) else method).parameters)


def _taken(method: Any, offered: Mapping[str, Any]) -> dict[str, Any]:
    parameters = named_parameters(method)
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {key: value for key, value in offered.items() if takes_all or key in parameters}


def _load_weights(name: str, module: Any, path: Any) -> None:
    if not isinstance(module, nn.Module):
        raise InputError(f"algorithm {name} takes no setting weights")
    try:
        module.load_state_dict(torch.load(Path(str(path)).expanduser(), map_location="cpu", weights_only=True))
    except Exception as error:  # torch has no one exception for a file that it cannot use.
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"algorithm.weights={path} is not a state_dict of {name}: {cause}") from None


def _in_own_precision(module: nn.Module, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``arguments`` with their arrays in the precision of the ``module``'s weights, if it has any."""

    def is_inexact(value: Any) -> bool:
        return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())

    if (weight := next(filter(is_inexact, (*module.parameters(), *module.buffers())), None)) is None:
        return dict(arguments)
    real = weight.dtype.to_real()
    complex_ = torch.promote_types(real, torch.float32).to_complex()
    return {
        name: value.to(complex_ if value.is_complex() else real) if is_inexact(value) else value
        for name, value in arguments.items()
    }


def bind(name: str, method: Any, settings: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], Any]:
    """Return ``method`` as a function of `Simulation.observed`. A class is built from the ``settings``."""
    if not callable(method):
        raise InputError(f"algorithm {name!r} is not a function or a class")
    settings = dict(settings)
    if isinstance(method, type):
        weights = None if "weights" in named_parameters(method) else settings.pop("weights", None)
        try:
            method, settings = method(**settings), {}
        except TypeError as error:
            raise InputError(f"algorithm {name} does not take these settings: {error}") from None
        if weights is not None:
            _load_weights(name, method, weights)
    if unknown := settings.keys() - _taken(method, settings).keys():
        raise InputError(f"unknown key algorithm.{min(unknown)}: {name} has no such argument")

    def call(observed: Mapping[str, Any]) -> Any:
        arguments = _taken(method, observed) | settings
        for key, parameter in named_parameters(method).items():
            is_required = parameter.default is parameter.empty and not parameter.kind.name.startswith("VAR")
            if is_required and key not in arguments:
                raise InputError(
                    f"algorithm {name} needs {key}, but is given only {', '.join(observed)}; give it a default, or set "
                    f"algorithm.{key}"
                )
        with _ONE_AT_A_TIME:
            if not isinstance(method, nn.Module):
                return method(**arguments)
            was_training = method.training
            try:
                return method.to(observed["y"].device).eval()(**_in_own_precision(method, arguments))
            finally:
                method.train(was_training)

    return call


def _shapes(truth: Truth, signal: Prior) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of `OUTPUTS` that applies, as in an `Estimate`."""
    (frames, users, _), (_, antennas, elements) = truth.x.shape, truth.h_r.shape
    folded = {"x": truth.x.shape, "h_eff": truth.h_eff.squeeze(1).shape, "h_r": truth.h_r.shape, "h_b": truth.h_b.shape}
    folded["h_d"] = torch.Size((frames, antennas, users * len(truth.band or [0])))
    folded["cascade"] = torch.Size((frames, antennas, elements * truth.response.group, users))
    if isinstance(signal, Constellation):
        folded["llr"] = torch.Size((frames, users, len(truth.data_slots), signal.bits_per_symbol))
    return {
        key: tuple(truth.unfolded(_field(key), torch.empty(shape, device="meta")).shape)
        for key, shape in folded.items()
    }


def _field(key: str) -> str:
    return "own_cascade" if key == "cascade" else key


def as_guess(name: str, result: Any, truth: Truth, signal: Prior) -> Guess:
    """Check what the method ``name`` has returned for the frames of ``truth``. ``x`` may leave out the pilots."""
    given = {key: value for key, value in result.items() if value is not None} if isinstance(result, Mapping) else {}
    if not given:
        what = "a module; name its class or an instance" if isinstance(result, torch.nn.Module) else f"{result!r:.60}"
        raise InputError(f"{name} must return a dict with any of {', '.join(OUTPUTS)}, not {what}")
    shapes = _shapes(truth, signal)
    parts = dict[str, Tensor]()
    for key, value in given.items():
        if key not in shapes:
            raise InputError(f"{name} returned {key!r}, but these frames are scored on {', '.join(shapes)}")
        values = as_tensor(f"the {key} that {name} returned", value, truth.y.device)
        if key == "x" and truth.band is None and values.shape == (*shapes["x"][:2], len(truth.data_slots)):
            values, data = torch.zeros_like(truth.x, dtype=values.dtype), values
            values[..., truth.data_slots] = data
        if key == "h_eff" and values.shape == truth.h_eff.shape and truth.band is None:
            values = values.squeeze(1)
        if values.shape != shapes[key]:
            raise InputError(f"{name} returned {key} of shape {tuple(values.shape)}, which should be {shapes[key]}")
        parts[key] = values if truth.band is None else truth.band.fold(_field(key), values)
    if "x" in parts and "llr" not in parts and isinstance(signal, Constellation):
        parts["llr"] = _HARD_LLR * (1 - 2.0 * signal.bits(parts["x"][..., truth.data_slots].to(torch.complex128)))
    return Guess(**parts)  # type: ignore[arg-type]


def as_arrays(guess: Guess, truth: Truth) -> dict[str, Tensor]:
    """Undo `as_guess`."""
    parts = {key: value for key in OUTPUTS if (value := getattr(guess, key)) is not None and value.numel()}
    return {key: truth.unfolded(_field(key), value) for key, value in parts.items()}
