"""The table of how each receiver takes each feature. `estimate`, sweeps, the manual and `check_receiver` read it."""

from collections.abc import Collection
from enum import StrEnum
from typing import Any

from rismp_torch.errors import InputError


class Support(StrEnum):
    """How a receiver takes a feature. What it ignores is warned of."""

    USES = "uses"
    APPROXIMATES = "approximates"
    IGNORES = "ignores"
    REFUSES = "refuses"


USES, APPROXIMATES, IGNORES, REFUSES = Support

FEATURES = {
    "one_setting": "one setting of phases",
    "schedule": "a schedule of phases",
    "known_rows": "known_rows",
    "direct_path": "direct_path",
    "prior": "prior or density",
    "shapes": "ris_shape or bs_shape",
    "subcarriers": "subcarriers",
    "comb": "pilot_subcarriers",
    "statistics": "statistics",
    "impairments": "impairments",
    "masks": "valid or data_mask",
    "combiners": "combiners",
    "adc": "adc",
    "decoder": "decoder",
    "surface": "Surface that is not diagonal",
    "doppler": "doppler",
}
"""Each feature, and what a caller knows it as."""


_REFUSALS = {
    "one_setting": "needs a schedule of phases, not one setting; use algorithm=auto",
    "schedule": "takes one setting of phases, not a schedule; use algorithm=auto",
    "direct_path": "takes no direct_path; use algorithm=auto with a schedule of phases",
    "comb": "runs on each subcarrier alone, so it needs pilots on all of them; a comb needs algorithm=path_em and a "
    "schedule of phases",
}


def support(receiver: Any) -> dict[str, Support]:
    """Return how a `Receiver` takes each of the `FEATURES`."""
    inner = receiver.wrapped
    row = dict.fromkeys(FEATURES, USES) | {
        "shapes": USES if receiver.uses_shape else IGNORES,
        "subcarriers": USES if receiver.shares_band else APPROXIMATES,
        "comb": USES if receiver.shares_band else REFUSES,
        "statistics": USES if receiver.uses_statistics else REFUSES,
        "impairments": USES if receiver.fits_impairments else APPROXIMATES,
        "masks": USES if receiver.fits_impairments else APPROXIMATES,
        "combiners": REFUSES,
        "adc": APPROXIMATES,
        "surface": REFUSES,
        "doppler": REFUSES,
    }
    for owner in (*reversed(type(inner).__mro__), inner, receiver):
        row |= {name: Support(how) for name, how in vars(owner).get("features", {}).items()}
    return row


def refuse(receiver: Any, asked: Collection[str]) -> None:
    """Raise `InputError` if ``receiver`` refuses any of the ``asked`` features."""
    for feature, how in support(receiver).items():
        if how is REFUSES and feature in asked:
            reason = _REFUSALS.get(feature, f"takes no {FEATURES[feature]}; use algorithm=auto")
            raise InputError(f"{type(receiver.wrapped).__name__} {reason}")


def ignored(receiver: Any, asked: Collection[str], also: Support = IGNORES) -> list[str]:
    """Return a warning for each ``asked`` feature whose support by ``receiver`` is `IGNORES`, or is ``also``."""
    names = [FEATURES[name] for name, how in support(receiver).items() if how in (IGNORES, also) and name in asked]
    receiver_name = type(receiver.wrapped).__name__
    return [f"{receiver_name} makes no use of {name}; leave it out, or choose another algorithm" for name in names]
