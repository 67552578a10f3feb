"""Whole ``rismp`` runs: the time outside the receiver, scaling with threads and workers, and peak memory."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any


def run(overrides: list[str], busy: int) -> dict[str, Any]:
    """Time one command from start to exit. ``busy`` is the number of receivers that run at once."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "rismp_torch",
            *overrides,
            f"hydra.run.dir={folder}",
            f"hydra.sweep.dir={folder}",
        ]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - start
        if status:
            raise RuntimeError(f"{' '.join(command)} failed")
        with (Path(folder) / "results.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
    receiving = sum(int(row["trials"]) * float(row["seconds_per_trial"]) for row in rows)
    return {
        "seconds": round(elapsed, 1),
        "trials/s": round(sum(int(row["trials"]) for row in rows) / elapsed, 2),
        "outside the receiver": f"{1 - receiving / busy / elapsed:.1%}",
        "peak MB per process": round(usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)),
    }
