"""The figure of a sweep."""

import io
import math
import warnings
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rismp_torch.atomic import atomic_write
from rismp_torch.errors import InputError
from rismp_torch.results.statistics import check_panels
from rismp_torch.results.table import Results, Row, text

_RECEIVERS = {
    "bamp": "BAMP",
    "butamp": "BUTAMP",
    "bvamp": "BVAMP",
    "scheduled_em": "Joint EM",
    "path_em": "Path EM",
    "omp": "OMP",
    "ds_omp": "DS-OMP",
    "bigamp_ls": "BiG-AMP + LS",
    "parafac_ls": "PARAFAC + LS",
    "ls": "LS",
}
_REFERENCES = {"bound": "Bound", "true_channel": "True channel", "known_symbols": "All symbols known"}
_RATE_LIMITS = {"rate_true": ("Phases from the true channel", "--"), "rate_random": ("Random phases", ":")}
_COUNTED = {"ber": "bits", "fer": "trials"}
_SYMBOLS = {
    "system.antennas": "K",
    "system.slots": "T",
    "system.elements": "N",
    "system.users": "M",
    "system.pilots": "Tp",
    "system.known_rows": "Kp",
    "system.phase_blocks": "P",
    "system.subcarriers": "F",
    "algorithm.share_band": "shared paths",
    "algorithm.inner_damping": "inner damping",
}
_AXES = {
    "snr_db": "SNR (dB)",
    "system.pilots": "Pilot slots Tp",
    "system.known_rows": "Known rows Kp",
    "system.phase_blocks": "RIS settings P",
    "predicted_cascade_db": "Predicted NMSE of the cascade (dB)",
    "nmse_x_db": "NMSE of X (dB)",
    "nmse_hb_db": "NMSE of Hb (dB)",
    "nmse_hr_db": "NMSE of Hr (dB)",
    "nmse_cascade_db": "NMSE of the cascaded channel (dB)",
    "nmse_eff_db": "NMSE of Hr Φ Hb (dB)",
    "fer": "Frame error rate",
    "rate": "Sum rate (bits a slot)",
    "rate_net": "Sum rate net of pilots (bits a slot)",
    "rate_true": "Sum rate with the true channel",
    "rate_random": "Sum rate with random phases",
    "ber": "Bit error rate",
    "iterations": "Iterations",
    "start_iterations": "Iterations on the known rows",
    "joint_iterations": "Iterations on all rows",
    "diverged": "Diverged trials",
}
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
        if wanted not in results.keys:
            raise InputError(f"plot.x must be one of {', '.join(results.keys)}, not {wanted!r}")
        return wanted
    numeric = [key for key in results.keys if all(_is_number(row[key]) for row in results.rows)]
    return next((key for key in numeric if len({row[key] for row in results.rows}) > 1), "snr_db")


def _choose_panels(results: Results, wanted: Sequence[str] | None) -> list[str]:
    def measured(names: Sequence[str]) -> list[str]:
        return [name for name in names if any(row[name] is not None for row in results.rows)]

    check_panels(wanted or ())
    has_hops = any(job.settings["system.known_rows"] for job in results.jobs)
    channel = measured(["nmse_hb_db", "nmse_hr_db"] if has_hops else ["nmse_cascade_db"]) or measured(["nmse_eff_db"])
    return (
        measured(wanted or ())
        or (measured(["ber"]) or measured(["nmse_x_db"])) + channel + measured(["rate", "rate_net"])
        or ["nmse_x_db"]
    )


def _legend_entry(name: Sequence[tuple[str, str]]) -> str:
    parts = []
    for key, value in name:
        if key == "algorithm":
            parts.append((_RECEIVERS | _REFERENCES).get(value, value))
        else:
            parts.append(value if key == "label" else f"{_SYMBOLS.get(key, key)} = {value}")
    return ", ".join(parts)


def _draw_curve(axes: Axes, rows: Sequence[Row], x: str, y: str, style: dict[str, Any]) -> None:
    rows = [row for row in rows if row[y] is not None]
    numeric = all(_is_number(row[x]) for row in rows)
    rows = sorted(rows, key=lambda row: row[x]) if numeric else rows
    places = [row[x] if numeric else text(row[x]) for row in rows]
    is_limit = [y in _COUNTED and row[y] == 0 for row in rows]
    # With no error seen, the point stands at one error, with an arrow down.
    values = [1 / row[_COUNTED[y]] if limit else row[y] for row, limit in zip(rows, is_limit, strict=True)]
    if any(is_limit):
        # A solid line through such points would look like an error floor.
        dotted: dict[str, Any] = style | {"linestyle": ":", "linewidth": 0.8}
        axes.plot(places, values, **dotted)
    axes.plot(places, [math.nan if limit else value for value, limit in zip(values, is_limit, strict=True)], **style)
    for place, value, row, limit in zip(places, values, rows, is_limit, strict=True):
        if limit:
            axes.errorbar(
                [place], [value], [0.6 * value], uplims=True, color=style["color"], elinewidth=0.9, capsize=2.5
            )
        elif row.get(f"{y}_low") is not None:
            axes.vlines(
                place,
                row[f"{y}_low"],
                row[f"{y}_high"],
                color=style["color"],
                linewidth=0.8,
                linestyle=":" if row.get(f"{y}_doubtful") else "-",
            )
        if not row["complete"]:
            axes.plot([place], [value], "x", color="red", markersize=10)


def _figure(results: Results, x: str, panels: Sequence[str], title: str | None) -> Figure:
    curves, columns = results.series(x), len(panels) if len(panels) <= 3 else math.ceil(len(panels) / 2)
    lines = math.ceil(len(panels) / columns)
    width, entry_width = max(3.2 * columns, 4.5), 0.7 + 0.065 * max(len(_legend_entry(name)) for name in curves)
    width = max(width, min(entry_width, 20))
    entries = len(curves) + len(_RATE_LIMITS) * ("rate" in panels)
    legend_columns = min(entries, max(int(width / entry_width), 1), 3 if "rate" in panels else entries)
    height = 2.9 * lines + 0.2 * math.ceil(entries / legend_columns) + 0.3
    figure = _ShownFigure((width, height), layout="constrained")
    all_axes = [figure.add_subplot(lines, columns, index + 1) for index in range(len(panels))]
    colours, markers, dashes = cycle(_COLOURS), cycle("os^DvP<>"), cycle(["--", ":", "-."])
    handles, labels = [], []
    for name, rows in curves.items():
        style: dict[str, Any] = {"linewidth": 1.2, "markersize": 4.5, "markerfacecolor": "none"}
        if dict(name).get("algorithm") in _REFERENCES:
            style |= {"color": "black", "linestyle": next(dashes), "marker": "_" if len(rows) == 1 else ""}
        else:
            style |= {"color": next(colours), "marker": next(markers)}
        for axes, y in zip(all_axes, panels, strict=True):
            _draw_curve(axes, rows, x, y, style)
        handles.append(Line2D([], [], **style))
        labels.append(_legend_entry(name))
    if "rate" in panels:
        for y, (label, dash) in _RATE_LIMITS.items():
            style = {"color": "0.4", "linestyle": dash, "linewidth": 1.0}
            # All receivers see the same channels, so curves that differ in nothing else have the same limits.
            others = {
                tuple(each for each in name if not each[0].startswith("algorithm")): rows
                for name, rows in curves.items()
            }
            for rows in others.values():
                _draw_curve(all_axes[panels.index("rate")], rows, x, y, style)
            handles.append(Line2D([], [], **style))
            labels.append(label)
    for axes, y in zip(all_axes, panels, strict=True):
        axes.set(xlabel=_AXES.get(x, x), ylabel=_AXES.get(y, y), yscale="log" if y in _COUNTED else "linear")
        if not all(_is_number(row[x]) for row in results.rows):
            for tick in axes.get_xticklabels():
                tick.set_parse_math(False)
    if not all(row["complete"] for row in results.rows):
        handles.append(Line2D([], [], marker="x", color="red", linestyle=""))
        labels.append("incomplete")
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=legend_columns, frameon=False)
    # Users' labels are text: a dollar sign in one must not start a formula.
    for entry in legend.get_texts():
        entry.set_parse_math(False)
    if title:
        figure.suptitle(title, parse_math=False, fontsize=10)
    return figure


def make_figure(
    results: Results, x: str | None = None, y: Sequence[str] | None = None, title: str | None = None
) -> Figure:
    """Return one panel for each of ``y`` against ``x``, with 95% intervals. What is None is as the sweep set it."""
    stored = results.jobs[0].config.get("plot", {})
    x, y = _choose_x(results, x or stored.get("x")), _choose_panels(results, y or stored.get("y"))
    with matplotlib.rc_context(_STYLE):
        return _figure(results, x, y, title or stored.get("title"))


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem`` as PNG and PDF."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for kind in ("png", "pdf"):
            with atomic_write(stem.with_suffix(f".{kind}")) as file:
                figure.savefig(file, format=kind, dpi=160)
            # The first format has placed everything. With no layout engine, the second is drawn once and not twice.
            figure.set_layout_engine(None)
