"""The one way from an `Observation` to an `Estimate`, whether `estimate` or a sweep brings it."""

from dataclasses import replace
from functools import partial

import torch

from rismp_torch.errors import InputError
from rismp_torch.numerics.guard import guarded
from rismp_torch.problem import Estimate
from rismp_torch.problem.observation import Observation
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.suspicions import after_receiving
from rismp_torch.problem.wideband import over_the_band
from rismp_torch.receivers.base import Callback, Receiver
from rismp_torch.receivers.decoding import Decoder, with_decoder
from rismp_torch.receivers.realign import realign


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


def _run(receiver: Receiver, seen: Observation, callback: Callback | None = None) -> Estimate:
    if (band := seen.frames.band) is None or receiver.shares_band:
        return receiver(seen.problem, callback)
    return over_the_band(receiver(seen.each_subcarrier().problem), band)


def receive(
    receiver: Receiver, seen: Observation, callback: Callback | None = None, decoder: Decoder | None = None
) -> tuple[Estimate, list[str]]:
    """Return the estimate, folded over any band, and what is to be warned of in it.

    ``callback`` follows the first pass, and is not called for single subcarriers.
    """

    def aligned(seen: Observation, callback: Callback | None = None) -> tuple[Estimate, list[str]]:
        return realign(partial(_run, receiver), seen, _run(receiver, seen, callback))

    with receiver.graph_mode(), guarded(seen.frames.y.device, seen.frames.sizes.factored, seen.dtype):
        found, notes = aligned(seen, callback)
        if decoder is not None:
            found = with_decoder(lambda informed: aligned(informed)[0], decoder, seen, found)
    with torch.no_grad():
        return found, notes + after_receiving(seen.frames, found, seen.direct_path)
