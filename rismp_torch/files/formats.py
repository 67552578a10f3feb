"""What an array file holds, format by format. Nothing here runs code from a file."""

import pickle
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import torch

from rismp_torch.errors import InputError
from rismp_torch.files.matlab import is_matlab_v4, list_hdf5, list_matlab_v4, list_matlab_v5
from rismp_torch.files.variables import Listing, Variable, list_value
from rismp_torch.numerics.memory import require_memory

BYTES_PER_ENTRY = 48  # Three copies of 16 bytes: as read, as complex128, and with the axes rearranged.
_NO_PICKLE = "holds pickled Python objects, which are never loaded because they can run code; save plain arrays"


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
    yield from list_value("", content, 0)


def list_variables(path: Path) -> dict[str, Variable]:
    """Return the variables of ``path`` by dotted name. The content decides the format, not the suffix."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        return dict(_npy(path))
    if start.startswith(b"PK"):
        return dict(_zip(path))
    if start.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return dict(list_hdf5(path, matlab=start.startswith(b"MATLAB")))
    if start[126:] in (b"IM", b"MI"):
        return dict(list_matlab_v5(path))
    if is_matlab_v4(start):
        return dict(list_matlab_v4(path))
    if start.startswith(b"\x80\x02\x8a\x0a"):  # torch's format before it used zip.
        return dict(_torch(path, path.stat().st_size))
    if start.startswith(b"\x80"):
        raise InputError(f"{path} {_NO_PICKLE}")
    if start.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format; save it with save -v7")
    raise InputError(
        f"{path} is {'not' if start else 'empty, not'} a .npz, .npy, .mat, HDF5 or .pt file, or it is cut off"
    )
