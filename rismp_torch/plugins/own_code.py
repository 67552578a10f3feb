"""A user's own code: importing it as it is now, and naming all that it depends on."""

import ast
import contextlib
import functools
import hashlib
import importlib
import importlib.util
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from rismp_torch.errors import InputError

_DATA_SUFFIXES = ".pt .pth .ckpt .safetensors .onnx .npy .npz .mat .h5 .hdf5 .pkl .pickle .joblib .bin .json .yaml"
_IMPORTED: dict[Path, str] = {}


def file_digest(path: Path) -> str:
    """Return a short name for what the file at ``path`` holds; ``missing`` if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "missing"


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")] + [site.getusersitepackages()]
    return *(Path(each).resolve() for each in (*folders, "/proc", "/sys", "/dev", "/etc")), Path(__file__).parents[1]


def is_own(path: Path) -> bool:
    """Tell whether ``path`` is a user's file, and not one of the system, a library or this package."""
    return not any(map(path.resolve().is_relative_to, _library_folders()))


@contextlib.contextmanager
def _in_current_folder() -> Iterator[None]:
    """Find modules there too, as ``python -m`` does. A command's own path begins with the folder of its script."""
    sys.path.insert(0, folder := str(Path.cwd()))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(folder)


def _source(module: str) -> Path | None:
    try:
        origin = getattr(importlib.util.find_spec(module), "origin", None)
    except (ImportError, ValueError, AttributeError):
        return None
    return Path(origin) if origin and origin.endswith(".py") and Path(origin).is_file() else None


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            yield (base := importlib.util.resolve_name("." * node.level + (node.module or ""), package))
            yield from (f"{base}.{each.name}" for each in node.names)


def _sources(module: str) -> dict[str, tuple[Path, ast.AST]]:
    """Return the files of ``module``, and of those of the user's modules that it imports, however indirectly."""
    found, waiting, root = dict[str, tuple[Path, ast.AST]](), [module], module.partition(".")[0]
    while waiting:
        top = (name := waiting.pop()).partition(".")[0]
        ours = top == root != "rismp_torch" or ((home := _source(top)) is not None and is_own(home))
        if ours and name not in found and (path := _source(name)) is not None:
            found[name] = path, ast.parse(path.read_bytes(), path)
            waiting += _imports(found[name][1], name if path.stem == "__init__" else name.rpartition(".")[0])
    return found


def _is_stale(name: str, path: Path) -> bool:
    """Tell whether the module ``name`` has been imported, and its file has changed since."""
    if name not in sys.modules:
        return False
    if path in _IMPORTED:
        return _IMPORTED[path] != file_digest(path)
    return path.stat().st_mtime > psutil.Process().create_time() + 2


def import_own(key: str, name: str) -> Any:
    """Return the object that the setting ``key`` calls ``module:name``, from the module's text as it is now."""
    module, _, attribute = name.partition(":")
    try:
        with _in_current_folder():
            paths = {each: path for each, (path, _) in _sources(module).items() if is_own(path)}
            stale = any(_is_stale(*each) for each in paths.items())
            for each, path in paths.items():
                if stale or each not in sys.modules:
                    sys.modules.pop(each, None)
                    # Python would trust this copy after an edit of equal length within the same second.
                    with contextlib.suppress(OSError):
                        Path(importlib.util.cache_from_source(str(path))).unlink()
                _IMPORTED[path] = file_digest(path)
            return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        cause = f"{error}; is {module}.py in {Path.cwd()}?" if missing else f"{type(error).__name__}: {error}"
        raise InputError(f"{key} {name!r} cannot be imported: {cause}") from None


def _files_named(value: Any) -> Iterator[Path]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _files_named(item)
    elif isinstance(value, str | Path):
        with contextlib.suppress(OSError, ValueError, RuntimeError):
            if (path := Path(value).expanduser()).is_file():
                yield path


def own_digest(name: str, settings: Mapping[str, Any]) -> str:
    """Return a digest of the code of ``module:name``, and of the files that it or its ``settings`` name."""
    with _in_current_folder():
        sources = _sources(name.partition(":")[0]).values()
    files = [*(path for path, _ in sources), *_files_named(settings)]
    for path, tree in sources:
        texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
        for text in (each for each in texts if isinstance(each, str) and each.endswith(tuple(_DATA_SUFFIXES.split()))):
            files += _files_named([text, path.parent / text])
    return hashlib.sha256("".join(sorted(set(map(file_digest, files)))).encode()).hexdigest()[:16]


def _is_library(value: Any) -> bool:
    file = getattr(sys.modules.get(name := getattr(value, "__module__", None) or ""), "__file__", None)
    return name in sys.builtin_module_names or (file is not None and not is_own(Path(file)))


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[Any]:
    """Yield all that decides what ``value`` computes: its code, its values, and the globals that it reads."""
    if isinstance(value, torch.Tensor):
        yield (
            value.shape,
            value.detach().cpu().resolve_conj().flatten().contiguous().view(torch.uint8).numpy().tobytes(),
        )
    elif isinstance(value, np.ndarray):
        yield value.shape, value.tobytes()
    elif isinstance(value, str | bytes | int | float | complex | np.generic | Path | None):
        yield value, *map(file_digest, _files_named(value))
    elif isinstance(value, types.ModuleType):
        file = getattr(value, "__file__", None)
        yield file_digest(Path(file)) if file and is_own(Path(file)) else value.__name__
    elif id(value) not in seen:
        seen[id(value)] = value
        for item in _contents(value):
            yield from _parts(item, seen)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return list(value) if isinstance(value, list | tuple) else sorted(map(repr, value))
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, type | types.FunctionType) and _is_library(value) and not hasattr(value, "__wrapped__"):
        return [value.__qualname__]
    if isinstance(value, type):
        return [value.__bases__, {key: each for key, each in vars(value).items() if key != "__module__"}]
    if isinstance(value, types.FunctionType) and not hasattr(value, "__wrapped__"):
        codes = [value.__code__]
        for code in codes:
            codes += [each for each in code.co_consts if isinstance(each, types.CodeType)]
        read = [value.__globals__.get(name) for code in codes for name in code.co_names]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, read]
    state = {key: each for key, each in getattr(value, "__dict__", {}).items() if key != "training"}
    return [type(value), state, getattr(value, "__wrapped__", None), getattr(value, "fget", None)]


def object_digest(value: Any) -> str:
    """Return a digest of a function or a module that may have no file, as in a notebook.

    A pickle would not do: its bytes change with line numbers and versions, and a stored sweep would not resume.
    """
    digest = hashlib.sha256()
    for part in _parts(value, {}):
        for piece in part if isinstance(part, tuple) else (part,):
            digest.update(piece if isinstance(piece, bytes) else repr(piece).encode())
    return digest.hexdigest()[:16]
