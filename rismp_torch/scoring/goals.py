"""The settings that say what phases are designed for."""

import cmath
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from rismp_torch.errors import InputError
from rismp_torch.scenario.validation import Count, Decibels, Group, Number, Whole


def from_polar(pairs: Sequence[tuple[float, float]]) -> list[complex]:
    """Return the coefficients for pairs of a modulus and degrees."""
    return [cmath.rect(modulus, math.radians(degrees)) for modulus, degrees in pairs]


class Goal(Group):
    """What phases are designed for, by the names of `design_phases`' arguments. Without a ``link``, none are."""

    link: Literal["uplink", "downlink"] | None = None
    bits: Annotated[Count, Field(le=16)] | None = None
    weights: list[Annotated[Number, Field(ge=0)]] | None = None
    coefficients: Annotated[list[tuple[Number, Number]], Field(min_length=1)] | None = None
    stuck: list[Whole] | None = None

    def surface(self, section: str, elements: int) -> dict[str, Any]:
        """Return ``bits``, ``coefficients`` and ``stuck`` as `design_phases` takes them."""
        if self.stuck and max(self.stuck) >= elements:
            raise InputError(f"{section}.stuck has element {max(self.stuck)}, but they count from 0 to {elements - 1}")
        stuck = None if self.stuck is None else [element in self.stuck for element in range(elements)]
        return {"bits": self.bits, "coefficients": self.coefficients and from_polar(self.coefficients), "stuck": stuck}

    def check(self, section: str) -> None:
        """Raise `InputError` if a key of the config's ``section`` is set that would have no effect."""
        if self.link is None and (given := self.model_dump(exclude_none=True)):
            raise InputError(f"{section}.{next(iter(given))} needs {section}.link=uplink or {section}.link=downlink")
        if self.bits is not None and self.coefficients is not None:
            raise InputError(f"{section}.bits and {section}.coefficients both give the surface's states; set one")


class Rate(Goal):
    """The rate that a trial's estimate earns. The channel holds still for ``coherence`` slots."""

    coherence: Count | None = None
    power_db: Decibels | None = None
    """The data's transmit power over the pilots', in dB."""
