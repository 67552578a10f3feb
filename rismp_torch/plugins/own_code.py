"""A user's own code: importing it as it is now, and naming all that it depends on."""

import ast
import contextlib
import functools
import hashlib
import importlib
import importlib.util
import pkgutil
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import psutil

from rismp_torch.errors import InputError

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


def _sources(module: str) -> dict[str, Path]:
    """Return the files of ``module``, and of those of the user's modules that it imports, however indirectly."""
    found, waiting, root = dict[str, Path](), [module], module.partition(".")[0]
    while waiting:
        top = (name := waiting.pop()).partition(".")[0]
        ours = top == root != "rismp_torch" or ((home := _source(top)) is not None and is_own(home))
        if ours and name not in found and (path := _source(name)) is not None:
            found[name] = path
            waiting += _imports(
                ast.parse(path.read_bytes(), path), name if path.stem == "__init__" else name.rpartition(".")[0]
            )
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
    module = name.partition(":")[0]
    try:
        with _in_current_folder():
            paths = {each: path for each, path in _sources(module).items() if is_own(path)}
            stale = any(_is_stale(*each) for each in paths.items())
            for each, path in paths.items():
                if stale or each not in sys.modules:
                    sys.modules.pop(each, None)
                    # Python would trust this copy after an edit of equal length within the same second.
                    with contextlib.suppress(OSError):
                        Path(importlib.util.cache_from_source(str(path))).unlink()
                _IMPORTED[path] = file_digest(path)
            return pkgutil.resolve_name(name)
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


def _digest_of(files: Iterable[Path]) -> str:
    return hashlib.sha256("".join(sorted(set(map(file_digest, files)))).encode()).hexdigest()[:16]


def own_digest(name: str, settings: Mapping[str, Any]) -> str:
    """Return a digest of the code of ``module:name``, and of the files that its ``settings`` name."""
    with _in_current_folder():
        sources = _sources(name.partition(":")[0]).values() if ":" in name else ()
    return _digest_of([*sources, *_files_named(settings)])


@functools.cache
def package_digest() -> str:
    """Return a digest of this package's code and data."""
    package = Path(__file__).parents[1]
    return _digest_of([*package.rglob("*.py"), *package.glob("data/*")])
