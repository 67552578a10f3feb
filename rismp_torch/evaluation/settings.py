"""The settings of one Monte Carlo point. docs/configuration.md explains each key."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from rismp_torch.scenario.system import System
from rismp_torch.scenario.validation import Count, Decibels, Group, Number, Whole

RUN_KEYS = ("trials", "batch_size", "device", "threads", "stop", "log", "plot")
"""The settings that do not change what a trial gives, and so may differ when a run is resumed."""


class Signal(Group):
    """The symbols."""

    name: str = "gaussian"


class Rows(Group):
    """Where the known rows come from: the truth, or a training phase."""

    source: Literal["exact", "parafac", "bigamp"] = "exact"
    settings: Count = Field(default=16, ge=2)
    slots: Count = 100


class Stop(Group):
    """Targets that end a point before ``trials``, once all that are set have been met."""

    interval_db: Number | None = Field(default=None, gt=0)
    bit_errors: Count | None = None
    min_trials: Count = Field(default=10, ge=2)


class Log(Group):
    """What is shown while a point runs."""

    curve_trials: Whole = 4
    progress: bool = True


class Plot(Group):
    """The figure of a sweep."""

    x: str | None = None
    y: Annotated[list[str] | None, BeforeValidator(lambda y: [y] if isinstance(y, str) else y)] = None
    title: str | None = None


class Settings(Group):
    """Everything that ``rismp`` takes."""

    snr_db: Decibels = 20
    trials: Count = 32
    seed: Whole = 0
    algorithm: dict[str, Any] = Field(default_factory=lambda: {"name": "auto"})
    channel: dict[str, Any] = Field(default_factory=lambda: {"name": "sparse"})
    signal: Signal = Signal()
    system: System = System()
    rows: Rows = Rows()
    learn: bool = False
    prior: Literal["auto", "sparse", "mixture"] = "auto"
    precision: str = "complex64"
    label: str | None = None
    batch_size: Count | None = None
    device: str = "auto"
    threads: Count | None = None
    stop: Stop = Stop()
    log: Log = Log()
    plot: Plot = Plot()
