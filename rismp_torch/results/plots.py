"""The figure of a sweep."""

import io
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rismp_torch.atomic import atomic_write
from rismp_torch.errors import InputError
from rismp_torch.results.labels import RECEIVERS, REFERENCES, axis_label, check_formulas, legend_entry
from rismp_torch.results.statistics import check_panels
from rismp_torch.results.table import LEVELS, Results, Row, text

_RATE_LIMITS = {"rate_true": ("Phases from the true channel", "--"), "rate_random": ("Random phases", ":")}
_COUNTED = ("ber", "fer", "bler", "coded_ber")
_COLUMN_WIDTHS = {1: 3.5, 2: 7.16}  # Inches, as in IEEE's journals.
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_STYLE: Any = {"font.size": 9, "pdf.fonttype": 42, "axes.grid": True, "grid.alpha": 0.3, "text.usetex": False}


class _ShownFigure(Figure):
    """A figure that a notebook shows without pyplot, which would keep it in a global list."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _choose_x(results: Results, wanted: str | None) -> str:
    if wanted is not None:
        if wanted not in (*results.keys, "iteration"):
            raise InputError(f"plot.x must be one of {', '.join(results.keys)} or iteration, not {wanted!r}")
        return wanted
    level = results.level
    keys = [level, *(key for key in results.keys if key not in LEVELS)]
    numeric = [key for key in keys if all(_is_number(row[key]) for row in results.rows)]
    return next((key for key in numeric if len({row[key] for row in results.rows}) > 1), level)


def _choose_panels(results: Results, wanted: Sequence[str] | None) -> list[str]:
    def measured(names: Sequence[str], rows: Sequence[Row] = results.rows) -> list[str]:
        return [name for name in names if any(row.get(name) is not None for row in rows)]

    check_panels([name for name in wanted or () if name != "residual_db"])
    has_hops = any(job.settings["system.known_rows"] for job in results.jobs)
    channel = measured(["nmse_hb_db", "nmse_hr_db"] if has_hops else ["nmse_cascade_db"]) or measured(["nmse_eff_db"])
    # A user's method is shown on whatever it estimates of the channel.
    for row in (row for row in results.rows if row["algorithm"] not in RECEIVERS | REFERENCES):
        channel += (
            []
            if measured(channel, [row])
            else measured([f"nmse_{name}_db" for name in ("cascade", "eff", "hb", "hr", "hd")], [row])[:1]
        )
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
    numeric = all(_is_number(row[x]) for row in rows)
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
        *ends, dashes = map(list, zip(*bars, strict=True))
        axes.vlines(*ends, color=style["color"], linewidth=0.8, linestyle=dashes)
    for place, value, row, limit in zip(places, values, rows, is_limit, strict=True):
        if limit:
            axes.errorbar(
                [place], [value], [0.6 * value], uplims=True, color=style["color"], elinewidth=0.9, capsize=2.5
            )
        if not row["complete"]:
            axes.plot([place], [value], "x", color="red", markersize=10)


def _canvas(panels: int, entries: Sequence[str], page_columns: int | None) -> tuple[Figure, list[Axes], int]:
    """Return a figure, its ``panels``, and the columns that a legend of these ``entries`` can have."""
    columns = 1 if page_columns == 1 else panels if panels <= 3 else math.ceil(panels / 2)
    lines, entry_width = (
        math.ceil(panels / columns),
        0.7 + 0.065 * max(len(re.sub(r"\\\w+|[${}]", "", each)) for each in entries),
    )
    width = _COLUMN_WIDTHS[page_columns] if page_columns else max(3.2 * columns, 4.5, min(entry_width, 20))
    legend_columns = min(len(entries), max(int(width / entry_width), 1))
    height = (2.2 if page_columns else 2.9) * lines + 0.2 * math.ceil(len(entries) / legend_columns) + 0.3
    figure = _ShownFigure((width, height), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, index + 1) for index in range(panels)], legend_columns


def _display_names(results: Results) -> dict[str, str]:
    names = {job.settings["algorithm"]: job.display_name for job in results.jobs if job.display_name}
    detectors = {row.get("algorithm.detector") for row in results.rows if row["algorithm"] == "true_channel"}
    return names | ({"true_channel": REFERENCES["true_channel_lmmse"]} if detectors == {"lmmse"} else {})


def _styles(curves: Mapping[tuple[tuple[str, str], ...], Sequence[Row]], x: str) -> list[dict[str, Any]]:
    """Return each curve's style. Where algorithms and another key are crossed, that key has the colour."""
    algorithms = [dict(name).get("algorithm", "") for name in curves]
    others = [tuple(each for each in name if each[0] != "algorithm") for name in curves]
    is_crossed = len(curves) > 5 and len(set(algorithms)) > 1 and len(set(others)) < len(curves) > len(set(algorithms))
    colours, markers, dashes = (
        defaultdict[Any, str](cycle(each).__next__) for each in (_COLOURS, "os^DvP<>", ["--", ":", "-."])
    )
    styles = []
    for place, (algorithm, other, rows) in enumerate(zip(algorithms, others, curves.values(), strict=True)):
        hue, kind = (other, algorithm) if is_crossed else (place, place)
        style: dict[str, Any] = {"linewidth": 1.2, "markersize": 4.5, "markerfacecolor": "none"}
        if algorithm in REFERENCES:
            colour = colours[hue] if is_crossed else "black"
            styles.append(style | {"color": colour, "linestyle": dashes[kind], "marker": "_" * (len(rows) == 1)})
        else:
            every = -(-len(rows) // 12) if x == "iteration" else None
            styles.append(style | {"color": colours[hue], "marker": markers[kind], "markevery": every})
    return styles


def _figure(
    results: Results,
    x: str,
    panels: Sequence[str],
    title: str | None,
    columns: int | None,
    formulas: bool,
    marks: Sequence[Mapping[str, Any]],
) -> Figure:
    curves, names = results.series(x), _display_names(results)
    entries = {name: legend_entry(name, names, formulas) for name in curves}
    if formulas:
        check_formulas(title, *(entry for entry, _ in entries.values()))
    limits = [label for label, _ in _RATE_LIMITS.values() if "rate" in panels]
    marks = [each for each in marks if each["y"] in panels]
    limits += [each["label"] for each in marks]
    figure, all_axes, legend_columns = _canvas(len(panels), [*(each for each, _ in entries.values()), *limits], columns)
    handles, labels = [], []
    for (name, rows), style in zip(curves.items(), _styles(curves, x), strict=True):
        for axes, y in zip(all_axes, panels, strict=True):
            _draw_curve(axes, rows, x, y, style)
        handles.append(Line2D([], [], **style))
        labels.append(entries[name])
    if "rate" in panels:
        for y, (label, dash) in _RATE_LIMITS.items():
            style = {"color": "0.4", "linestyle": dash, "linewidth": 1.0}
            # All receivers see the same channels, so curves that differ in nothing else have the same limits.
            others = {
                tuple(each for each in name if not each[0].startswith("algorithm")): rows
                for name, rows in curves.items()
                if any(row.get(y) is not None for row in rows)
            }
            for rows in others.values():
                _draw_curve(all_axes[panels.index("rate")], rows, x, y, style)
            handles.append(Line2D([], [], **style))
            labels.append((label, False))
    for each, marker in zip(marks, cycle("*PX")):
        style = {"color": "black", "marker": marker, "markersize": 6, "linestyle": ""}
        all_axes[panels.index(each["y"])].plot(*zip(*each["points"], strict=True), **style)
        handles.append(Line2D([], [], **style))
        labels.append((each["label"], False))
    for axes, y in zip(all_axes, panels, strict=True):
        axes.set(xlabel=axis_label(x), ylabel=axis_label(y), yscale="log" if y in _COUNTED else "linear")
        if x == "noise_var":
            axes.set_xscale("log")
        if not all(_is_number(row[x]) for row in results.rows):
            for tick in axes.get_xticklabels():
                tick.set_parse_math(False)
    if not all(row["complete"] for row in results.rows):
        handles.append(Line2D([], [], marker="x", color="red", linestyle=""))
        labels.append(("incomplete", False))
    # matplotlib leaves out an entry that begins with an underscore, so the texts are set afterwards.
    legend = figure.legend(
        handles, [""] * len(handles), loc="outside lower center", ncols=legend_columns, frameon=False
    )
    for entry, (label, has_formulas) in zip(legend.get_texts(), labels, strict=True):
        entry.set(text=label, parse_math=has_formulas)
    if title:
        figure.suptitle(
            title, parse_math=formulas, fontsize="large", wrap=bool(columns) and not formulas and "$" not in title
        )
    return figure


def make_figure(
    results: Results,
    x: str | None = None,
    y: Sequence[str] | None = None,
    title: str | None = None,
    columns: int | None = None,
    math: bool | None = None,
    marks: Sequence[Mapping[str, Any]] | None = None,
) -> Figure:
    """Return one panel for each of ``y`` against ``x``, with 95% intervals. What is None is as the sweep set it."""
    stored = results.jobs[0].config.get("plot", {})
    x, columns = _choose_x(results, x or stored.get("x")), columns or stored.get("columns")
    if x == "iteration" and not (results := by_iteration(results)).rows:
        raise InputError(
            "plot.x=iteration needs an iterative receiver, run by this release with log.curve_trials above 0"
        )
    marks = marks or (stored.get("marks") if x == stored.get("x") else None)
    panels, formulas = _choose_panels(results, y or stored.get("y")), stored.get("math") if math is None else math
    with matplotlib.rc_context(_STYLE | ({"font.size": 8} if columns else {})):
        return _figure(results, x, panels, title or stored.get("title"), columns, bool(formulas), marks or [])


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem`` as PNG and PDF."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for kind in ("png", "pdf"):
            with atomic_write(stem.with_suffix(f".{kind}")) as file:
                figure.savefig(file, format=kind, dpi=160)
            # The first format has placed everything. With no layout engine, the second is drawn once and not twice.
            figure.set_layout_engine(None)
