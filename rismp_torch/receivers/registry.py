"""Receivers by name."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.receivers import BAMP, BUTAMP, BVAMP, BiGAMPLS, LeastSquares, ParafacLS, Receiver, ScheduledEM

RECEIVERS: dict[str, type[Receiver]] = {
    "bamp": BAMP,
    "butamp": BUTAMP,
    "bvamp": BVAMP,
    "scheduled_em": ScheduledEM,
    "bigamp_ls": BiGAMPLS,
    "parafac_ls": ParafacLS,
    "ls": LeastSquares,
}


def build(kind: str, name: str, known: Mapping[str, type], base: type, settings: Mapping[str, Any]) -> Any:
    """Make the ``kind`` of thing called ``name``: one of ``known``, or a user's subclass of ``base`` as ``module:Class``."""
    if ":" in name:
        try:
            chosen = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"{kind} {name!r} cannot be imported: {error}") from None
        if not (isinstance(chosen, type) and issubclass(chosen, base)):
            raise InputError(f"{kind} {name!r} is not a subclass of {base.__name__}")
    elif name in known:
        chosen = known[name]
    else:
        raise InputError(f"{kind} must be one of {', '.join(known)} or module:Class, not {name!r}")
    try:
        inspect.signature(chosen).bind(**settings)
        return chosen(**settings)
    except TypeError as error:
        raise InputError(f"{kind} {name} does not take these settings: {error}") from None


def make_receiver(
    name: str, blocks: int, known_rows: int, direct_path: bool, settings: Mapping[str, Any] | None = None
) -> Receiver:
    """Return the receiver called ``name``, checked against the kind of frame; ``auto`` picks one that suits it."""
    if name == "auto":
        name = "bvamp" if blocks == 1 and known_rows and not direct_path else "scheduled_em"
    receiver: Receiver = build("algorithm", name, RECEIVERS, Receiver, settings or {})
    receiver.check(blocks, known_rows, direct_path)
    return receiver
