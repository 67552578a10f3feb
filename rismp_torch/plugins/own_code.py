"""A user's own code: importing its current version, and hashing it together with the files that it depends on."""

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

_IMPORTED: dict[Path, str] = {}  # Each file's digest when it was last imported.


def file_digest(path: Path) -> str:
    """Return 16 hex digits of the SHA-256 of the file at ``path``; ``missing`` if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "missing"


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")] + [site.getusersitepackages()]
    folders += ["/proc", "/sys", "/dev", "/etc"]
    return *(Path(folder).resolve() for folder in folders), Path(__file__).parents[1]


def is_own(path: Path) -> bool:
    """Tell whether ``path`` is a user's file, and not one of the system, a library or this package."""
    return not any(map(path.resolve().is_relative_to, _library_folders()))


@contextlib.contextmanager
def _in_current_folder() -> Iterator[None]:
    """Also import from the current folder, as ``python -m`` does. An installed command does not by itself."""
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
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            yield (base := importlib.util.resolve_name("." * node.level + (node.module or ""), package))
            yield from (f"{base}.{alias.name}" for alias in node.names)


def _sources(module: str) -> dict[str, Path]:
    """Return the files of ``module``, and of those of the user's modules that it imports, however indirectly."""
    found: dict[str, Path] = {}
    waiting = [module]
    root = module.partition(".")[0]
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        ours = top == root != "rismp_torch" or ((home := _source(top)) is not None and is_own(home))
        if ours and name not in found and (path := _source(name)) is not None:
            found[name] = path
            package = name if path.stem == "__init__" else name.rpartition(".")[0]
            waiting += _imports(ast.parse(path.read_bytes(), path), package)
    return found


def _is_stale(name: str, path: Path) -> bool:
    """Tell whether the module ``name`` has been imported, and its file has changed since."""
    if name not in sys.modules:
        return False
    if path in _IMPORTED:
        return _IMPORTED[path] != file_digest(path)
    return path.stat().st_mtime > psutil.Process().create_time() + 2


def import_own(key: str, name: str) -> Any:
    """Return the object that the setting ``key`` calls ``module:name``. Edited modules are imported again."""
    module = name.partition(":")[0]
    try:
        with _in_current_folder():
            paths = {own_module: path for own_module, path in _sources(module).items() if is_own(path)}
            stale = any(_is_stale(own_module, path) for own_module, path in paths.items())
            for own_module, path in paths.items():
                if stale or own_module not in sys.modules:
                    sys.modules.pop(own_module, None)
                    # Python would reuse the cached bytecode after an edit of equal length within the same second.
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
