"""What all kinds of figure share: the page, the curves' styles, the legend, and the table of what is drawn."""

import io
import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, zip_longest
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rismp_torch.atomic import atomic_write
from rismp_torch.results.labels import REFERENCES, check_formulas, legend_entry
from rismp_torch.results.table import Results, Row, text

Name = tuple[tuple[str, str], ...]
"""The keys and values that set a curve apart."""
Entry = tuple[dict[str, Any], str, bool]
"""Of the legend: a line's style, its text, and whether that holds formulas."""

_COLUMN_WIDTHS = {1: 3.5, 2: 7.16}  # Inches, as in IEEE's journals.
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
STYLE: Any = {"font.size": 9, "pdf.fonttype": 42, "axes.grid": True, "grid.alpha": 0.3, "text.usetex": False}


class SweepFigure(Figure):
    """A figure that a notebook shows without pyplot. ``table`` holds the numbers that it draws, by column."""

    def __init__(self, size: tuple[float, float]) -> None:
        super().__init__(size, layout="constrained")
        self.table: dict[str, list[Any]] = {}

    def add_column(self, name: Name, figure: str, values: Sequence[Any]) -> None:
        """Note the ``values`` of a ``figure`` on the curve with this ``name``, under a title that is safe in TeX."""
        words = [value if key == "algorithm" else f"{key.rpartition('.')[2]}={value}" for key, value in name]
        title = re.sub(r"[^A-Za-z0-9.=+-]+", "-", "-".join([*words, figure]))
        self.table[f"{title}-{len(self.table)}" if title in self.table else title] = list(values)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _display_names(results: Results) -> dict[str, str]:
    names = {job.settings["algorithm"]: job.display_name for job in results.jobs if job.display_name}
    detectors = {row.get("algorithm.detector") for row in results.rows if row["algorithm"] == "true_channel"}
    return names | ({"true_channel": REFERENCES["true_channel_lmmse"]} if detectors == {"lmmse"} else {})


@dataclass(frozen=True)
class Page:
    """A figure's ``title``, its width in a journal's ``columns``, and whether a user's texts hold ``formulas``."""

    title: str | None
    columns: int | None
    formulas: bool

    def entries(self, results: Results, names: Iterable[Name], styles: Iterable[dict[str, Any]]) -> list[Entry]:
        """Return the legend's entry for each curve."""
        shown = _display_names(results)
        entries = [
            (style, *legend_entry(name, shown, self.formulas)) for name, style in zip(names, styles, strict=True)
        ]
        if self.formulas:
            check_formulas(self.title, *(label for _, label, _ in entries))
        return entries

    def figure(self, panels: int, entries: Sequence[Entry]) -> tuple[SweepFigure, list[Axes]]:
        """Return a figure with its title and its legend, and its empty ``panels``."""
        across = 1 if self.columns == 1 else panels if panels <= 3 else math.ceil(panels / 2)
        lines = math.ceil(panels / across)
        letters = max((len(re.sub(r"\\\w+|[${}]", "", label)) for _, label, _ in entries), default=0)
        entry_width = 0.7 + 0.065 * letters
        width = _COLUMN_WIDTHS[self.columns] if self.columns else max(3.2 * across, 4.5, min(entry_width, 20))
        legend_columns = max(min(len(entries), int(width / entry_width)), 1)
        height = (2.2 if self.columns else 2.9) * lines + 0.2 * math.ceil(len(entries) / legend_columns) + 0.3
        figure = SweepFigure((width, height))
        all_axes = [figure.add_subplot(lines, across, index + 1) for index in range(panels)]
        if entries:
            handles = [Line2D([], [], **style) for style, _, _ in entries]
            # matplotlib leaves out an entry that begins with an underscore, so the texts are set afterwards.
            blank = [""] * len(handles)
            legend = figure.legend(handles, blank, loc="outside lower center", ncols=legend_columns, frameon=False)
            for shown, (_, label, has_formulas) in zip(legend.get_texts(), entries, strict=True):
                shown.set(text=label, parse_math=has_formulas)
        if self.title:
            wrap = bool(self.columns) and not self.formulas and "$" not in self.title
            figure.suptitle(self.title, parse_math=self.formulas, fontsize="large", wrap=wrap)
        return figure, all_axes


def styles_of(curves: Mapping[Name, Sequence[Row]], x: str) -> list[dict[str, Any]]:
    """Return each curve's style. Where algorithms and another key are crossed, that key has the colour."""
    algorithms = [dict(name).get("algorithm", "") for name in curves]
    others = [tuple(part for part in name if part[0] != "algorithm") for name in curves]
    shared_values = sum(count > 1 for count in Counter(others).values())
    is_crossed = len(curves) > 5 and shared_values > 1
    colours, markers, dashes = (
        defaultdict[Any, str](cycle(choices).__next__) for choices in (_COLOURS, "os^DvP<>", ["--", ":", "-."])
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


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem`` as PNG and PDF."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for kind in ("png", "pdf"):
            with atomic_write(stem.with_suffix(f".{kind}")) as file:
                figure.savefig(file, format=kind, dpi=160)
            # The first format has placed everything. With no layout engine, the second is drawn once and not twice.
            figure.set_layout_engine(None)


def _cell(value: Any) -> str:
    if is_number(value):
        return f"{value:.6g}"
    return "nan" if value is None else re.sub(r"[^A-Za-z0-9.,=+-]+", "-", text(value))


def save_table(figure: SweepFigure, stem: Path) -> None:
    """Write the figure's numbers as ``stem``.dat, in columns that pgfplots reads."""
    lines = [list(figure.table), *(map(_cell, row) for row in zip_longest(*figure.table.values()))]
    with atomic_write(stem.with_suffix(".dat")) as file:
        file.write("".join(" ".join(line) + "\n" for line in lines).encode())
