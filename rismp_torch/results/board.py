"""TensorBoard runs: convergence per job, and for the sweep its curves against SNR and its hparams."""

import io
import json
import math
import re
import shlex
import shutil
import statistics
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from matplotlib.figure import Figure
from tensorboard.compat.proto import event_pb2, summary_pb2
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from rismp_torch.atomic import atomic_write
from rismp_torch.results.curves import Histories, all_curves, mean_curves
from rismp_torch.results.statistics import ERRORS, PREDICTED, RATES, decibels
from rismp_torch.results.store import Job
from rismp_torch.results.table import Results, Row, text
from rismp_torch.results.trials import findings

_ADDRESS = "http://localhost:6006/?smoothing=0"
_FIGURE_TAG = "summary/figure"
_METRICS = (
    "nmse_x_db",
    "nmse_hb_db",
    "nmse_hr_db",
    "nmse_cascade_db",
    "ber",
    "fer",
    "bler",
    "coded_ber",
    "nmse_eff_db",
    *RATES,
    "iterations",
    "diverged",
    "poor_fit",
    "seconds_per_trial",
)


def _run_name(pairs: Iterable[tuple[str, Any]], unique: object) -> str:
    """Return a folder name that is safe and, through ``unique``, no other run's. TensorBoard shows only its start."""
    values = {key: text(value) for key, value in pairs if value is not None}
    level = [f"{values.pop(key)}dB" for key in ("ebno_db", "snr_db") if key in values][:1]
    first = [values.pop(key).rpartition(":")[2] for key in ("algorithm",) if key in values]
    name = ",".join([*level, *first, *(f"{key.rpartition('.')[2]}={value}" for key, value in values.items())])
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


def write_convergence(folder: Path, job: Job, histories: Histories, part: str = "convergence", tag: str = "") -> None:
    """Write a job's curves as a run in ``part``. Their steps are iterations, or else what their ``tag`` says."""
    means = {f"{tag}/{name}": values for name, values in mean_curves(histories).items()}
    curves = means if tag else all_curves(histories)
    points = sorted((step, tag, value) for tag, values in curves.items() for step, value in enumerate(values, 1))
    run = folder / part / _run_name(job.point.items(), job.name[:6])
    charts = {
        name: ["Multiline", [f"^convergence/(nmse|predicted)_{name}_db$"]]
        for name in PREDICTED
        if f"convergence/predicted_{name}_db" in curves
    }
    layout = [(0, summary.custom_scalars({"True and predicted NMSE (dB)": charts}))] if charts else []
    _write_run(run, [*layout, *((step, summary.scalar(tag, value)) for step, tag, value in points)])


def _headline(results: Results) -> str:
    """Say how many trials have failed. It is a tag, so that it shows as a card's title."""
    total = sum(row["trials"] for row in results.rows)
    counts = {name: sum(row[name] or 0 for row in results.rows) for name in ("diverged", "poor_fit")}
    parts = [
        f"{count} of {total} trials {name.replace('poor_fit', 'fit poorly')}" for name, count in counts.items() if count
    ]
    return "summary/" + (", ".join(parts) or f"none of {total} trials failed")


def _failures_figure(results: Results) -> Figure:
    """Return the failed trials as a picture, since a chart's scaling hides a point that stands out."""
    failing = sorted(
        (finding for finding in findings(results) if finding.failed),
        key=lambda finding: -sum(map(len, finding.failed.values())),
    )
    lines = [
        f"{len(indices)} of {finding.count} {status.name.lower().replace('_', ' ')}\n"
        f"  {_run_name(finding.job.point.items(), '')[:-1]:.30}"
        for finding in failing
        for status, indices in finding.failed.items()
    ]
    figure = Figure((3.2, 2.4))
    shown = "\n".join(lines[:4] + ["and more: see TEXT"] * (len(lines) > 4)) or "No trial failed"
    figure.text(0.04, 0.96, shown, va="top", color="#B00020" if lines else "#006644", fontsize=13, parse_math=False)
    return figure


def _picture(figure: Figure) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(png := io.BytesIO(), format="png", dpi=100)
    width, height = (round(100 * inches) for inches in figure.get_size_inches())
    return summary_pb2.Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png.getvalue())


def _write_summary(folder: Path, results: Results, figure: Figure) -> None:
    pictures = {_headline(results): _picture(_failures_figure(results)), _FIGURE_TAG: _picture(figure)}
    images = summary_pb2.Summary(
        value=[summary_pb2.Summary.Value(tag=tag, image=image) for tag, image in pictures.items()]
    )
    lines = [f"    {line}" for finding in findings(results) for line in (finding.line, f"  {finding.command}")]
    _write_run(folder / "summary", [(0, images), (0, summary.text("failed and worst trials", "\n".join(lines)))])


def _write_link(folder: Path, results: Results) -> None:
    """Write a page that leads to the dashboard with the failures on top. That link is too long to show."""
    tags = _headline(results), _FIGURE_TAG
    cards = [{"plugin": "images", "tag": tag, "runId": "defaultExperimentId/summary", "sample": 0} for tag in tags]
    link = f"{_ADDRESS}&pinnedCards={quote(json.dumps(cards, separators=(',', ':')), safe='')}#timeseries"
    with atomic_write(folder / "open.html") as file:
        file.write(f'<meta http-equiv="refresh" content="0; url={link}">\n'.encode())


def how_to_open(folder: Path) -> str:
    """Return the command, and a link without smoothing."""
    summary = ", or that folder's open.html for the summary" * (folder / "open.html").exists()
    return f"TensorBoard: tensorboard --logdir {shlex.quote(str(folder))}\n  and open {_ADDRESS}{summary}"


def _step_scale(levels: set[float]) -> int:
    """Return the power of ten that turns the SNRs into integer steps, or at least into distinct ones."""
    for scale in (1, 10, 100):
        if all(abs(level * scale - round(level * scale)) < 1e-6 for level in levels):
            return scale
    return next(
        (10**power for power in range(3, 15) if len({round(level * 10**power) for level in levels}) == len(levels)),
        10**15,
    )


def _spread(results: Results, row: Row) -> dict[str, float]:
    """Return the best, the median and the worst trial of each of a row's NMSEs, in dB."""
    trials = results.trials_of(row)
    spread = dict[str, float]()
    for name in (f"nmse_{error}" for error in ERRORS):
        if values := [trial[name] for trial in trials if name in trial]:
            ends = {"best": min(values), "median": statistics.median(values), "worst": max(values)}
            spread |= {f"{name}_db_{end}": decibels(value) for end, value in ends.items()}
    return spread


def write_sweep(folder: Path, results: Results, figure: Figure) -> None:
    """Write the summary, each figure and its spread against the SNR, and one hparams run for each point."""
    _write_summary(folder, results, figure)
    _write_link(folder, results)
    for part in ("snr", "hparams"):
        shutil.rmtree(folder / part, ignore_errors=True)
    scale = _step_scale({row["snr_db"] or 0 for row in results.rows})
    axis = "against_snr_db" if scale == 1 else f"against_snr_db_times_{scale}"
    for index, (name, rows) in enumerate(results.series("snr_db").items()):
        _write_run(
            folder / "snr" / _run_name(name, index),
            (
                (round(row["snr_db"] * scale), summary.scalar(tag, value))
                for row in sorted(rows, key=lambda row: row["snr_db"] or 0)
                for tag, value in (
                    *((f"{axis}/{metric}", row[metric]) for metric in _METRICS),
                    *((f"spread_{axis}/{metric}", value) for metric, value in _spread(results, row).items()),
                )
                if value is not None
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
