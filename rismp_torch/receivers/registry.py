"""Receivers by name."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.plugins.lookup import find_class
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers import (
    BAMP,
    BUTAMP,
    BVAMP,
    DSOMP,
    KRF,
    OMP,
    SBL,
    BiGAMPLS,
    CascadeLMMSE,
    CascadeLS,
    LeastSquares,
    ParafacALS,
    ParafacLS,
    PathEM,
    PolarOMP,
    Receiver,
    ScheduledEM,
    ThreePhase,
    load_weights,
)
from rismp_torch.receivers.joint.path_em import follows_paths

RECEIVERS: dict[str, type[Receiver]] = {
    "bamp": BAMP,
    "butamp": BUTAMP,
    "bvamp": BVAMP,
    "scheduled_em": ScheduledEM,
    "path_em": PathEM,
    "omp": OMP,
    "ds_omp": DSOMP,
    "polar_omp": PolarOMP,
    "sbl": SBL,
    "bigamp_ls": BiGAMPLS,
    "parafac_ls": ParafacLS,
    "parafac_als": ParafacALS,
    "ls": LeastSquares,
    "cascade_ls": CascadeLS,
    "cascade_lmmse": CascadeLMMSE,
    "krf": KRF,
    "three_phase": ThreePhase,
}


def automatic(sizes: Sizes, direct_path: bool, is_diagonal: bool = True, moves: bool = False) -> str:
    """Return the name of the receiver that ``auto`` stands for."""
    if (
        not is_diagonal
        or (sizes.chains and sizes.phase_blocks == 1)
        or (moves and not (follows_paths(sizes, direct_path) and sizes.phase_blocks > 1))
    ):
        return "scheduled_em"
    if sizes.phase_blocks > 1 and (sizes.ris_shape or (sizes.subcarriers or 1) > 1):
        return "path_em"
    return "bvamp" if sizes.phase_blocks == 1 and sizes.known_rows and not direct_path else "scheduled_em"


def default_settings(name: str) -> dict[str, Any]:
    """Return the defaults of the package's receiver ``name``, so that stating one changes nothing that is stored."""
    return RECEIVERS[name].default_settings() if name in RECEIVERS else {}


def _trained(*, weights: Any = None, receiver: str | None = None) -> Receiver:
    if not isinstance(weights, str):
        raise InputError("algorithm=unrolled needs algorithm.weights, a file that rismp-train wrote")
    return load_weights(
        weights, None if receiver is None else find_class("algorithm.receiver", str(receiver), RECEIVERS, Receiver)
    )


def make_receiver(name: str, settings: Mapping[str, Any], other_names: Sequence[str] = ()) -> Receiver:
    """Return the receiver called ``name``. An error also lists ``other_names``, which the caller takes itself."""
    chosen: Callable[..., Receiver] = (
        _trained
        if name == "unrolled"
        else find_class("algorithm", name, RECEIVERS, Receiver, ("auto", "unrolled", *other_names))
    )
    return build_receiver(name, chosen, settings)


def build_receiver(name: str, chosen: Callable[..., Receiver], settings: Mapping[str, Any]) -> Receiver:
    """Return ``chosen`` with these ``settings``, or refuse them in the ``name`` of the algorithm."""
    try:
        return chosen(**settings)
    except TypeError as error:
        raise InputError(f"algorithm {name} does not take these settings: {error}") from None
