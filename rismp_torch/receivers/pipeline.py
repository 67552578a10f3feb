"""The one way from an `Observation` to an `Estimate`, whether `estimate` or a sweep brings it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from rismp_torch.diagnosis.suspicions import after_receiving
from rismp_torch.errors import InputError
from rismp_torch.impairments.noticing import unasked, unresolved
from rismp_torch.impairments.registry import make_impairments
from rismp_torch.numerics.guard import guarded
from rismp_torch.problem import Estimate
from rismp_torch.problem.observation import Observation
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers.base import Callback, Receiver
from rismp_torch.receivers.wrappers.band import EachSubcarrier
from rismp_torch.receivers.wrappers.decoded import Decoder, with_decoder
from rismp_torch.receivers.wrappers.impaired import Impaired
from rismp_torch.receivers.wrappers.realigned import realign


def admit(receiver: Receiver, sizes: Sizes, direct_path: bool, comb: bool, statistics: bool = False) -> Sizes:
    """Return the ``sizes`` that ``receiver`` works with, or raise `InputError` if it cannot take such frames."""
    if comb and not receiver.shares_band:
        raise InputError(
            f"{type(receiver).__name__} runs on each subcarrier alone, so it needs pilots on all of them; a comb needs "
            f"algorithm=path_em and a schedule of phases"
        )
    if statistics and not receiver.uses_statistics:
        raise InputError(f"{type(receiver).__name__} takes no statistics; use algorithm=auto or scheduled_em")
    receiver.check(sizes.phase_blocks, sizes.known_rows, direct_path)
    seen = sizes if receiver.shares_band else replace(sizes, subcarriers=None)
    receiver.check_sizes(seen)
    return seen if receiver.uses_shape else seen.without_shapes()


@dataclass(frozen=True)
class Extras:
    """What a receiver is run with: a ``decoder`` in the loop, and ``impairments`` as `estimate` takes them."""

    decoder: Decoder | None = None
    impairments: Any = None


def _run(
    receiver: Receiver, extras: Extras, notes: list[str], seen: Observation, callback: Callback | None = None
) -> Estimate:
    band, impairments = seen.frames.band, make_impairments(extras.impairments)
    whole = band is None or receiver.shares_band
    if impairments and not whole:
        raise InputError(
            f"{type(receiver).__name__} runs on each subcarrier alone, so it fits no impairments; use path_em"
        )
    problem = seen.problem
    if impairments or problem.valid is not None or problem.data_mask is not None:
        receiver = Impaired(receiver, problem, impairments, automatic=extras.impairments in ("auto", ["auto"]))
        notes += receiver.limits
    return (receiver if whole else EachSubcarrier(receiver))(problem, callback)


def receive(
    receiver: Receiver, seen: Observation, callback: Callback | None = None, extras: Extras | None = None
) -> tuple[Estimate, list[str]]:
    """Return the estimate, folded over any band, and what is to be warned of in it.

    ``callback`` follows the first pass, and is not called for single subcarriers.
    """
    frames, extras, notes = seen.frames, extras or Extras(), list[str]()
    is_plain = not extras.impairments and frames.valid is None and frames.data_mask is None
    run = partial(_run, receiver, extras, notes)

    def aligned(seen: Observation, callback: Callback | None = None) -> Estimate:
        found = run(seen, callback)
        # The data's scale is read off y's power, which means nothing in any other frame.
        found, said = realign(run, seen, found) if is_plain else (found, [])
        notes.extend(said)
        return found

    with receiver.graph_mode(), guarded(frames.y.device, frames.sizes.factored, seen.dtype):
        found = aligned(seen, callback)
        if extras.decoder is not None:
            found = with_decoder(aligned, extras.decoder, seen, found)
    with torch.no_grad():
        notes += unasked(seen.problem, found) if is_plain else unresolved(found)
        return found, list(dict.fromkeys(notes + after_receiving(frames, found, seen.direct_path)))
