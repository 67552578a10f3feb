"""Reading arrays from the files that people save, and writing .npz and .mat."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from rismp_torch.atomic import atomic_write
from rismp_torch.errors import InputError, is_out_of_memory
from rismp_torch.files.formats import BYTES_PER_ENTRY, list_variables
from rismp_torch.files.variables import entries
from rismp_torch.numerics.memory import require_memory

OUTPUT_SUFFIXES = (".npz", ".mat")
_MAX_LISTED = 60


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for ``path`` into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied") from None
    # Several libraries parse these files, and each has its own set of errors for a broken one.
    except Exception as error:
        if is_out_of_memory(error):
            raise InputError(f"reading {path} needs more memory than is free") from None
        raise InputError(f"{path} is cut off or damaged: {str(error) or type(error).__name__}") from None


class ArrayFile:
    """A .npz, .npy, .mat (v4 to v7.3), HDF5 or .pt file, whose variables are read on demand."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        if not self.path.is_file():
            raise InputError(f"{self.path} {'is a folder, not a file' if self.path.is_dir() else 'does not exist'}")
        with reading(self.path):
            self.variables = list_variables(self.path)

    def contents(self) -> str:
        """List the variables and their shapes, on one line."""
        shown = [f"{name or 'one array'} {variable.summary}" for name, variable in self.variables.items()]
        more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
        return f"{self.path} holds {', '.join(shown[:_MAX_LISTED]) or 'no arrays'}{more}"

    def _cells(self, name: str) -> list[str]:
        """Return the variables that the cell or the list ``name`` holds, in their order."""
        prefix = f"{name}." if name else ""
        return [inner for inner in self.variables if inner.startswith(prefix) and inner.removeprefix(prefix).isdigit()]

    def has(self, name: str) -> bool:
        """Tell whether ``name`` is an array, or a cell of arrays."""
        return name in self.variables or bool(self._cells(name))

    def _stacked(self, name: str, cells: list[str]) -> np.ndarray:
        """Return matrices of one shape as one array, with the cells on its first axis."""
        first = self.variables[cells[0]]
        if odd := [cell for cell in cells if self.variables[cell].shape != first.shape]:
            raise InputError(
                f"the cells of {name} in {self.path} differ: {cells[0]} is {first.summary} and {odd[0]} "
                f"{self.variables[odd[0]].summary}; name one of them, or give all one shape"
            )
        require_memory(BYTES_PER_ENTRY * len(cells) * entries(first), f"reading {name} from {self.path}")
        with reading(self.path):
            return np.stack([self.variables[cell].read() for cell in cells])

    def read(self, name: str) -> np.ndarray:
        """Return the variable at the dotted path ``name``, with its axes ordered as in the program that saved it."""
        name = name if name in self.variables else name.strip("/").replace("/", ".")
        if name not in self.variables and (cells := self._cells(name)):
            return self._stacked(name, cells)
        if name not in self.variables:
            raise InputError(f"there is no array {name!r}: {self.contents()}")
        variable = self.variables[name]
        require_memory(
            BYTES_PER_ENTRY * entries(variable), f"reading {name or 'the array'} {variable.shape} from {self.path}"
        )
        with reading(self.path):
            return variable.read()


def split_source(source: str) -> tuple[str, str | None]:
    """Split ``FILE`` or ``FILE:VARIABLE``. A file's name may itself hold a colon."""
    path, colon, name = source.rpartition(":")
    windows_drive = len(path) == 1 and name.startswith(("\\", "/"))
    if not colon or windows_drive or Path(source).expanduser().exists():
        return source, None
    return path, name


def load_array(key: str, source: str) -> np.ndarray:
    """Read ``FILE:VARIABLE`` for the setting ``key``.

    Without a variable, take the file's only array, or the one named as the key's last part. Never guess.
    """
    path, name = split_source(source)
    try:
        file = ArrayFile(path)
        if name is None:
            numeric = [
                found for found, variable in file.variables.items() if not (variable.is_text or variable.unreadable)
            ]
            name = numeric[0] if len(numeric) == 1 else key.rpartition(".")[2]
            if name not in numeric and (name in file.variables or not file.has(name)):
                raise InputError(f"{file.contents()}; name the variable, as {key}=FILE:VARIABLE")
        return file.read(name)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write ``arrays`` as .npz or MATLAB v5, by the suffix of ``path``."""
    with atomic_write(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, dict(arrays))
        else:
            np.savez(file, **arrays)


def in_any_case(path: Path) -> Path:
    """Return ``path``, or else the file beside it whose name differs only in its capitals."""
    if path.exists() or not path.parent.is_dir():
        return path
    return next((other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()), path)
