"""TensorBoard runs: convergence per job, and for the sweep its curves against SNR and its hparams."""

import math
import re
import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto import event_pb2
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from rismp_torch.atomic import atomic_write
from rismp_torch.results.statistics import RATES
from rismp_torch.results.store import Job
from rismp_torch.results.table import Results, text

_METRICS = (
    "nmse_x_db",
    "nmse_hb_db",
    "nmse_hr_db",
    "nmse_cascade_db",
    "ber",
    "fer",
    *RATES,
    "iterations",
    "diverged",
    "seconds_per_trial",
)


def _run_name(pairs: Iterable[tuple[str, Any]], unique: object) -> str:
    """Return a folder name that is readable, safe and, through ``unique``, no other run's."""
    name = ",".join(f"{key.rpartition('.')[2]}={text(value)}" for key, value in pairs if value is not None)
    return re.sub(r"[^\w=,.+-]", "_", name, flags=re.ASCII)[:120] + f"_{unique}"


def _write_run(folder: Path, summaries: Iterable[tuple[int, Any]]) -> None:
    """Replace a run's events. SummaryWriter would append to them, and not atomically."""
    shutil.rmtree(folder, ignore_errors=True)
    now = time.time()
    with atomic_write(folder / f"events.out.tfevents.{now:.6f}") as file:
        records = RecordWriter(file)
        records.write(event_pb2.Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        for step, values in summaries:
            records.write(event_pb2.Event(wall_time=now, step=step, summary=values).SerializeToString())


def write_convergence(folder: Path, job: Job, curves: Mapping[str, Sequence[float]]) -> None:
    """Write a job's ``curves``, whose steps are iterations."""
    name = _run_name(job.point.items(), job.name[:6])
    points = [
        (step, f"convergence/{tag}", value) for tag, values in curves.items() for step, value in enumerate(values, 1)
    ]
    _write_run(
        folder / "convergence" / name, ((step, summary.scalar(tag, value)) for step, tag, value in sorted(points))
    )


def _step_scale(levels: set[float]) -> int:
    """Return the power of ten that turns the SNRs into integer steps, or at least into distinct ones."""
    for scale in (1, 10, 100):
        if all(abs(level * scale - round(level * scale)) < 1e-6 for level in levels):
            return scale
    return next(
        (10**power for power in range(3, 15) if len({round(level * 10**power) for level in levels}) == len(levels)),
        10**15,
    )


def write_sweep(folder: Path, results: Results) -> None:
    """Write each figure against the SNR, and one hparams run for each point."""
    for part in ("snr", "hparams"):
        shutil.rmtree(folder / part, ignore_errors=True)
    scale = _step_scale({row["snr_db"] for row in results.rows})
    axis = "against_snr_db" if scale == 1 else f"against_snr_db_times_{scale}"
    for index, (name, rows) in enumerate(results.series("snr_db").items()):
        _write_run(
            folder / "snr" / _run_name(name, index),
            (
                (round(row["snr_db"] * scale), summary.scalar(f"{axis}/{metric}", row[metric]))
                for row in sorted(rows, key=lambda row: row["snr_db"])
                for metric in _METRICS
                if row[metric] is not None
            ),
        )
    # The dashboard takes its columns and their types from one run, so all runs have the same.
    metrics = {f"point/{name}": name for name in _METRICS if any(row[name] is not None for row in results.rows)}
    numeric = {key for key in results.keys if all(type(row[key]) in (int, float) for row in results.rows)}
    for index, row in enumerate(results.rows):
        settings = {key: row[key] if key in numeric else text(row[key]) for key in results.keys}
        values = {tag: math.nan if row[name] is None else row[name] for tag, name in metrics.items()}
        experiment, start, end = summary.hparams(settings, values)
        parts = [experiment, start, end, *(summary.scalar(tag, value) for tag, value in values.items())]
        _write_run(folder / "hparams" / _run_name(settings.items(), index), ((0, part) for part in parts))
