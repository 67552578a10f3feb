"""Impairments by name."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch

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
from rismp_torch.impairments.base import Air, Effect, Leftover
from rismp_torch.numerics.batches import where_frames
from rismp_torch.plugins.lookup import find_class
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Faults, Problem

IMPAIRMENTS: dict[str, type[Impairment]] = {
    kind.name: kind
    for kind in (Bursts, DCOffset, CarrierOffset, Interference, Chains, PhaseNoise, Gain, Timing, States)
}
"""The simulator seeds each one by its place here, so a new one goes last."""

# The order in which first values are found. Each impairment, if not yet removed, would bias those after it.
_START_ORDER = [Bursts.name, DCOffset.name, Timing.name, *IMPAIRMENTS]


SURFACE_NOISE = "surface_noise"
"""This noise is correlated across the antennas, so its own wrapper fits it. It cannot be listed with other names."""


DIRECT_PATH = "direct_path"
MOTION = "motion"
OF_THE_CAPTURE = "lost_samples", "clipping", "capture_lag", "surface_lag", "swapped_iq"
LOST_SAMPLES, CLIPPING, SHIFT, LAG, SWAPPED = OF_THE_CAPTURE
"""With the `IMPAIRMENTS`, these are the keys of `Estimate.fitted`."""


def _impairment(given: Any) -> Impairment:
    if isinstance(given, str):
        others = [f"{name} (alone)" for name in ("auto", "none", SURFACE_NOISE)]
        given = find_class("impairments", given, IMPAIRMENTS, Impairment, others)
    if isinstance(given, type) and issubclass(given, Impairment):
        return given()
    if not isinstance(given, Impairment):
        raise InputError(f"impairments must list names or instances of Impairment, not {given!r}")
    return given


def in_order(impairments: Iterable[Impairment]) -> tuple[Impairment, ...]:
    """Return each of the ``impairments`` once, in the order in which they are started."""
    by_name = {impairment.name or type(impairment).__name__: impairment for impairment in impairments}
    return tuple(by_name[name] for name in sorted(by_name, key=[*_START_ORDER, *by_name].index))


def make_faults(impairments: Any, direct_path: bool | None) -> Faults:
    """Turn these two arguments of `estimate` into the faults to fit, and those to detect automatically."""
    is_list = isinstance(impairments, Sequence) and not isinstance(impairments, str)
    names = list(impairments) if is_list else [] if impairments is None else [impairments]
    sought = frozenset([DIRECT_PATH] if direct_path is None else [])
    if names == ["none"]:
        return Faults(sought=sought)
    if names == [SURFACE_NOISE]:
        return Faults(surface_noise=True, sought=sought)
    sought |= {*IMPAIRMENTS, *OF_THE_CAPTURE, MOTION}
    if names == ["auto"]:
        return Faults(sought=sought, is_search_asked=True)
    return Faults(in_order(map(_impairment, names)), sought=sought)


def _lacks_schedule(impairment: Impairment, problem: Problem) -> bool:
    return impairment.needs_schedule and Air.of(problem).setting_count == 1


def can_fit(impairment: Impairment, problem: Problem) -> bool:
    """Tell whether these frames have all that ``impairment`` needs to be fitted."""
    passes_for_motion = impairment.needs_schedule and problem.doppler is not None
    return not (passes_for_motion or _lacks_schedule(impairment, problem)) and impairment.limit(problem) is None


def fittable(problem: Problem) -> tuple[Impairment, ...]:
    """Return those of the problem's impairments that it `can_fit`."""
    return tuple(impairment for impairment in problem.faults.impairments if can_fit(impairment, problem))


def unfitted(problem: Problem) -> list[str]:
    """Return a warning for each named impairment that will not be fitted, or refuse one that cannot apply."""
    if problem.doppler is not None and any(impairment.needs_schedule for impairment in problem.faults.impairments):
        raise InputError("with users that move, only the impairments dc_offset, bursts and interference are fitted")
    warnings = []
    for impairment in problem.faults.impairments:
        if _lacks_schedule(impairment, problem):
            raise InputError(f"the impairment {impairment.name} needs a schedule of phases, not one setting")
        if lacking := impairment.limit(problem):
            warnings.append(f"the impairment {impairment.name} was not fitted, since it needs {lacking}")
    return warnings


def with_absent_values(problem: Problem, answer: Answer) -> Answer:
    """Give each impairment the value that does nothing in the frames to which it was not fitted.

    With ``impairments="auto"``, also do so for the impairments that were detected in no frame.
    """
    values = dict(answer.impairments)
    no_frames = torch.zeros_like(answer.status, dtype=torch.bool)
    for name, kind in IMPAIRMENTS.items():
        if name in values or (problem.faults.is_search_asked and can_fit(kind(), problem)):
            absent = kind().reported(kind().absent(Leftover.of_pilots(problem, Effect())), problem)
            is_fitted = answer.fitted.get(name, no_frames)
            values[name] = where_frames(is_fitted, values.get(name, absent), absent, (None,))
    return replace(
        answer,
        impairments=values,
        fitted={name: is_fitted for name, is_fitted in answer.fitted.items() if is_fitted.any()},
    )
