"""A key that the user did not set resumes with its stored value, whatever today's default is."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from rismp_torch.results.store import Job, canonical
from rismp_torch.scenario.registry import CHANNELS
from rismp_torch.scenario.system import default_totals
from rismp_torch.sweeps.compose import Point
from rismp_torch.sweeps.settings import GROUPS, RUN_KEYS, Settings, assign, flatten


def _options(job: Job, group: str) -> dict[str, Any]:
    """Return the settings of the option that ``job`` ran with, defaults included."""
    own = {key: value for key, value in job.settings.items() if key.startswith(f"{group}.")}
    return {key: value for key, value in own.items() if not key.endswith("content")}


def _deciding(values: dict[str, Any]) -> dict[str, Any]:
    return canonical(flatten({key: value for key, value in values.items() if key not in RUN_KEYS}))


def _channel_defaults(job: Job) -> dict[str, Any]:
    """Return the code's defaults for a stored job's channel: what it did before those keys existed."""
    model = CHANNELS.get(job.settings["channel"])
    return {} if model is None else _deciding({"channel": model.defaults()})


def _unset_totals(job: Job) -> list[str]:
    """Return which of ``slots`` and ``pilots`` were unset in a job whose release stored that as their default."""
    null_is_unset = job.defaults.get("system.slots", 0) is None
    return [] if null_is_unset else default_totals(job.config.get("system", {}))


def _asked(job: Job) -> dict[str, Any]:
    """Return a stored job's settings as they were asked for: ``auto`` and null sizes are still open."""
    asked = (
        _deciding(Settings().model_dump()) | _channel_defaults(job) | _deciding(job.config) | _options(job, "channel")
    )
    asked |= {f"system.{name}": None for name in _unset_totals(job)}
    return asked if asked["algorithm"] == "auto" else asked | _options(job, "algorithm")


def stored_settings(job: Job) -> Settings:
    """Return the settings that draw and receive a stored job's trials again."""
    values: dict[str, Any] = {}
    ran = {"algorithm": job.settings["algorithm"]} | _options(job, "algorithm")
    for key, value in (_asked(job) | ran).items():
        assign(values, f"{key}.name" if key in GROUPS else key, value)
    return Settings.checked(values)


class Resumption:
    """Fits new points to the ``stored`` jobs of a folder. ``taken`` gathers the values that came from them."""

    def __init__(self, stored: Sequence[Job]) -> None:
        self.stored = [(job, _asked(job)) for job in stored]
        self.swept = {key for job in stored for key in job.swept}
        self.taken: dict[str, Any] = {}
        self._by_point = defaultdict[str, list[tuple[Job, dict[str, Any]]]](list)
        for job, asked in self.stored:
            self._by_point[self._point_name(asked)].append((job, asked))

    def _point_name(self, values: dict[str, Any]) -> str:
        return repr([values.get(key) for key in sorted(self.swept)])

    def _nearest(self, own: dict[str, Any], chosen: frozenset[str]) -> tuple[Job, dict[str, Any]]:
        def distance(pair: tuple[Job, dict[str, Any]]) -> tuple[int, int]:
            different = [key for key, value in own.items() if pair[1].get(key, value) != value]
            return len(chosen.intersection(different)), len(different)

        return min(self._by_point.get(self._point_name(own), self.stored), key=distance)

    def _is_open(self, key: str, own: dict[str, Any], point: Point) -> bool:
        """Tell whether ``key`` is only a default, which no stored job with the same option has run with."""
        group = key.rpartition(".")[0]
        peers = (asked for _, asked in self.stored if asked.get(group) == own.get(group))
        return key not in point.chosen | self.swept and not any(
            key in own and key in asked and asked[key] == own[key] for asked in peers
        )

    def values(self, point: Point) -> dict[str, Any]:
        """Return the point's values, with each open key as the most similar stored job has it."""
        values = point.asked()
        if not self.stored:
            return values
        own = _deciding(values)
        job, asked = self._nearest(own, point.chosen)
        for name in set(_unset_totals(job)) & set(default_totals(values["system"])):
            values["system"][name] = None
            self.taken[f"system.{name}"] = job.settings[f"system.{name}"]
        for group in GROUPS:
            if self._is_open(group, own, point) and not any(key.startswith(f"{group}.") for key in point.chosen):
                values[group] = {"name": asked[group]}
                self.taken[group] = asked[group]
        own = _deciding(values)
        for key, value in asked.items():
            group = key.rpartition(".")[0]
            if key not in GROUPS and asked.get(group) == own.get(group) and self._is_open(key, own, point):
                assign(values, key, value)
                if key in own and own[key] != value:
                    self.taken[key] = value
        return values
