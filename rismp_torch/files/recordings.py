"""``y`` from a SigMF recording whose samples are already one for each slot."""

import warnings
from pathlib import Path

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import reading
from rismp_torch.files.formats import BYTES_PER_ENTRY
from rismp_torch.numerics.memory import require_memory


def read_recording(source: str, start: int, slots: int | None) -> np.ndarray:
    """Return (channels, ``slots``) from sample ``start`` on, in the recording's own units. None takes all the rest."""
    from sigmf import sigmffile  # It is slow to load, and seldom needed.

    path = Path(source).expanduser()
    if not any(each.is_file() for each in (path, Path(f"{path}.sigmf-meta"))):
        raise InputError(f"recording.file={path} does not exist")
    with reading(path), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        recording = sigmffile.fromfile(path, autoscale=False)
        if not isinstance(recording, sigmffile.SigMFFile):
            raise InputError(f"{path} is a collection; give one recording, with a channel for each antenna")
        if recording.data_file is None and recording.data_buffer is None:
            raise InputError(f"{path} has no samples: its .sigmf-data file is missing")
        count, channels = recording.sample_count - start if slots is None else slots, recording.num_channels
        if not 0 < count <= recording.sample_count - start:
            raise InputError(
                f"{path} has {recording.sample_count} samples, too few for recording.start and recording.slots"
            )
        require_memory(BYTES_PER_ENTRY * count * channels, f"reading {path}")
        samples = recording.read_samples(start, count).reshape(count, channels).T
        kind = recording.get_global_field("core:datatype").partition("_")[0]
    # Unsigned samples have their zero in the middle of their range.
    return samples - (2 ** (int(kind[2:]) - 1) * (1 + 1j if kind[0] == "c" else 1) if kind[1] == "u" else 0)
