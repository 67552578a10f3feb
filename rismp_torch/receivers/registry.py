"""Receivers by name."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.problem.lookup import find_class
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers import (
    BAMP,
    BUTAMP,
    BVAMP,
    DSOMP,
    OMP,
    BiGAMPLS,
    LeastSquares,
    ParafacLS,
    PathEM,
    Receiver,
    ScheduledEM,
)

RECEIVERS: dict[str, type[Receiver]] = {
    "bamp": BAMP,
    "butamp": BUTAMP,
    "bvamp": BVAMP,
    "scheduled_em": ScheduledEM,
    "path_em": PathEM,
    "omp": OMP,
    "ds_omp": DSOMP,
    "bigamp_ls": BiGAMPLS,
    "parafac_ls": ParafacLS,
    "ls": LeastSquares,
}


def automatic(sizes: Sizes, direct_path: bool) -> str:
    """Return the name of the receiver that ``auto`` stands for."""
    if sizes.phase_blocks > 1 and (sizes.ris_shape or (sizes.subcarriers or 1) > 1):
        return "path_em"
    return "bvamp" if sizes.phase_blocks == 1 and sizes.known_rows and not direct_path else "scheduled_em"


def default_settings(name: str) -> dict[str, Any]:
    """Return the defaults of the package's receiver ``name``, so that stating one changes nothing that is stored."""
    defaults: dict[str, Any] = {}
    for each in reversed(RECEIVERS[name].__mro__ if name in RECEIVERS else ()):
        if issubclass(each, Receiver):
            parameters = inspect.signature(each.__init__).parameters.values()
            defaults |= {item.name: item.default for item in parameters if item.kind is item.KEYWORD_ONLY}
    return defaults


def make_receiver(name: str, settings: Mapping[str, Any], other_names: Sequence[str] = ()) -> Receiver:
    """Return the receiver called ``name``. An error also lists ``other_names``, which the caller takes itself."""
    chosen = find_class("algorithm", name, RECEIVERS, Receiver, ("auto", *other_names))
    try:
        return chosen(**settings)
    except TypeError as error:
        raise InputError(f"algorithm {name} does not take these settings: {error}") from None
