"""The settings of one Monte Carlo point. docs/configuration.md explains each key."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from rismp_torch.errors import InputError
from rismp_torch.priors.names import signal_name
from rismp_torch.scenario.system import Code, Radio, Rows, SurfaceKind, System
from rismp_torch.scenario.validation import Count, Decibels, Group, Number, Whole
from rismp_torch.scoring.goals import Rate

MOST_TRIALS = 10**9

GROUPS = ("algorithm", "channel", "signal")
"""The settings that name an option, which brings keys of its own."""

RUN_KEYS = ("trials", "batch_size", "device", "threads", "compile", "stop", "log", "plot")
"""The settings that do not change what a trial gives, and so may differ when a run is resumed."""


class Signal(Group):
    """The symbols."""

    name: Annotated[str, AfterValidator(signal_name)] = "gaussian"


class Stop(Group):
    """Targets that end a point before ``trials``, once all that are set have been met."""

    interval_db: Number | None = Field(default=None, gt=0)
    bit_errors: Count | None = None
    frame_errors: Count | None = None
    block_errors: Count | None = None
    min_trials: Count = Field(default=10, ge=2)


class Log(Group):
    """What is shown while a point runs."""

    curve_trials: Whole = 4
    progress: bool = True


class Marks(Group):
    """Figures from elsewhere, which are drawn as marked ``points`` (x, value) in the panel ``y``."""

    label: str
    y: str
    points: list[tuple[Number, Number]]


class Plot(Group):
    """The figure of a sweep."""

    kind: Literal["lines", "map", "cdf"] | None = None
    x: str | None = None
    y: Annotated[list[str] | None, BeforeValidator(lambda y: [y] if isinstance(y, str) else y)] = None
    title: str | None = None
    columns: Literal[1, 2] | None = None
    math: bool | None = None
    marks: list[Marks] | None = None


class Settings(Group):
    """Everything that ``rismp`` takes."""

    snr_db: Decibels | None = 20
    ebno_db: Decibels | None = None
    noise_var: Annotated[Number, Field(gt=0)] | None = None
    power_dbm: Decibels | None = None
    noise_dbm: Annotated[Number, Field(ge=-300, le=200)] | None = None
    trials: Annotated[Count, Field(le=MOST_TRIALS)] = 32
    seed: Whole = 0
    algorithm: dict[str, Any] = Field(default_factory=lambda: {"name": "auto"})
    channel: dict[str, Any] = Field(default_factory=lambda: {"name": "sparse"})
    signal: Signal = Signal()
    system: System = System()
    surface: SurfaceKind = SurfaceKind()
    rows: Rows = Rows()
    rate: Rate = Rate()
    code: Code = Code()
    radio: Radio = Radio()
    impairments: str | list[str] | None = None
    learn: bool = False
    statistics: bool = False
    components: Annotated[Count, Field(le=1024)] = 1
    prior: Literal["auto", "sparse", "mixture", "lines"] = "auto"
    precision: str = "complex64"
    label: str | None = None
    batch_size: Count | None = None
    device: str = "auto"
    threads: Count | None = None
    compile: bool | Literal["auto"] = "auto"
    stop: Stop = Stop()
    log: Log = Log()
    plot: Plot = Plot()


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings by dotted key. A group's ``name`` stands under the group's own key."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}".removesuffix(".name")] = value
    return flat


def assign(values: dict[str, Any], key: str, value: Any) -> None:
    """Set the dotted ``key`` in nested ``values``."""
    *groups, last = key.split(".")
    for group in groups:
        if not isinstance(values := values.setdefault(group, {}), dict):
            raise InputError(f"unknown key {key}")
    values[last] = value


def split_name(group: str, values: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the option that a group's ``values`` name, and the option's own settings."""
    if not isinstance(name := values.get("name"), str):
        raise InputError(f"{group}.name must be text, not {name!r}")
    return name, {key: value for key, value in values.items() if key != "name"}
