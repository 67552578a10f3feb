"""`design_phases` and `sum_rate`."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rismp_torch.beamforming.link import Link, check_link, downlink_rates, lmmse_errors, uplink_rates
from rismp_torch.beamforming.powers import best_powers, precoder_for, starting_powers
from rismp_torch.beamforming.search import STARTS, Search
from rismp_torch.errors import InputError
from rismp_torch.numerics.guard import guarded
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.waves import turn
from rismp_torch.problem.checks import check_count

Array: TypeAlias = Tensor | ArrayLike
MAX_BITS = 16


@dataclass(frozen=True)
class Design:
    """A setting of the RIS. ``...`` is the batch.

    Attributes:
        phases: (..., N), of modulus 1.
        precoder: on the downlink (..., K, M), or (..., F, K, M) over a band, of total power 1; else None.
        rate: (...), the weighted sum rate on the channel that was given, in bits a slot.
        states: with ``bits``, the whole numbers (..., N) for which ``phases`` is exp(2πj ``states`` / 2**bits).
    """

    phases: Tensor
    precoder: Tensor | None
    rate: Tensor
    states: Tensor | None = None


def _best_precoder(link: Link, channel: Tensor, powers: Tensor | None = None) -> Tensor:
    """Return the precoder (B, F, K, M) for ``channel``, also trying the start ``powers`` (B, F, 1, M)."""
    starts = starting_powers(STARTS, link.weights).expand(-1, channel.shape[1], -1, -1)
    starts = starts if powers is None else torch.cat([powers, starts], 2)
    return precoder_for(channel, best_powers(channel.mH @ channel, link.weights, starts))


def _rate(link: Link, channel: Tensor, precoder: Tensor | None) -> Tensor:
    rates = uplink_rates(lmmse_errors(channel.mH @ channel)) if precoder is None else downlink_rates(channel, precoder)
    return (rates * link.weights).sum(-1).mean(1).reshape(link.batch_shape).to(link.dtype)


def sum_rate(
    h_r: Array,
    h_b: Array,
    phases: Array,
    noise_var: Array,
    h_d: Array | None = None,
    weights: Array | None = None,
    link: str = "uplink",
    precoder: Array | None = None,
    wideband: bool = False,
) -> Tensor:
    """Return Σ weight · log2(1 + SINR) (...), in bits a slot, through G = Hd + Hr Φ Hb. It is differentiable.

    Args:
        phases: the diagonal of Φ, (..., N).
        precoder: (..., K, M), used as it is; by default the best of total power 1 that is found for G.
        h_r: as for `design_phases`, as are all other arguments.
    """
    given = check_link(
        link,
        wideband,
        h_r=h_r,
        h_b=h_b,
        phases=phases,
        noise_var=noise_var,
        h_d=h_d,
        weights=weights,
        precoder=precoder,
    )
    channel, used = given.channel(given.phases), given.precoder  # type: ignore[arg-type]
    if given.downlink and used is None:
        # At the best precoder, the rate's gradient does not depend on how that precoder moves.
        with torch.no_grad():
            used = _best_precoder(given, channel)
    return _rate(given, channel, used)


@torch.no_grad()
def design_phases(
    h_r: Array,
    h_b: Array,
    noise_var: Array,
    h_d: Array | None = None,
    bits: int | None = None,
    weights: Array | None = None,
    link: str = "uplink",
    wideband: bool = False,
) -> Design:
    """Return the phases, and on the downlink the precoder, that maximise `sum_rate`.

    Arrays are NumPy or torch, at any scale. Their leading axes are the batch, and broadcast.

    Args:
        h_r: (..., K, N). The work is done on its device.
        h_b: (..., N, M).
        noise_var: E|w|² at one antenna or user, a number or (...).
        h_d: the direct path, (..., K, M).
        bits: of each element's phase; None is continuous.
        weights: of the users' rates, (..., M); 1 by default.
        link: ``uplink``, where each user has power 1 and the receiver is LMMSE; or ``downlink``, where the users
            receive Gᵀ @ precoder @ symbols and the precoder has total power 1.
        wideband: the hops' last batch axis is the subcarriers, which share one setting. The rate is their mean.

    Raises:
        InputError: for an argument that cannot be used, or a batch too large for memory.
    """
    if bits is not None and check_count("bits", bits) > MAX_BITS:
        raise InputError(f"bits must be at most {MAX_BITS}, or None for continuous phases, not {bits}")
    given = check_link(link, wideband, h_r=h_r, h_b=h_b, noise_var=noise_var, h_d=h_d, weights=weights)
    (frames, band, antennas, elements), users = given.h_r.shape, given.h_b.shape[-1]
    needed = 8 * frames * band * (4 * antennas * elements + 6 * STARTS * users * (elements + antennas + 16 * users))
    require_memory(needed, f"designing {elements} phases for a batch of {frames}", given.h_r.device)
    with guarded(given.h_r.device, (users, antennas)):
        found = Search(given).run(bits)
    angles, states = found.angles[:, :, 0].double(), None
    if bits is not None:
        states = (angles * (2**bits / math.tau)).round().long() % 2**bits
        angles, states = states.double() * (math.tau / 2**bits), states.reshape(*given.batch_shape, -1)
    channel, complex_dtype = given.channel(turn(angles)), given.dtype.to_complex()
    precoder = _best_precoder(given, channel, found.powers) if given.downlink else None
    rate = _rate(given, channel, precoder)
    if precoder is not None:
        precoder = precoder.reshape(*given.batch_shape, *precoder.shape[1 if wideband else 2 :]).to(complex_dtype)
    return Design(turn(angles).reshape(*given.batch_shape, -1).to(complex_dtype), precoder, rate, states)
