"""A sweep's main figures on the terminal."""

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from rismp_torch.results.statistics import ERRORS, RATES
from rismp_torch.results.table import Results, Row, text

_WIDTH = 100
_LEFT_OUT_FIRST = (
    "s/trial",
    "iter.",
    "training slots",
    "rate random",
    "FER",
    "coded BER",
    "at cap",
    "rate true",
    "Hr dB",
    "Hb dB",
    "X dB",
)


def _shown(row: Row) -> dict[str, str]:
    cells = {
        "trials": str(row["trials"]) if row["complete"] else f"{row['trials']} of {row['planned_trials']} (incomplete)"
    }
    for name, title in {"x": "X", "hb": "Hb", "hr": "Hr", "cascade": "cascade"}.items():
        mean, high = row[f"nmse_{name}_db"], row[f"nmse_{name}_db_high"]
        width = "" if high is None or row[f"nmse_{name}_db_doubtful"] else f" ±{high - mean:.1f}"
        cells[f"{title} dB"] = "" if mean is None else f"{mean:.1f}{width}"
    if row["ber"] is None:
        cells["BER"] = cells["FER"] = ""
    else:
        cells["BER"] = f"{row['ber']:.1e}" if row["ber"] else f"<{row['ber_high']:.1e}"
        cells["FER"] = f"{row['fer']:.2g}"
    cells["Hr Phi Hb dB"] = ""
    if row["nmse_eff_db"] is not None and not any(cells[f"{title} dB"] for title in ("Hb", "Hr", "cascade")):
        cells["Hr Phi Hb dB"] = f"{row['nmse_eff_db']:.1f}"
    for name, title in (("bler", "BLER"), ("coded_ber", "coded BER")):
        cells[title] = "" if row[name] is None else f"{row[name]:.2g}"
    for name in RATES:
        cells[name.replace("_", " ")] = "" if row[name] is None else f"{row[name]:.2f}"
    cells["iter."] = "" if row["iterations"] is None else f"{row['iterations']:.1f}"
    cells["diverged"] = text(row["diverged"])
    cells["poor fit"] = text(row["poor_fit"] or None)
    cells["at cap"] = text(row["out_of_iterations"] or None)
    cells["fitted"] = text(row["fitted"])
    cells["training slots"] = text(row["training_slots"])
    cells["s/trial"] = "" if row["seconds_per_trial"] is None else f"{row['seconds_per_trial']:.3f}"
    return cells


def _explanations(results: Results, shown: str, left_out: list[str]) -> list[str]:
    """Return a line for each mark in the text that is ``shown``, and for what it lacks."""
    doubtful = [*(f"nmse_{name}_db_doubtful" for name in ERRORS[:4]), "ber_doubtful", "bler_doubtful"]
    few = sorted({row["trials"] for row in results.rows if any(row[name] for name in doubtful)})
    return [
        *["± is the wider half of a 95% interval."] * ("±" in shown),
        *["< marks a BER without any error, by its 95% upper bound."] * ("<" in shown),
        *[f"No ± is shown where {' or '.join(map(str, few[:3]))} trials are too few to trust it."] * bool(few),
        *["'at cap' counts the trials that reached max_iterations."] * ("at cap" in shown),
        *[f"results.csv has more columns, also for {', '.join(left_out)}."] * bool(left_out),
    ]


def print_table(results: Results) -> None:
    """Show as many of the main columns as fit the terminal's usual width."""
    rows = [{key: text(row[key]) for key in results.keys} | _shown(row) for row in results.rows]
    columns = [
        name for name in rows[0] if any(row[name] not in ("", "0" if name == "diverged" else "") for row in rows)
    ]
    titles = {name: name.rpartition(".")[2] if name in results.keys else name for name in columns}
    titles = {name: title if list(titles.values()).count(title) == 1 else name for name, title in titles.items()}
    widths = {name: 2 + max(len(titles[name]), *(len(row[name]) for row in rows)) for name in columns}
    left_out: list[str] = []
    for name in (name for name in _LEFT_OUT_FIRST if name in widths):
        if sum(widths.values()) - 2 > _WIDTH:
            left_out.append(name)
            del widths[name]
    table = Table(
        *(Column(Text(titles[name])) for name in widths),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
        show_edge=False,
    )
    for row in rows:
        table.add_row(*(Text(row[name]) for name in widths))
    # Only a user's own long labels can make it wider, and a figure is never cut short.
    Console(width=10_000).print(table)
    figures = "".join(row[name] for row in rows for name in widths if name not in results.keys)
    print("".join(f"{line}\n" for line in _explanations(results, figures, left_out)), end="")
