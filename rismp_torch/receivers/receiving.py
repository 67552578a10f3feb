"""From an `Observation` to an `Estimate`. Both `estimate` and a sweep call `receive`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.impairments.registry import CLIPPING, DIRECT_PATH, LOST_SAMPLES
from rismp_torch.numerics.guard import guarded
from rismp_torch.problem.band import Band
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.losses import without_losses
from rismp_torch.problem.normalise import normalise
from rismp_torch.problem.observation import Observation
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.features import REFUSES, refuse, support
from rismp_torch.receivers.progress import Callback
from rismp_torch.receivers.rerun import apart
from rismp_torch.receivers.wrappers.decoded import Decoder, with_decoder


def admit(receiver: Receiver, sizes: Sizes, asked: Collection[str]) -> Sizes:
    """Return the ``sizes`` that ``receiver`` works with, or raise `InputError` if it refuses the ``asked`` features."""
    refuse(receiver, asked)
    seen = sizes if receiver.shares_band else replace(sizes, subcarriers=None)
    receiver.check_sizes(seen)
    return seen if receiver.uses_shape else seen.without_shapes()


def asked_features(sizes: Sizes, band: Band | None, **others: Any) -> list[str]:
    """Return the names of the features that frames of these ``sizes`` have, and of the ``others`` that are given."""
    own = {
        "one_setting": sizes.phase_blocks == 1,
        "schedule": sizes.phase_blocks > 1,
        "known_rows": sizes.known_rows,
        "shapes": sizes.ris_shape or sizes.bs_shape,
        "subcarriers": band,
        "combiners": sizes.chains,
        "comb": band is not None and band.is_comb,
    }
    return [feature for feature, is_given in (own | others).items() if is_given]


def in_blocks_for(receiver: Receiver | None, seen: Observation) -> Observation:
    """Join slots with equal phases into blocks. Merge all into one setting only if ``receiver`` needs or can use it."""
    if receiver is None or support(receiver)["schedule"] is not REFUSES:
        return seen.in_blocks(one_setting=bool(seen.frames.sizes.known_rows))
    # A receiver for one setting gives one channel, and not one for each row.
    seen = seen.in_blocks(one_setting=True)
    return replace(seen, frames=replace(seen.frames, rows_in_block=1))


def sought_by(receiver: Receiver, seen: Observation) -> Observation:
    """Return ``seen`` with the faults to look for. A baseline or an `Unrolled` receiver looks only if asked."""
    if seen.frames.combiners is not None:
        if seen.faults.impairments or seen.faults.surface_noise or seen.faults.is_search_asked:
            raise InputError("impairments are not fitted behind combiners; leave that argument out")
        seen = replace(seen, faults=replace(seen.faults, sought=seen.faults.sought & {DIRECT_PATH}))
    if (receiver.seeks_faults and not receiver.keeps_graph) or seen.faults.is_search_asked:
        return seen
    return replace(seen, faults=replace(seen.faults, sought=frozenset()))


def _numbered(callback: Callback | None, places: Tensor) -> Callback | None:
    """Return the ``callback`` for frames that stand at these ``places`` (B, 1, 1) in the caller's batch."""
    if callback is None:
        return None
    numbers = places.flatten().tolist()
    return lambda progress: callback(replace(progress, frames=[numbers[row] for row in progress.frames]))


def receive(
    receiver: Receiver, seen: Observation, callback: Callback | None = None, decoder: Decoder | None = None
) -> Estimate:
    """Normalise the frames and run ``receiver``. Return its estimate with one batch axis, folded over any band.

    ``callback`` is not called for single subcarriers, nor in the ``decoder``'s rounds.
    """

    def run(seen: Observation, callback: Callback | None = None) -> Estimate:
        def run_alike(alike: Observation, places: Tensor) -> Estimate:
            return receiver(normalise(in_blocks_for(receiver, alike)), _numbered(callback, places))

        places = torch.arange(len(seen.frames.y), device=seen.frames.y.device).view(-1, 1, 1)
        return apart(seen.frames.layouts(), run_alike, seen, places)

    losses = {}
    seen = sought_by(receiver, seen)
    with receiver.graph_mode(), guarded(seen.frames.y.device, seen.frames.sizes.factored, seen.dtype):
        if LOST_SAMPLES in seen.faults.sought:
            frames, losses[LOST_SAMPLES], losses[CLIPPING] = without_losses(seen.frames)
            seen = replace(seen, frames=frames)
        found = run(seen, callback)
        found = found if decoder is None else with_decoder(run, decoder, seen, found)
    fitted = (found.fitted or {}) | {name: frames for name, frames in losses.items() if frames.any()}
    return replace(found, fitted=fitted or None)
