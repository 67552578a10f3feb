"""Print the table of features in docs/configuration.md: ``python scripts/features_table.py``."""

from rismp_torch.receivers.features import FEATURES, support
from rismp_torch.receivers.registry import RECEIVERS, make_receiver


def table() -> str:
    """Return a row for each group of receivers that take the features alike."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in RECEIVERS:
        row = support(make_receiver(name, {}))
        kinds = ("approximates", "ignores", "refuses")
        cells = tuple("; ".join(FEATURES[each] for each in row if row[each] == kind) for kind in kinds)
        groups.setdefault(cells, []).append(f"`{name}`")
    rows = (f"| {', '.join(names)} | {' | '.join(cells)} |" for cells, names in groups.items())
    return "\n".join(["| Receiver | Approximates | Ignores | Refuses |", "|---|---|---|---|", *rows])


if __name__ == "__main__":
    print(table())
