"""What an array file holds, format by format. Nothing here runs code from a file."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

from rismp_torch.errors import InputError
from rismp_torch.numerics.memory import require_memory

BYTES_PER_ENTRY = 48  # As read, as complex128, and once rearranged.
_MAX_DEPTH = 16  # HDF5 links can form a loop.
_NO_PICKLE = "holds pickled Python objects, which are never loaded because they can run code; save plain arrays"


@dataclass(frozen=True)
class Variable:
    """An array or a text in a file, with its ``shape`` as its author saw it. ``read`` loads it."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    is_text: bool = False


Listing = Iterator[tuple[str, Variable]]


def _join(parent: str, child: Any) -> str:
    return f"{parent}.{child}" if parent else str(child)


def _walk(name: str, value: Any, first_index: int) -> Listing:
    """List the arrays inside a loaded value. Items of cells and lists are numbered from ``first_index``."""
    if isinstance(value, torch.Tensor):
        tensor = value.detach().to_dense().resolve_conj()
        narrow = tensor.dtype in (torch.bfloat16, torch.complex32)
        value = (tensor.to(torch.complex64 if tensor.is_complex() else torch.float32) if narrow else tensor).numpy()
    if scipy.sparse.issparse(value):
        yield name, Variable(value.shape, value.toarray)
    elif isinstance(value, Mapping):
        for key, child in value.items():
            yield from _walk(_join(name, key), child, first_index)
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        yield from _walk(name, {key: value[key].item() for key in value.dtype.names}, first_index)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from _walk(name, [np.asarray(item) for item in value.ravel("F")], first_index)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        yield from _walk(name, list(value.ravel("F")), first_index)
    elif isinstance(value, list | tuple):
        yield from _walk(name, dict(enumerate(value, first_index)), first_index)
    elif isinstance(value, np.ndarray | int | float | complex | str):
        array = np.asarray(value)
        yield name, Variable(array.shape, lambda: array, array.dtype.kind in "US")


def _npy_variable(path: Path, stream: IO[bytes], read: Callable[[], np.ndarray]) -> Variable:
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(stream)

    def refuse() -> np.ndarray:
        raise InputError(f"{path} {_NO_PICKLE}")

    return Variable(shape, refuse if dtype.hasobject else read, dtype.kind in "US")


def _npy(path: Path) -> Listing:
    with path.open("rb") as stream:
        yield "", _npy_variable(path, stream, partial(np.load, path, allow_pickle=False))


def _zip(path: Path) -> Listing:
    def read(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    with zipfile.ZipFile(path) as archive:
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            yield from _torch(path, sum(member.file_size for member in archive.infolist()))
            return
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    yield name.removesuffix(".npy"), _npy_variable(path, stream, partial(read, name))


def _torch(path: Path, size: int) -> Listing:
    require_memory(2 * size, f"reading {path}")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"{path} {_NO_PICKLE}") from None
    yield from _walk("", content, 0)


def _matlab_v5(path: Path) -> Listing:
    def read(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def read_array(name: str) -> np.ndarray:
        return dict(_walk(name, read(name), 1))[name].read()

    for name, shape, kind in scipy.io.whosmat(path):
        if kind in ("struct", "cell"):
            # What is inside shows only once it is loaded, and MATLAB compresses it.
            require_memory(4 * path.stat().st_size, f"reading {path}")
            yield from _walk(name, read(name), 1)
        elif kind not in ("function", "opaque", "object"):
            yield name, Variable(shape, partial(read_array, name), kind == "char")


def _read_dataset(path: Path, location: str, matlab: bool) -> np.ndarray:
    with h5py.File(path, "r") as file:
        dataset = file[location]
        if dataset.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if h5py.check_string_dtype(dataset.dtype):
            return np.asarray(dataset.asstr()[()], dtype=str)
        values = np.asarray(dataset[()])
        if dataset.attrs.get("MATLAB_class") == b"char":
            return np.asarray(values.astype("<u2").tobytes().decode("utf-16-le"))
    if values.dtype.names in (("real", "imag"), ("re", "im")):
        values = values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
    # MATLAB is column-major, so HDF5 shows its axes in reverse.
    return values.T if matlab else values


def _hdf5(path: Path, matlab: bool) -> Listing:
    def walk(name: str, node: Any, depth: int) -> Listing:
        if depth > _MAX_DEPTH:
            return
        if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
            for key in node:
                if not key.startswith("#") and not isinstance(node.get(key, getlink=True), h5py.ExternalLink):
                    yield from walk(_join(name, key), node.get(key), depth + 1)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            if h5py.check_ref_dtype(node.dtype):
                for index, reference in enumerate(np.ravel(node[()]), 1):
                    yield from walk(_join(name, index), node.file[reference], depth + 1)
                return
            is_text = bool(h5py.check_string_dtype(node.dtype)) or node.attrs.get("MATLAB_class") == b"char"
            shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1] if matlab else node.shape
            yield name, Variable(shape, partial(_read_dataset, path, node.name, matlab), is_text)

    with h5py.File(path, "r") as file:
        yield from walk("", file, 0)


def list_variables(path: Path) -> dict[str, Variable]:
    """Return the variables of ``path`` by dotted name. The content decides the format, not the suffix."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        return dict(_npy(path))
    if start.startswith(b"PK"):
        return dict(_zip(path))
    if start.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return dict(_hdf5(path, matlab=start.startswith(b"MATLAB")))
    if start[126:] in (b"IM", b"MI"):
        return dict(_matlab_v5(path))
    if start.startswith(b"\x80\x02\x8a\x0a"):  # torch's format before it used zip.
        return dict(_torch(path, path.stat().st_size))
    if start.startswith(b"\x80"):
        raise InputError(f"{path} {_NO_PICKLE}")
    if start.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format; save it with save -v7")
    raise InputError(
        f"{path} is {'not' if start else 'empty, not'} a .npz, .npy, .mat, HDF5 or .pt file, or it is cut off"
    )


def entries(variable: Variable) -> int:
    """Return the number of entries, as a Python integer that cannot overflow."""
    return math.prod(map(int, variable.shape))
