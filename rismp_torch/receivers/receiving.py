"""The one way from an `Observation` to an `Estimate`, whether `estimate` or a sweep brings it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from rismp_torch.diagnosis.motion import signs_of_motion
from rismp_torch.diagnosis.suspicions import after_receiving
from rismp_torch.errors import InputError
from rismp_torch.impairments.noticing import unasked, unresolved
from rismp_torch.impairments.registry import make_impairments, names_surface_noise
from rismp_torch.numerics.guard import guarded
from rismp_torch.problem import Estimate
from rismp_torch.problem.band import Band
from rismp_torch.problem.observation import Observation
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers.base import Callback, Receiver
from rismp_torch.receivers.calibration.correlation import with_error_correlation
from rismp_torch.receivers.calibration.unobserved import with_unobserved
from rismp_torch.receivers.features import refuse
from rismp_torch.receivers.wrappers.band import EachSubcarrier
from rismp_torch.receivers.wrappers.decoded import Decoder, with_decoder
from rismp_torch.receivers.wrappers.impaired import Impaired
from rismp_torch.receivers.wrappers.realigned import realign
from rismp_torch.receivers.wrappers.surface_noise import UnderSurfaceNoise


def admit(receiver: Receiver, sizes: Sizes, asked: Collection[str]) -> Sizes:
    """Return the ``sizes`` that ``receiver`` works with, or raise `InputError` if it refuses the ``asked`` features."""
    refuse(receiver, set(asked) & {"comb", "statistics", "surface", "doppler"})
    receiver.check(sizes.phase_blocks, sizes.known_rows, "direct_path" in asked)
    refuse(receiver, asked)
    seen = sizes if receiver.shares_band else replace(sizes, subcarriers=None)
    receiver.check_sizes(seen)
    return seen if receiver.uses_shape else seen.without_shapes()


def asked_features(sizes: Sizes, band: Band | None, **others: Any) -> list[str]:
    """Return the names of the features that frames of these ``sizes`` have, and of the ``others`` that are given."""
    shapes, comb = sizes.ris_shape or sizes.bs_shape, band is not None and band.is_comb
    own = {"known_rows": sizes.known_rows, "shapes": shapes, "subcarriers": band, "comb": comb}
    return [feature for feature, given in (own | others).items() if given]


@dataclass(frozen=True)
class Extras:
    """What a receiver is run with: a ``decoder`` in the loop, and ``impairments`` as `estimate` takes them."""

    decoder: Decoder | None = None
    impairments: Any = None


def _run(
    receiver: Receiver, extras: Extras, notes: list[str], seen: Observation, callback: Callback | None = None
) -> Estimate:
    problem, impairments = seen.problem, make_impairments(extras.impairments)
    if impairments and (problem.surface is not None or problem.doppler is not None):
        raise InputError("impairments are fitted for a diagonal surface and users that hold still; masks are taken")
    is_split = problem.band is not None and not receiver.shares_band
    # An impairment is common to the band, while each subcarrier can fill in its own lost samples.
    receiver = EachSubcarrier(receiver) if is_split and impairments else receiver
    if impairments or problem.valid is not None or problem.data_mask is not None:
        receiver = Impaired(receiver, problem, impairments, automatic=extras.impairments in ("auto", ["auto"]))
        notes += receiver.limits
    receiver = EachSubcarrier(receiver) if is_split and not impairments else receiver
    receiver = UnderSurfaceNoise(receiver) if names_surface_noise(extras.impairments) else receiver
    return with_unobserved(problem, receiver(problem, callback))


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
        found = with_error_correlation(seen.problem, found)
        if frames.surface is None and seen.doppler is None:
            notes += unasked(seen.problem, found) if is_plain else unresolved(found)
        notes += signs_of_motion(seen.problem, found) if is_plain else []
        return found, list(dict.fromkeys(notes + after_receiving(frames, found, seen.direct_path)))
