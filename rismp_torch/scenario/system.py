"""The link that is simulated: its sizes, its pilots and its RIS."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from rismp_torch.errors import InputError
from rismp_torch.problem.checks import RisShape, check_ris_shape, check_shape, shape_size, surface_shapes
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.validation import Count, Decibels, Group, Number, Whole

Shape = tuple[int, ...]

_PAPER = {"antennas": 500, "elements": 200, "users": 100}
DEFAULT_TOTALS = {"slots": 200, "pilots": 100}
"""T and Tp where nothing sets them. Counts for each block take their place."""


class System(Group):
    """The ``system`` config group; docs/configuration.md explains each key."""

    antennas: Count | None = None
    slots: Count | None = None
    elements: Count | None = None
    users: Count | None = None
    pilots: Count | None = None
    known_rows: Whole | None = 150
    protocol: str = "blocks"
    pilot_kind: Literal["random", "orthogonal"] = "random"
    phase_blocks: Count = 1
    phase_bits: Annotated[Whole, Field(le=32)] | None = 2
    phase_schedule: Literal["random", "dft", "designed"] = "random"
    phases: str | None = None
    direct_path_db: Decibels | None = None
    real: bool = False
    chains: Count | None = None
    ris_shape: RisShape | None = None
    bs_shape: Shape | None = None
    block_pilots: Count | None = None
    block_slots: Count | None = None
    subcarriers: Count | None = None
    subcarrier_spacing: Annotated[Number, Field(gt=0)] = 120e3
    pilot_comb: Count = 1
    frames: Annotated[Count, Field(le=100_000)] = 1
    first_frame: Count = 4
    gap: Whole = 0

    @field_validator("ris_shape", "bs_shape", mode="before")
    @classmethod
    def _shape(cls, value: Any, field: ValidationInfo) -> RisShape | None:
        check = check_ris_shape if field.field_name == "ris_shape" else check_shape
        return check(f"system.{field.field_name}", value)

    def _total(self, name: str, per_block: int | None, otherwise: int) -> int:
        """Return the frame's ``slots`` or ``pilots``: as set, from their count ``per_block``, or else ``otherwise``."""
        given = getattr(self, name)
        if given is None:
            return otherwise if per_block is None else per_block * self.phase_blocks
        if per_block is not None and given != per_block * self.phase_blocks:
            raise InputError(f"system.{name}={given} contradicts system.block_{name}={per_block}; set one of them")
        return given

    @property
    def frame_pilots(self) -> int:
        """Tp."""
        usual = DEFAULT_TOTALS["pilots"]
        slots = self.slots or (self.block_slots or 0) * self.phase_blocks
        usual = -(-slots // 2) if 0 < slots < usual else usual
        return self._total("pilots", self.block_pilots, usual)

    @property
    def frame_slots(self) -> int:
        """T. With pilots given per block and no slots given, there are pilots alone."""
        usual = DEFAULT_TOTALS["slots"] if (self.pilots or 0) <= DEFAULT_TOTALS["slots"] else self.frame_pilots
        usual = -(-usual // self.phase_blocks) * self.phase_blocks
        return self._total("slots", self.block_slots, self.frame_pilots if self.block_pilots else usual)

    def counts(self, largest: dict[str, int]) -> dict[str, int]:
        """Return the ``antennas``, ``elements`` and ``users``, for a channel that has at most ``largest``."""
        shapes = {"elements": self.ris_shape, "antennas": self.bs_shape}
        defaults = _PAPER | largest | {name: shape_size(shape) for name, shape in shapes.items() if shape}
        return {name: getattr(self, name) or default for name, default in defaults.items()}

    def sizes(self, largest: dict[str, int]) -> Sizes:
        """Return the checked sizes, for a channel that has at most ``largest``."""
        found = self.counts(largest)
        for name, most in largest.items():
            if found[name] > most:
                raise InputError(f"system.{name}={found[name]}, but the channel has only {most} {name}; leave it unset")
        known_rows = self.known_rows
        if known_rows is None:
            known_rows = 0 if self.phase_blocks > 1 else 3 * found["antennas"] // 4
        sizes = Sizes(
            found["antennas"],
            self.frame_slots,
            found["elements"],
            found["users"],
            self.frame_pilots,
            known_rows,
            self.phase_blocks,
            self.ris_shape,
            self.bs_shape,
            self.subcarriers,
            self.chains,
        )
        sizes.check("system.")
        if self.frame_slots % self.phase_blocks:
            raise InputError(
                f"system.phase_blocks={self.phase_blocks} does not divide system.slots={self.frame_slots}; make the "
                f"slots a multiple of it, or give system.block_slots in their place"
            )
        if self.pilot_comb > (self.subcarriers or 1):
            raise InputError(f"system.pilot_comb={self.pilot_comb} needs at least as many system.subcarriers")
        if self.real and (self.ris_shape or self.subcarriers):
            raise InputError("waves are complex, so a ris_shape or subcarriers cannot be used with system.real=true")
        if self.real and (self.phase_schedule != "random" or self.chains):
            key = "chains" if self.chains else f"phase_schedule={self.phase_schedule}"
            raise InputError(f"system.{key} is complex, so it cannot be used with system.real=true")
        return sizes


def default_totals(system: Mapping[str, Any]) -> list[str]:
    """Return the totals in a config's ``system`` that stand at their default, while counts for each block are set."""
    per_block = system.get("block_pilots") is not None or system.get("block_slots") is not None
    return [name for name, default in DEFAULT_TOTALS.items() if per_block and system.get(name) == default]


BLOCK_KEYS = ("pilot_kind", "phase_blocks", "phase_schedule", "phases", "block_pilots", "block_slots")
"""The ``system`` keys that only the protocol ``blocks`` reads."""


def yielding_defaults(system: Mapping[str, Any]) -> list[str]:
    """Return the sizes in a config's ``system`` that stand at their default and contradict its other keys."""
    defaults = DEFAULT_TOTALS | {
        "known_rows": 150,
        "antennas": system.get("antennas"),
        "elements": system.get("elements"),
    }
    at_default = [name for name, size in defaults.items() if system.get(name) == size]
    try:
        given = System.checked(system)
    except InputError:
        return []
    antennas = math.prod(given.bs_shape or [given.antennas or _PAPER["antennas"]])
    has_protocol = given.protocol != "blocks"
    is_ruled_out = {
        "antennas": given.bs_shape,
        "elements": given.ris_shape,
        "known_rows": has_protocol or given.phase_blocks > 1 or antennas < (given.known_rows or 0),
        "pilots": has_protocol or (given.pilots or 0) > (given.slots or math.inf),
        "slots": has_protocol
        or (given.pilots or 0) > (given.slots or math.inf)
        or (given.slots or 0) % given.phase_blocks,
    }
    return default_totals(system) + [name for name in at_default if is_ruled_out.get(name)]


class SurfaceKind(Group):
    """The ``surface`` section; docs/surfaces.md explains each key."""

    groups: Count = 1
    coupling: Annotated[Number, Field(ge=0, le=0.5)] = 0
    behind: Whole = 0
    gain_db: Annotated[Number, Field(ge=0, le=60)] = 0
    noise_db: Decibels | None = None

    @property
    def is_plain(self) -> bool:
        """Whether its response is one diagonal."""
        return self.groups == 1 and not self.coupling and not self.behind

    def check(self, sizes: Sizes) -> None:
        """Raise `InputError` if it does not suit these ``sizes``."""
        if (self.groups > 1) + bool(self.coupling) + bool(self.behind) > 1:
            raise InputError("surface.groups, surface.coupling and surface.behind are three kinds; set one of them")
        if self.gain_db and not self.is_plain:
            raise InputError("surface.gain_db is for a diagonal surface")
        if self.noise_db is not None and sizes.subcarriers:
            raise InputError("surface.noise_db is for one carrier, without system.subcarriers")
        if sizes.elements % self.groups:
            raise InputError(f"surface.groups={self.groups} does not divide system.elements={sizes.elements}")
        if self.coupling and len(surface_shapes(sizes.ris_shape)) > 1:
            raise InputError("surface.coupling is for one surface, but system.ris_shape lists several")
        if self.behind > sizes.users:
            raise InputError(f"surface.behind={self.behind} is more than system.users={sizes.users}")


class Rows(Group):
    """Where the known rows come from: the truth, or a training phase."""

    source: Literal["exact", "parafac", "bigamp"] = "exact"
    settings: Count = Field(default=16, ge=2)
    slots: Count = 100


class Code(Group):
    """The users' LDPC code. Without a ``rate``, the link is uncoded."""

    rate: Annotated[Number, Field(ge=0.2, le=0.948)] | None = None
    interleave: bool = True
    iterations: Count = 20
    feedback: Whole = 0


Size = Annotated[Number, Field(ge=0, le=1000)]


class Radio(Group):
    """The size of each impairment that is simulated, and the converters' bits. docs/captures.md explains each key."""

    phase_noise_deg: Size | None = None
    gain_db: Annotated[Number, Field(ge=0, le=20)] | None = None
    timing: Size | None = None
    carrier_offset: Size | None = None
    interference_db: Decibels | None = None
    dc_offset_db: Decibels | None = None
    bursts: Annotated[Number, Field(ge=0, le=1)] | None = None
    chains_deg: Size | None = None
    states: list[tuple[Number, Number]] | None = None
    adc_bits: Annotated[Count, Field(le=12)] | None = None
