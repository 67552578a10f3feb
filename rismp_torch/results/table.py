"""The table of a sweep: one row per point, as results.csv holds it."""

import csv
import io
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from rismp_torch.atomic import atomic_write
from rismp_torch.errors import InputError
from rismp_torch.results.folders import find_jobs
from rismp_torch.results.statistics import FIGURES, decibels, summarise
from rismp_torch.results.store import Job, JobStore, Trial, settings_digest

COUNTS = ("seed", "trials", "planned_trials", "complete", "training_slots")
LEVELS = ("snr_db", "ebno_db", "power_dbm", "noise_var")
_SEED_RULE = "channel.spread_seeds"  # Like the seed itself, it only decides which draws a job makes.
Row = dict[str, Any]


@dataclass(frozen=True)
class Results:
    """A sweep's ``rows``, the ``keys`` that tell them apart, and the ``jobs`` that they come from.

    ``row_of`` gives each job's row by its name, and ``unfinished`` names the jobs that lack trials. ``stored`` has each
    job's folder and trials, and ``curves`` its mean figures by iteration.
    """

    keys: list[str]
    rows: list[Row]
    jobs: list[Job]
    row_of: dict[str, Row]
    unfinished: set[str]
    stored: dict[str, tuple[JobStore, dict[int, Trial]]] = field(default_factory=dict)
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The columns of results.csv."""
        return [*self.keys, *COUNTS, *FIGURES]

    @cached_property
    def _jobs_by_row(self) -> dict[int, list[Job]]:
        found = defaultdict[int, list[Job]](list)
        for job in self.jobs:
            found[id(self.row_of[job.name])].append(job)
        return found

    def jobs_of(self, row: Row) -> list[Job]:
        """Return the jobs of one of the ``rows``: one for each seed."""
        return self._jobs_by_row[id(row)]

    def trials_of(self, row: Row) -> list[Trial]:
        """Return the stored trials of one of the ``rows``."""
        return [trial for job in self.jobs_of(row) for trial in self.stored[job.name][1].values()]

    @cached_property
    def level(self) -> str:
        """The key that has set the noise."""
        return next((key for key in LEVELS[1:] if any(job.config.get(key) is not None for job in self.jobs)), LEVELS[0])

    def series(self, x: str) -> dict[tuple[tuple[str, str], ...], list[Row]]:
        """Split the rows into curves over the key ``x``. A curve is named by the keys that set it apart."""
        # The keys that set the noise follow from each other, so only the one that was set tells curves apart.
        others = [
            key for key in self.keys if key != x and (key not in LEVELS or (key == self.level and x not in LEVELS))
        ]
        peers = defaultdict[Any, list[Row]](list)
        for row in self.rows:
            peers[x == "algorithm" or row["algorithm"]].append(row)
        named = {
            group: [key for key in others if key in ("algorithm", "label") or _distinct(rows, [key]) > 1]
            for group, rows in peers.items()
        }
        curves: dict[tuple[tuple[str, str], ...], list[Row]] = {}
        for row in self.rows:
            keys = named[x == "algorithm" or row["algorithm"]]
            curves.setdefault(tuple((key, text(row[key])) for key in keys if row[key] is not None), []).append(row)
        return curves


def text(value: Any) -> str:
    """Return a setting or a figure as it is shown."""
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _distinct(points: Sequence[Row], keys: Sequence[str]) -> int:
    return len({tuple(text(point.get(key)) for key in keys) for point in points})


def _choose_keys(jobs: Sequence[Job]) -> list[str]:
    """Return the swept keys, and any others that it takes to tell the points apart."""
    points = [job.settings for job in jobs]
    present = [
        key for key in dict.fromkeys(key for point in points for key in point) if key not in (*COUNTS, _SEED_RULE)
    ]
    wanted = [key for job in jobs for key in (*job.swept, job.config.get("plot", {}).get("x"))]
    keys = list(dict.fromkeys(["algorithm", "snr_db", *(key for key in wanted if key in present)]))
    for key in (*LEVELS[1:], "algorithm.detector", "label"):
        if key not in keys and any(point.get(key) not in (None, "") for point in points):
            keys.append(key)
    told_apart = _distinct(points, keys)
    for key in present:
        if told_apart < len(points) and (more := _distinct(points, [*keys, key])) > told_apart:
            keys.append(key)
            told_apart = more
    return keys


def _training_slots(settings: Row) -> int | None:
    return None if settings["rows.source"] == "exact" else settings["rows.settings"] * settings["rows.slots"]


def read_results(folder: Path, nested: bool = True) -> Results:
    """Return what has finished in ``folder`` and, if ``nested``, below it. Seeds of one point are pooled."""
    if not folder.is_dir():
        raise InputError(f"{folder} {'is a file, not a folder' if folder.exists() else 'does not exist'}")
    if not (stored := find_jobs(folder, nested)):
        raise InputError(f"{folder} holds no stored results; name the folder of a run or a sweep")
    jobs = [job for _, job in stored]
    # The same seed in two folders is the same trials, which count once.
    points: dict[str, tuple[Row, dict[int, int], dict[tuple[int, int], Trial]]] = {}
    point_of, places = {}, {}
    unfinished = set()
    for store, job in stored:
        settings = dict(job.settings)
        done = store.trials()
        places[job.name] = store, done
        seed = settings.pop("seed")
        settings.pop(_SEED_RULE, None)
        point_of[job.name] = settings_digest(settings)
        _, planned, trials = points.setdefault(point_of[job.name], (settings, {}, {}))
        planned[seed] = max(planned.get(seed, 0), job.planned)
        trials.update({(seed, index): trial for index, trial in done.items()})
        if any(index not in done for index in range(job.planned)):
            unfinished.add(job.name)

    keys = _choose_keys(jobs)
    rows = {}
    for point, (settings, planned, trials) in points.items():
        missing = sum(planned.values()) - sum(index < planned[seed] for seed, index in trials)
        counts = (
            " ".join(map(str, sorted(planned))) if len(planned) > 1 else min(planned),
            len(trials),
            len(trials) + missing,
            not missing,
            _training_slots(settings),
        )
        figures = summarise([trials[key] for key in sorted(trials)])
        if ratios := [trial["snr"] for trial in trials.values() if "snr" in trial]:
            settings = settings | {"snr_db": round(decibels(sum(ratios) / len(ratios)), 1)}
        rows[point] = (
            {key: settings.get(key) for key in keys}
            | dict(zip(COUNTS, counts, strict=True))
            | {name: figures.get(name) for name in FIGURES}
        )
    row_of = {name: rows[point] for name, point in point_of.items()}
    return Results(
        keys, list(rows.values()), jobs, row_of, unfinished, places, {job.name: store.curves() for store, job in stored}
    )


def _cell(value: Any) -> str:
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else text(value)


def write_csv(results: Results, path: Path) -> None:
    """Write the table as UTF-8. A figure that does not apply is an empty cell."""
    lines = io.StringIO()
    writer = csv.writer(lines)
    writer.writerow(results.columns)
    for row in results.rows:
        rounded = {name: float(f"{row[name]:.6g}") for name in FIGURES if isinstance(row[name], float)}
        writer.writerow(_cell(rounded.get(name, row[name])) for name in results.columns)
    with atomic_write(path) as file:
        file.write(lines.getvalue().encode())
