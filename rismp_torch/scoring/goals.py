"""The settings that say what phases are designed for."""

from typing import Annotated, Literal

from pydantic import Field

from rismp_torch.errors import InputError
from rismp_torch.scenario.validation import Count, Group, Number


class Goal(Group):
    """What phases are designed for, by the names of `design_phases`' arguments. Without a ``link``, none are."""

    link: Literal["uplink", "downlink"] | None = None
    bits: Annotated[Count, Field(le=16)] | None = None
    weights: list[Annotated[Number, Field(ge=0)]] | None = None

    def check(self, section: str) -> None:
        """Raise `InputError` if a key of the config's ``section`` is set that would have no effect."""
        if self.link is None and (given := self.model_dump(exclude_none=True)):
            raise InputError(f"{section}.{next(iter(given))} needs {section}.link=uplink or {section}.link=downlink")


class Rate(Goal):
    """The rate that a trial's estimate earns. The channel holds still for ``coherence`` slots."""

    coherence: Count | None = None
