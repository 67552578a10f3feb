"""``y`` from a SigMF recording, or a raw file of IQ, whose samples are already one for each slot.

The ``sigmf`` package is not used: it would hash the whole file, round wide samples to single precision, and read
headers as samples.
"""

import json
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import in_any_case, reading
from rismp_torch.files.formats import BYTES_PER_ENTRY
from rismp_torch.numerics.memory import require_memory

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_LARGEST_META = 2**28  # Bytes.
_MOST_CHANNELS = 2**16


@dataclass(frozen=True)
class _Folder:
    """The files beside a recording, or in its archive: each one's size in bytes, or None, and its stream."""

    size: Callable[[str], int | None]
    open: Callable[[str], IO[bytes]]

    def json(self, name: str) -> dict[str, Any]:
        if (size := self.size(name)) is None or size > _LARGEST_META:
            raise InputError(
                f"{name} {'does not exist' if size is None else f'is larger than {_LARGEST_META >> 20} MB'}"
            )
        with self.open(name) as stream:
            return json.loads(stream.read().decode("utf-8-sig"))


def _open_file(name: str) -> IO[bytes]:
    return in_any_case(Path(name)).open("rb")


def _file_size(name: str) -> int | None:
    path = in_any_case(Path(name))
    return path.stat().st_size if path.is_file() else None


_ON_DISK = _Folder(_file_size, _open_file)


@dataclass(frozen=True)
class _Segment:
    """``count`` samples from byte ``place`` on. The first was taken ``time`` samples after the start."""

    time: int
    count: int
    place: int
    frequency: float | None = None


@dataclass(frozen=True)
class _Recording:
    """Where a recording's samples are. ``first`` is the index that its first sample has."""

    folder: _Folder
    data: str
    datatype: str
    channels: int
    segments: list[_Segment]
    first: int = 0


def _sample_type(datatype: Any) -> tuple[np.dtype, int]:
    """Return the type of one number, and how many of them make a sample."""
    found = re.fullmatch(r"([cr])(f32|f64|[iu]16|[iu]32|[iu]8)(_le|_be)?", str(datatype))
    if found is None or not (found[3] or found[2].endswith("8")):
        raise InputError(f"the datatype {datatype!r} is not one of SigMF's, such as cf32_le, ci16_le or cu8")
    return np.dtype(f"{'>' if found[3] == '_be' else '<'}{found[2][0]}{int(found[2][1:]) // 8}"), 1 + (found[1] == "c")


def _whole(fields: dict[str, Any], key: str, default: int, most: int = 2**63) -> int:
    if (
        isinstance(value := fields.get(f"core:{key}", default), bool)
        or not isinstance(value, int | float)
        or not (0 <= value < most and value == int(value))
    ):
        raise InputError(f"core:{key} must be a whole number from 0 to {most - 1}, not {value!r:.40}")
    return int(value)


def _segments(captures: list[dict[str, Any]], first: int, size: int, sample_bytes: int) -> Iterator[_Segment]:
    starts = [_whole(capture, "sample_start", first) for capture in captures]
    # Indices count from core:offset, but some writers count from the start of the file.
    starts = [start - first * (starts[0] >= first) for start in starts]
    if starts != sorted(starts):
        raise InputError("the captures are not in the order of their core:sample_start")
    # If the first capture has no core:global_index, take its sample_start. A later index then shows the lost samples.
    zero = _whole(captures[0], "global_index", _whole(captures[0], "sample_start", first)) - starts[0]
    if starts[0]:
        captures = [{}, *captures]
        starts = [0, *starts]
    headers = lost = 0
    for capture, start, end in zip(captures, starts, [*starts[1:], None], strict=True):
        headers += _whole(capture, "header_bytes", 0)
        if "core:global_index" in capture:
            index = _whole(capture, "global_index", 0)
            if index - zero - start < lost:
                raise InputError(f"core:global_index runs backwards at sample {start + first}")
            lost = index - zero - start
        there = max((size - headers) // sample_bytes - start, 0)
        yield _Segment(
            start + lost,
            there if end is None else min(end - start, there),
            headers + start * sample_bytes,
            capture.get("core:frequency"),
        )


def _described(folder: _Folder, meta: str) -> _Recording:
    content = folder.json(meta)
    fields = content["global"]
    if "core:dataset" in fields:
        data = str(PurePosixPath(meta).with_name(PurePosixPath(fields["core:dataset"]).name))
    else:
        data = meta[: -len(_META)] + _DATA
    if (size := folder.size(data)) is None:
        raise InputError(f"there are no samples: {PurePosixPath(data).name} is missing")
    kind, parts = _sample_type(fields["core:datatype"])
    channels = _whole(fields, "num_channels", 1, _MOST_CHANNELS)
    if not channels:
        raise InputError("core:num_channels is 0")
    first = _whole(fields, "offset", 0)
    size -= _whole(fields, "trailing_bytes", 0)
    segments = list(_segments(content.get("captures") or [{}], first, size, kind.itemsize * parts * channels))
    return _Recording(folder, data, fields["core:datatype"], channels, segments, first)


def _listed(folder: _Folder, name: str) -> list[_Recording]:
    """Return the recording of a metadata file, or those of a collection in their order."""
    if not name.lower().endswith(_COLLECTION):
        return [_described(folder, name)]
    beside = PurePosixPath(name).parent
    recordings = []
    for stream in folder.json(name)["collection"]["core:streams"]:
        stem = PurePosixPath(stream["name"] if isinstance(stream, dict) else stream[0]).name.removesuffix(_META)
        # An archive may keep each recording in a folder of its own.
        metas = [str(parent / f"{stem}{_META}") for parent in (beside, beside / stem)]
        found = next((meta for meta in metas if folder.size(meta) is not None), metas[0])
        recordings.append(_described(folder, found))
    return recordings


def _in_archive(path: Path, wanted: str | None, stack: ExitStack) -> list[_Recording]:
    if zipfile.is_zipfile(path):
        packed = stack.enter_context(zipfile.ZipFile(path))
        sizes = {member.filename: member.file_size for member in packed.infolist()}
        folder = _Folder(sizes.get, packed.open)
    else:
        archive = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        members = {str(PurePosixPath(member.name)): member for member in archive if member.isfile()}
        sizes = {name: member.size for name, member in members.items()}
        folder = _Folder(sizes.get, lambda name: archive.extractfile(members[name]))  # type: ignore[arg-type, return-value]
    collections, metas = (
        [name for name in sizes if name.endswith(end) and not PurePosixPath(name).name.startswith("._")]
        for end in (_COLLECTION, _META)
    )
    chosen = (
        collections or metas
        if wanted is None
        else [name for name in collections + metas if PurePosixPath(name).stem == wanted][:1]
    )
    if len(chosen) != 1:
        stems = ", ".join(PurePosixPath(name).stem for name in (collections + metas)[:20]) or "no recording"
        raise InputError(f"the archive holds {stems}; choose one with recording.name")
    return _listed(folder, chosen[0])


def _recordings(
    path: Path, name: str | None, datatype: str | None, channels: int | None, stack: ExitStack
) -> list[_Recording]:
    if datatype is not None:
        kind, parts = _sample_type(datatype)
        count, rest = divmod(path.stat().st_size, kind.itemsize * parts * (channels or 1))
        if rest or channels is None:
            cause = (
                "needs recording.channels"
                if channels is None
                else f"is no whole number of samples of {datatype} on {channels} channels"
            )
            raise InputError(f"this raw file {cause}")
        return [_Recording(_ON_DISK, path.as_posix(), datatype, channels, [_Segment(0, count, 0)])]
    if path.name.lower().endswith(_ARCHIVES) and path.is_file():
        return _in_archive(path, name, stack)
    if path.suffix.lower() in (_META, _COLLECTION):
        return _listed(_ON_DISK, path.as_posix())
    for meta in (Path(f"{path}{_META}"), path.with_suffix(_META)):
        if in_any_case(meta).is_file():
            return _listed(_ON_DISK, meta.as_posix())
    raise InputError(
        "it has no SigMF metadata; for a raw file, give recording.datatype, such as cf32_le, and recording.channels"
    )


def _samples(recording: _Recording, start: int | None, slots: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples (channels, slots), and a mask of that shape that is false for those that were lost."""
    kind, parts = _sample_type(recording.datatype)
    segments = [segment for segment in recording.segments if segment.count]
    length = max((segment.time + segment.count for segment in segments), default=0)
    begin = start or 0
    if begin >= recording.first:
        begin -= recording.first
    count = length - begin if slots is None else slots
    if not 0 < count <= length - begin:
        raise InputError(
            f"it has {length} samples from index {recording.first} on, too few for recording.start and recording.slots"
        )
    require_memory(BYTES_PER_ENTRY * count * recording.channels, f"reading {count} samples")
    numbers = np.zeros((count, recording.channels, parts))
    valid = np.zeros(count, bool)
    used = [segment for segment in segments if segment.time < begin + count and segment.time + segment.count > begin]
    tuned = list(dict.fromkeys(segment.frequency for segment in used if segment.frequency is not None))
    if len(tuned) > 1:
        raise InputError(
            f"the radio was retuned from {tuned[0]} to {tuned[1]} Hz (core:frequency); read one capture with "
            f"recording.start and recording.slots"
        )
    # Unsigned samples have their zero in the middle of their range.
    zero = (kind.kind == "u") * np.float64(2 ** (8 * kind.itemsize - 1))
    with recording.folder.open(recording.data) as stream:
        for segment in used:
            low = max(segment.time, begin)
            high = min(segment.time + segment.count, begin + count)
            stream.seek(segment.place + (low - segment.time) * kind.itemsize * numbers[0].size)
            stored = np.frombuffer(stream.read((high - low) * kind.itemsize * numbers[0].size), kind)
            numbers[low - begin : high - begin] = stored.reshape(high - low, -1, parts) - zero
            valid[low - begin : high - begin] = True
    samples = (numbers.view(complex) if parts == 2 else numbers)[..., 0].T
    return samples, np.broadcast_to(valid, samples.shape)


def read_recording(
    source: str,
    start: int | None = None,
    slots: int | None = None,
    name: str | None = None,
    datatype: str | None = None,
    channels: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples (channels, ``slots``) from the index ``start`` on, unscaled, and a mask of the valid ones.

    A gap in the recording counts towards ``start`` and ``slots``, and its samples are 0 and not valid. The other
    arguments are the ``recording`` keys of ``rismp-estimate``.
    """
    path = Path(source).expanduser()
    if not (path.is_file() or in_any_case(Path(f"{path}{_META}")).is_file()):
        raise InputError(f"recording.file={path} does not exist")
    with reading(path), ExitStack() as stack:
        try:
            recordings = _recordings(path, name, datatype, channels, stack)
            parts = [_samples(recording, start, slots) for recording in recordings]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except KeyError as error:
            raise InputError(f"{path}: its metadata lack {error}") from None
    if len(lengths := {samples.shape[1] for samples, _ in parts}) != 1:
        raise InputError(f"{path}: its recordings have {sorted(lengths) or 'no'} samples; set recording.slots")
    samples, valid = map(np.concatenate, zip(*parts, strict=True))
    return samples, valid


def by_subcarrier(samples: np.ndarray, subcarriers: np.ndarray | None, order: str | None) -> np.ndarray:
    """Turn a recording's (channels, T) into (F, K, T), if there are ``subcarriers``.

    ``order`` is ``fk`` if a subcarrier's antennas are adjacent channels, and ``kf`` if an antenna's subcarriers are.
    """
    if subcarriers is None:
        if order is not None:
            raise InputError("recording.order is given without subcarriers")
        return samples
    channels = len(samples)
    count = np.size(subcarriers)
    if channels % max(count, 1) or not count:
        raise InputError(f"the recording has {channels} channels, which is no multiple of the {count} subcarriers")
    if order is None and 1 < count < channels:
        raise InputError(
            f"the recording's {channels} channels are {count} subcarriers of {channels // count} antennas; set "
            f"recording.order=fk if a subcarrier's antennas are neighbours, or else kf"
        )
    if order == "kf":
        return samples.reshape(-1, count, samples.shape[1]).swapaxes(0, 1)
    return samples.reshape(count, -1, samples.shape[1])
