"""Figures other than curves over one key: a map over two swept keys, and the distribution of the trials."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from rismp_torch.errors import InputError
from rismp_torch.results.canvas import Name, Page, SweepFigure, is_number, styles_of
from rismp_torch.results.labels import axis_label
from rismp_torch.results.table import LEVELS, Results, Row
from rismp_torch.results.trials import trial_figures

_THRESHOLD: dict[str, Any] = {"color": "red", "linewidth": 1.5}


def _second_key(results: Results, x: str) -> str:
    for key in results.keys:
        values = [row[key] for row in results.rows]
        if key != x and not (key in LEVELS and x in LEVELS) and all(map(is_number, values)) and len(set(values)) > 1:
            return key
    raise InputError(
        f"plot.kind=map needs two swept keys with numbers as values, but there is none besides {x}; sweep one"
    )


def draw_map(results: Results, x: str, panels: Sequence[str], page: Page) -> SweepFigure:
    """Draw each of the ``panels`` as colours over ``x`` and the next swept key, once for each algorithm.

    Beside other algorithms, state evolution is drawn on their panels, as the border of what it solves.
    """
    if not all(is_number(row[x]) for row in results.rows):
        raise InputError(f"plot.kind=map needs numbers along plot.x, but {x} has other values")
    up = _second_key(results, x)
    across, upwards = (sorted({row[key] for row in results.rows}) for key in (x, up))
    sheets = defaultdict[Name, list[Row]](list)
    for name, rows in results.series(x).items():
        sheets[tuple(part for part in name if part[0] != up)] += rows

    def grid(rows: Sequence[Row], y: str) -> np.ndarray:
        by_place = {(row[x], row[up]): row[y] for row in rows}
        return np.array([[by_place.get((left, height)) for left in across] for height in upwards], dtype=float)

    def others(name: Name) -> Name:
        return tuple(part for part in name if not part[0].startswith("algorithm"))

    borders = {others(name): rows for name, rows in sheets.items() if ("algorithm", "state_evolution") in name}
    drawn = [name for name in sheets if ("algorithm", "state_evolution") not in name]
    drawn, borders = (drawn, borders) if drawn else (list(sheets), {})
    figure, all_axes = page.figure(
        len(drawn) * len(panels), [(_THRESHOLD, "State evolution's threshold", False)] * bool(borders)
    )
    for key, places in zip((x, up), np.meshgrid(across, upwards), strict=True):
        figure.add_column((), key, places.ravel().tolist())
    for name, rows in sheets.items():
        for y in panels:
            figure.add_column(name, y, grid(rows, y).ravel().tolist())
    titles = dict(zip(drawn, page.entries(results, drawn, [{}] * len(drawn)), strict=True))
    for axes, (y, name) in zip(all_axes, [(y, name) for y in panels for name in drawn], strict=True):
        # The panels of one figure share their colours.
        values = [row[y] for other in drawn for row in sheets[other] if row[y] is not None] or [0]
        low, high = (0, 1) if y == "solved" else (min(values), max(values))
        mesh = axes.pcolormesh(across, upwards, grid(sheets[name], y), shading="nearest", vmin=low, vmax=high)
        figure.colorbar(mesh, ax=axes, label=axis_label(y))
        if others(name) in borders and len(across) > 1 and np.ptp(solved := grid(borders[others(name)], "solved")) > 0:
            axes.contour(across, upwards, solved, [0.5], colors=_THRESHOLD["color"], linewidths=_THRESHOLD["linewidth"])
        axes.set(xlabel=axis_label(x), ylabel=axis_label(up))
        axes.set(xticks=across[:: 1 + len(across) // 9], yticks=upwards[:: 1 + len(upwards) // 9])
        axes.set_title(titles[name][1], parse_math=titles[name][2], fontsize="medium")
        axes.grid(False)
    return figure


def draw_cdf(results: Results, panels: Sequence[str], page: Page) -> SweepFigure:
    """Draw, for each point of the sweep, the share of its trials at or below each value of the ``panels``."""
    points = results.series("trial")
    styles: list[dict[str, Any]] = [style | {"marker": ""} for style in styles_of(points, "trial")]
    figure, all_axes = page.figure(len(panels), page.entries(results, points, styles))
    for (name, rows), style in zip(points.items(), styles, strict=True):
        trials = [trial_figures(trial) for row in rows for trial in results.trials_of(row)]
        for axes, y in zip(all_axes, panels, strict=True):
            if values := sorted(trial[y] for trial in trials if trial.get(y) is not None):
                shares = (np.arange(1, len(values) + 1) / len(values)).tolist()
                axes.step([values[0], *values], [0, *shares], where="post", **style)
                figure.add_column(name, y, values)
                figure.add_column(name, f"{y}_share", shares)
    for axes, y in zip(all_axes, panels, strict=True):
        axes.set(xlabel=axis_label(y), ylabel="Share of the trials at or below", ylim=(0, 1.02))
    return figure
