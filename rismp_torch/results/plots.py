"""The figure of a sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.axes import Axes

from rismp_torch.errors import InputError
from rismp_torch.results.canvas import STYLE, Name, Page, SweepFigure, is_number, styles_of
from rismp_torch.results.labels import RECEIVERS, REFERENCES, axis_label
from rismp_torch.results.maps import draw_cdf, draw_map
from rismp_torch.results.statistics import check_panels
from rismp_torch.results.table import LEVELS, Results, Row, text

_RATE_LIMITS = {"rate_true": ("Phases from the true channel", "--"), "rate_random": ("Random phases", ":")}
_COUNTED = ("ber", "fer", "bler", "coded_ber")
_PREDICTED = {"linestyle": ":", "marker": "", "linewidth": 1.0}


def _choose_x(results: Results, wanted: str | None) -> str:
    if wanted is not None:
        if wanted not in (*results.keys, "iteration"):
            raise InputError(f"plot.x must be one of {', '.join(results.keys)} or iteration, not {wanted!r}")
        return wanted
    level = results.level
    keys = [level, *(key for key in results.keys if key not in LEVELS)]
    numeric = [key for key in keys if all(is_number(row[key]) for row in results.rows)]
    return next((key for key in numeric if len({row[key] for row in results.rows}) > 1), level)


def _choose_panels(results: Results, wanted: Sequence[str] | None) -> list[str]:
    def measured(names: Sequence[str], rows: Sequence[Row] = results.rows) -> list[str]:
        return [name for name in names if any(row.get(name) is not None for row in rows)]

    check_panels([name for name in wanted or () if name != "residual_db"])
    has_hops = any(job.settings["system.known_rows"] for job in results.jobs)
    channel = measured(["nmse_hb_db", "nmse_hr_db"] if has_hops else ["nmse_cascade_db"]) or measured(["nmse_eff_db"])
    # A user's method is shown on whatever it estimates of the channel.
    for row in (row for row in results.rows if row["algorithm"] not in RECEIVERS | REFERENCES):
        if not measured(channel, [row]):
            channel += measured([f"nmse_{name}_db" for name in ("cascade", "eff", "hb", "hr", "hd")], [row])[:1]
    data = measured(["bler", "ber", "nmse_x_db"])[:1]
    return measured(wanted or ()) or data + channel + measured(["rate", "rate_net"]) or ["nmse_x_db"]


def by_iteration(results: Results) -> Results:
    """Return the stored convergence as results, with a row for each point and iteration; none if there is none."""
    rows = []
    for row in results.rows:
        curves = next(filter(None, (results.curves.get(job.name) for job in results.jobs_of(row))), {})
        point = {key: row[key] for key in results.keys} | {"complete": True}
        steps = enumerate(zip(*curves.values(), strict=False), 1)
        rows += [point | dict(zip(curves, values, strict=True)) | {"iteration": step} for step, values in steps]
    return replace(results, keys=[*results.keys, "iteration"], rows=rows)


def _draw_curve(axes: Axes, rows: Sequence[Row], x: str, y: str, style: dict[str, Any]) -> None:
    rows = [row for row in rows if row.get(y) is not None]
    numeric = all(is_number(row[x]) for row in rows)
    rows = sorted(rows, key=lambda row: row[x]) if numeric else rows
    places = [row[x] if numeric else text(row[x]) for row in rows]
    is_limit = [y in _COUNTED and row[y] == 0 for row in rows]
    # With no error seen, the point stands at the upper end of its interval, with an arrow down.
    values = [row[f"{y}_high"] if limit else row[y] for row, limit in zip(rows, is_limit, strict=True)]
    if any(is_limit):
        # A solid line through such points would look like an error floor.
        dotted: dict[str, Any] = style | {"linestyle": ":", "linewidth": 0.8}
        axes.plot(places, values, **dotted)
    axes.plot(places, [math.nan if limit else value for value, limit in zip(values, is_limit, strict=True)], **style)
    bars = [
        (place, row[f"{y}_low"], row[f"{y}_high"], ":" if row.get(f"{y}_doubtful") else "-")
        for place, row, limit in zip(places, rows, is_limit, strict=True)
        if not limit and row.get(f"{y}_low") is not None
    ]
    if bars:
        bar_places, lows, highs, dashes = map(list, zip(*bars, strict=True))
        axes.vlines(bar_places, lows, highs, color=style["color"], linewidth=0.8, linestyle=dashes)
    for place, value, row, limit in zip(places, values, rows, is_limit, strict=True):
        if limit:
            axes.errorbar(
                [place], [value], [0.6 * value], uplims=True, color=style["color"], elinewidth=0.9, capsize=2.5
            )
        if not row["complete"]:
            axes.plot([place], [value], "x", color="red", markersize=10)


def _lines(
    results: Results, x: str, panels: Sequence[str], page: Page, marks: Sequence[Mapping[str, Any]]
) -> SweepFigure:
    """Draw each of the ``panels`` against ``x``. Against the iterations, the predicted errors stand beside the true."""
    curves = results.series(x)
    styles = styles_of(curves, x)
    entries = page.entries(results, curves, styles)
    predictions = {y: y.replace("nmse", "predicted") for y in panels if x == "iteration" and y.startswith("nmse")}
    if any(row.get(name) is not None for name in predictions.values() for row in results.rows):
        entries.append((_PREDICTED | {"color": "0.4"}, "Predicted", False))
    limits = {y: {"color": "0.4", "linestyle": dash, "linewidth": 1.0} for y, (_, dash) in _RATE_LIMITS.items()}
    limits = limits if "rate" in panels else {}
    entries += [(style, _RATE_LIMITS[y][0], False) for y, style in limits.items()]
    marked: list[tuple[Mapping[str, Any], dict[str, Any]]] = [
        (mark, {"color": "black", "marker": marker, "markersize": 6, "linestyle": ""})
        for mark, marker in zip((mark for mark in marks if mark["y"] in panels), cycle("*PX"))
    ]
    entries += [(style, mark["label"], False) for mark, style in marked]
    if not all(row["complete"] for row in results.rows):
        entries.append(({"marker": "x", "color": "red", "linestyle": ""}, "incomplete", False))
    figure, all_axes = page.figure(len(panels), entries)

    is_numeric = all(is_number(row[x]) for row in results.rows)
    places = list({text(row[x]): row[x] for row in results.rows}.values())
    places = sorted(places) if is_numeric else places
    figure.add_column((), x, places)

    def draw(axes: Axes, name: Name, rows: Sequence[Row], y: str, style: dict[str, Any]) -> None:
        _draw_curve(axes, rows, x, y, style)
        by_place = {text(row[x]): row for row in rows}
        for column in (y, f"{y}_low", f"{y}_high"):
            if any(row.get(column) is not None for row in rows):
                figure.add_column(name, column, [by_place.get(text(place), {}).get(column) for place in places])

    for (name, rows), style in zip(curves.items(), styles, strict=True):
        for axes, y in zip(all_axes, panels, strict=True):
            draw(axes, name, rows, y, style)
            if y in predictions and any(row.get(predictions[y]) is not None for row in rows):
                draw(axes, name, rows, predictions[y], style | _PREDICTED)
    for y, style in limits.items():
        # All receivers see the same channels, so curves that differ in nothing else have the same limits.
        others = {
            tuple(part for part in name if not part[0].startswith("algorithm")): rows
            for name, rows in curves.items()
            if any(row.get(y) is not None for row in rows)
        }
        for name, rows in others.items():
            draw(all_axes[panels.index("rate")], name, rows, y, style)
    for mark, style in marked:
        all_axes[panels.index(mark["y"])].plot(*zip(*mark["points"], strict=True), **style)
    for axes, y in zip(all_axes, panels, strict=True):
        axes.set(xlabel=axis_label(x), ylabel=axis_label(y), yscale="log" if y in _COUNTED else "linear")
        if x == "noise_var":
            axes.set_xscale("log")
        for tick in () if is_numeric else axes.get_xticklabels():
            tick.set_parse_math(False)
    return figure


def make_figure(
    results: Results,
    x: str | None = None,
    y: Sequence[str] | None = None,
    title: str | None = None,
    columns: int | None = None,
    math: bool | None = None,
    marks: Sequence[Mapping[str, Any]] | None = None,
    kind: str | None = None,
) -> SweepFigure:
    """Return a figure of this ``kind``, with a panel for each of ``y``. What is None is as the sweep set it."""
    stored = results.jobs[0].config.get("plot", {})
    x = _choose_x(results, x or stored.get("x"))
    columns = columns or stored.get("columns")
    if x == "iteration" and not (results := by_iteration(results)).rows:
        raise InputError(
            "plot.x=iteration needs an iterative receiver, run by this release with log.curve_trials above 0"
        )
    marks = marks or (stored.get("marks") if x == stored.get("x") else None)
    kind = "lines" if x == "iteration" else kind or stored.get("kind") or "lines"
    wanted = y or (stored.get("y") if kind == (stored.get("kind") or "lines") else None)
    panels = _choose_panels(results, wanted or ["solved"] * (kind == "map"))
    page = Page(title or stored.get("title"), columns, bool(stored.get("math") if math is None else math))
    with matplotlib.rc_context(STYLE | ({"font.size": 8} if columns else {})):
        if kind == "map":
            return draw_map(results, x, panels, page)
        return draw_cdf(results, panels, page) if kind == "cdf" else _lines(results, x, panels, page, marks or [])
