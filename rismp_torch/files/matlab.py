"""Listing the variables of MATLAB's three formats: v4, v5 to v7, and v7.3, which is HDF5."""

import struct
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import varmats_from_mat

from rismp_torch.files.variables import Listing, Variable, as_text, child_name, list_value
from rismp_torch.numerics.memory import require_memory

_COMPRESSED = 15  # The data type in the tag of a compressed variable.
_OPAQUE = 17  # The array class of a MATLAB object, such as a string or a table.
_MAX_DEPTH = 16  # HDF5 links can form a loop.


def _header(stream: IO[bytes]) -> tuple[int, ...]:
    """Return the first five words of the one variable in ``stream``, decompressed: type, size, flags' tag, flags."""
    stream.seek(126)
    order = "<" if stream.read(2) == b"IM" else ">"
    start = stream.read(4096)
    if struct.unpack(f"{order}I", start[:4])[0] == _COMPRESSED:
        start = zlib.decompressobj().decompress(start[8:], 20)
    stream.seek(0)
    return struct.unpack(f"{order}5I", start[:20])


def is_matlab_v4(start: bytes) -> bool:
    """Tell whether a file begins with a v4 header: a type, two sizes, a flag for complex, and a name's length."""
    headers = (struct.unpack(f"{order}5i", start[:20]) for order in "<>" if len(start) > 20)
    return any(
        0 <= kind < 1053 and min(rows, columns) >= 0 and flag in (0, 1) and 1 < length < 256
        for kind, rows, columns, flag, length in headers
    )


def list_matlab_v4(path: Path) -> Listing:
    def read(name: str) -> np.ndarray:
        value = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
        return dict(list_value(name, value, 1))[name].read()

    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        yield name, Variable(shape, partial(read, name), kind == "char")


def list_matlab_v5(path: Path) -> Listing:
    def load(stream: IO[bytes]) -> Listing:
        stream.seek(0)
        for name, value in scipy.io.loadmat(stream).items():
            if name == "None":  # Before 1.18, SciPy leaves an object's name inside it.
                name = as_text(value[0]["s0"])
            if not name.startswith("__"):
                yield from list_value(name, value, 1)

    def read_array(stream: IO[bytes], name: str) -> np.ndarray:
        return dict(load(stream))[name].read()

    # Variable by variable, since one object would stop SciPy from listing the whole file.
    require_memory(4 * path.stat().st_size, f"reading {path}")
    with path.open("rb") as file:
        streams = varmats_from_mat(file)
    for name, stream in streams:
        if name and _header(stream)[4] & 0xFF == _OPAQUE:  # whosmat cannot list a string or a table.
            yield from load(stream)
        elif name:
            ((_, shape, kind),) = scipy.io.whosmat(stream)
            if kind in ("struct", "cell", "function", "opaque", "object"):
                require_memory(4 * _header(stream)[1], f"listing {name} in {path}")
                yield from load(stream)
            else:
                yield name, Variable(shape, partial(read_array, stream, name), kind == "char")


def _joined(values: np.ndarray) -> np.ndarray:
    """Return complex numbers for a compound of real and imaginary parts."""
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names in (("real", "imag"), ("re", "im")) else values


def _read_dataset(path: Path, location: str, matlab: bool) -> np.ndarray:
    with h5py.File(path, "r") as file:
        dataset = file[location]
        is_text = dataset.attrs.get("MATLAB_class") == b"char"
        if dataset.attrs.get("MATLAB_empty"):
            return np.zeros(tuple(dataset[()]), str if is_text else float)
        if h5py.check_string_dtype(dataset.dtype):
            return np.asarray(dataset.asstr()[()], dtype=str)
        # MATLAB is column-major, so HDF5 shows its axes in reverse.
        values = _joined(np.asarray(dataset[()]).T if matlab else np.asarray(dataset[()]))
    if is_text:
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(values)])
    return values


def _read_sparse(path: Path, location: str, shape: tuple[int, int]) -> np.ndarray:
    with h5py.File(path, "r") as file:
        group = file[location]
        if "data" not in group:
            return np.zeros(shape)
        matrix = scipy.sparse.csc_array((_joined(group["data"][()]), group["ir"][()], group["jc"][()]), shape)
    matrix.check_format()
    return matrix.toarray()


def _is_struct_array(fields: list[Any], group: h5py.Group) -> bool:
    """MATLAB stores a struct array as a struct of arrays of references, which unlike cells have no class."""
    return group.attrs.get("MATLAB_class") == b"struct" and any(
        isinstance(field, h5py.Dataset) and h5py.check_ref_dtype(field.dtype) and "MATLAB_class" not in field.attrs
        for field in fields
    )


def list_hdf5(path: Path, matlab: bool) -> Listing:
    def walk(name: str, node: Any, depth: int) -> Listing:
        if depth > _MAX_DEPTH or node is None:
            return
        if "MATLAB_object_decode" in node.attrs:
            yield name, Variable.of_type(name, as_text(node.attrs.get("MATLAB_class", "object")))
        elif "MATLAB_sparse" in node.attrs:
            size = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            yield name, Variable(size, partial(_read_sparse, path, node.name, size))
        elif isinstance(node, h5py.Group):
            keys = [
                key
                for key in node
                if not key.startswith("#") and not isinstance(node.get(key, getlink=True), h5py.ExternalLink)
            ]
            if depth and _is_struct_array([node.get(key) for key in keys], node):
                for index, references in enumerate(zip(*(np.ravel(node[key][()]) for key in keys), strict=True), 1):
                    for key, reference in zip(keys, references, strict=True):
                        yield from walk(f"{name}.{index}.{key}", node.file[reference], depth + 1)
                return
            for key in keys:
                yield from walk(child_name(name, key), node.get(key), depth + 1)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            if h5py.check_ref_dtype(node.dtype):
                for index, reference in enumerate(np.ravel(node[()]), 1):
                    yield from walk(child_name(name, index), node.file[reference], depth + 1)
                return
            is_text = bool(h5py.check_string_dtype(node.dtype)) or node.attrs.get("MATLAB_class") == b"char"
            shape = tuple(node[()]) if node.attrs.get("MATLAB_empty") else node.shape[::-1] if matlab else node.shape
            yield name, Variable(shape, partial(_read_dataset, path, node.name, matlab), is_text)

    with h5py.File(path, "r") as file:
        yield from walk("", file, 0)
