"""Damaged tables, recordings and presets must be read or refused: ``python -m benchmarks.fuzz [SECONDS]``."""

import json
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from rismp_torch import InputError
from rismp_torch.files.path_lists import read_table
from rismp_torch.files.recordings import read_recording
from rismp_torch.sweeps.compose import composer
from rismp_torch.sweeps.settings import Settings

TABLE = """\
link,power_dbm,phase_deg,arrival_azimuth_deg,arrival_elevation_deg,departure_azimuth_deg,departure_elevation_deg
1,-80.5,90,90,-4.5,160.5,5
1,-90,180,-40.75,8.5,131.25,-2.75
2,-100,0,55.5,2.25,-150.5,10.5
"""
_CAPTURES = [{"core:sample_start": at, "core:header_bytes": 4, "core:global_index": 2 * at} for at in (0, 4)]
_FIELDS = {"core:datatype": "ci16_le", "core:num_channels": 2, "core:offset": 0, "core:dataset": "a.sigmf-data"}
_SAMPLES = {
    "table": ("a.csv", TABLE),
    "recording": ("a.sigmf-meta", json.dumps({"global": _FIELDS, "captures": _CAPTURES})),
    "preset": (
        "experiment/a.yaml",
        "# @package _global_\ndefaults:\n  - override /signal: qpsk\ntrials: &n 10\nsystem:\n  pilots: *n\n"
        "hydra:\n  sweeper:\n    params:\n      snr_db: 10,20\n",
    ),
}
READERS = tuple(_SAMPLES)
_PIECES = (
    *',;"\t\n\r\0 #-.:[]{}&*!$%e09\u2212\xff',
    "null",
    "1e999",
    "-1",
    "99999999999999999999",
    "${x}",
    "true",
    "[]",
    "{}",
)


def _damaged(text: str, rng: np.random.Generator) -> bytes:
    for _ in range(rng.integers(1, 4)):
        place, piece = rng.integers(len(text) + 1), _PIECES[rng.integers(len(_PIECES))]
        text = text[:place] + piece * int(rng.integers(3)) + text[place + rng.choice([0, 0, 1, 3, 20]) :]
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "latin-1"]), "replace")


def try_damaged(reader: str, folder: Path, rng: np.random.Generator) -> bool:
    """Tell whether one damaged file in ``folder`` was read. Any error but `InputError` is raised."""
    name, text = _SAMPLES[reader]
    (path := folder / name).parent.mkdir(exist_ok=True)
    path.write_bytes(_damaged(text, rng))
    try:
        if reader == "table":
            read_table(str(path), None if rng.random() < 0.5 else TABLE.split()[0].split(","), None)
        elif reader == "recording":
            path.with_suffix(".sigmf-data").write_bytes(rng.bytes(rng.integers(100)))
            read_recording(str(path))
        else:
            with composer(folder) as compose, warnings.catch_warnings(action="ignore"):
                for point in compose.keyword_sweep({}, {"experiment": "a"})[0]:
                    Settings.checked(point.asked())
    except InputError:
        return False
    return True


def main() -> None:
    """Give each reader a third of the time, and print what became of the files."""
    seconds, rng = float(sys.argv[1]) if sys.argv[1:] else 180.0, np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        for reader in READERS:
            end, counts = time.monotonic() + seconds / len(READERS), Counter[bool]()
            while time.monotonic() < end:
                counts[try_damaged(reader, Path(folder), rng)] += 1
            print(f"{reader}: {counts[True]} read, {counts[False]} refused", flush=True)


if __name__ == "__main__":
    main()
