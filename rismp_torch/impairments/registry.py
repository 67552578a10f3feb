"""Impairments by name."""

from collections.abc import Sequence
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.impairments import (
    Bursts,
    CarrierOffset,
    Chains,
    DCOffset,
    Gain,
    Impairment,
    Interference,
    PhaseNoise,
    States,
    Timing,
)
from rismp_torch.plugins.lookup import find_class

IMPAIRMENTS: dict[str, type[Impairment]] = {
    each.name: each
    for each in (Bursts, DCOffset, CarrierOffset, Interference, Chains, PhaseNoise, Gain, Timing, States)
}
"""In the order in which they are started: each would mislead the later ones."""


SURFACE_NOISE = "surface_noise"
"""It mixes the antennas, so a wrapper of its own fits it, and it is named alone."""


def names_surface_noise(given: Any) -> bool:
    """Tell whether ``impairments=`` is that."""
    return (list(given) if isinstance(given, list | tuple) else [given]) == [SURFACE_NOISE]


def make_impairments(given: Any) -> tuple[Impairment, ...]:
    """Return those that ``impairments=`` names: ``auto`` is all, of which a frame keeps those that it shows."""
    if names_surface_noise(given):
        return ()
    names = given if isinstance(given, Sequence) and not isinstance(given, str) else [] if given is None else [given]
    found: dict[str, Impairment] = {}
    for each in IMPAIRMENTS if list(names) == ["auto"] else names:
        if isinstance(each, str):
            each = find_class(
                "impairments", each, IMPAIRMENTS, Impairment, ["auto (alone)", f"{SURFACE_NOISE} (alone)"]
            )
        each = each() if isinstance(each, type) and issubclass(each, Impairment) else each
        if not isinstance(each, Impairment):
            raise InputError(f"impairments must list names or instances of Impairment, not {each!r}")
        found[each.name or type(each).__name__] = each
    order = [*IMPAIRMENTS, *found]
    return tuple(found[name] for name in sorted(found, key=order.index))
