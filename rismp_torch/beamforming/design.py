"""`design_phases`, which chooses a setting of the RIS, and `sum_rate`, which evaluates one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rismp_torch.beamforming.link import Link, check_link, downlink_rates, lmmse_errors, uplink_rates
from rismp_torch.beamforming.powers import best_powers, precoder_for, starting_powers
from rismp_torch.beamforming.search import STARTS, Search
from rismp_torch.beamforming.states import EvenStates, OwnStates, StateSearch
from rismp_torch.beamforming.surfaces import Kind, best_setting, channel_through
from rismp_torch.errors import InputError
from rismp_torch.numerics.guard import guarded
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.scattering import from_blocks
from rismp_torch.numerics.tensors import abs2, widen
from rismp_torch.numerics.waves import turn
from rismp_torch.problem.checks import check_count
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.problem.surface import Surface, user_sides

Array: TypeAlias = Tensor | ArrayLike
MAX_BITS = 16


@dataclass(frozen=True)
class Design:
    """A setting of the RIS. ``...`` is the batch.

    Attributes:
        phases: (..., N), of modulus 1 unless they are the caller's ``coefficients``.
        precoder: on the downlink (..., K, M), or (..., F, K, M) over a band, of total power 1; else None.
        rate: (...), the weighted sum rate on the channel that was given, in bits a slot.
        states: with ``bits``, the whole numbers (..., N) for which ``phases`` is exp(2πj ``states`` / 2**bits).
            With ``coefficients``, the index of each element's coefficient. A stuck element has 0.
        surface: the whole setting, if the surface is connected in groups, coupled, two-sided, active or noisy.
            ``phases`` is then only its diagonal.
    """

    phases: Tensor
    precoder: Tensor | None
    rate: Tensor
    states: Tensor | None = None
    surface: Surface | None = None


def _best_precoder(link: Link, channel: Tensor, powers: Tensor | None = None) -> Tensor:
    """Return the precoder (B, F, K, M) for ``channel``. Any ``powers`` (B, F, 1, M) are one more starting point."""
    starts = starting_powers(STARTS, link.weights).expand(-1, channel.shape[1], -1, -1)
    starts = starts if powers is None else torch.cat([powers, starts], 2)
    return precoder_for(channel, best_powers(channel.mH @ channel, link.weights, starts))


def _rate(link: Link, channel: Tensor, precoder: Tensor | None) -> Tensor:
    rates = uplink_rates(lmmse_errors(channel.mH @ channel)) if precoder is None else downlink_rates(channel, precoder)
    return (rates * link.weights).sum(-1).mean(1).reshape(link.batch_shape).to(link.dtype)


def _leaving(surface: Surface, h_b: Array, wideband: bool) -> tuple[Tensor, Tensor]:
    """Return Θ Hb (..., N, M) for the caller's ``surface`` and ``h_b``, and the front side's Θ (..., N, N)."""
    hop = as_tensor("h_b", h_b, keep_graph=True)
    matrices = from_blocks(surface.blocks(hop.device)).to(hop.real.dtype.to_complex())
    try:
        by_side = (matrices.unsqueeze(-4) if wideband else matrices) @ hop.to(matrices).unsqueeze(-3)
    except (RuntimeError, IndexError):
        shapes = f"{matrices.shape[-1]} elements and a batch of {tuple(matrices.shape[:-3])}"
        raise InputError(f"the Surface has {shapes}, which do not fit h_b's shape {tuple(hop.shape)}") from None
    return by_side[..., list(surface.sides(hop.shape[-1])), :, :].diagonal(dim1=-3, dim2=-1), matrices[..., 0, :, :]


def sum_rate(
    h_r: Array,
    h_b: Array,
    phases: Array | Surface,
    noise_var: Array,
    h_d: Array | None = None,
    weights: Array | None = None,
    link: str = "uplink",
    precoder: Array | None = None,
    wideband: bool = False,
    *,
    surface_noise: Array | None = None,
) -> Tensor:
    """Return Σ weight · log2(1 + SINR) (...), in bits a slot, through G = Hd + Hr Φ Hb. It is differentiable.

    Args:
        phases: the diagonal of Φ, (..., N), or a `Surface` of one setting.
        precoder: (..., K, M), used as it is; by default the best of total power 1 that is found for G.
        h_r: as for `design_phases`, as are all other arguments.
    """
    matrix = None
    if isinstance(phases, Surface):
        h_b, matrix = _leaving(phases, h_b, wideband)
        phases = torch.ones_like(h_b.reshape(-1, *h_b.shape[-2:])[0, :, 0])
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
        matrix=None if surface_noise is None else matrix,
        surface_noise=surface_noise,
    )
    channel = given.channel(given.phases)  # type: ignore[arg-type]
    if given.surface_noise is not None and given.phases is not None:
        routes = given.h_r * given.phases[:, :, None] if given.matrix is None else given.h_r @ given.matrix
        channel = given.whitened(channel, routes)
    used_precoder = given.precoder
    if given.downlink and used_precoder is None:
        # At the best precoder, the rate's gradient does not depend on how that precoder moves.
        with torch.no_grad():
            used_precoder = _best_precoder(given, channel)
    return _rate(given, channel, used_precoder)


def _require_memory(link: Link) -> None:
    frames, band, antennas, elements = link.h_r.shape
    users = link.h_b.shape[-1]
    choices = 4 if link.coefficients is None else link.coefficients.shape[-1]
    by_element = 4 * antennas + 4 * users * (antennas if antennas <= STARTS else 2 * STARTS)
    by_subcarrier = elements * by_element + 2 * STARTS * (antennas * (24 * users + 32) + 192 * users**2)
    needed = 8 * frames * (band * by_subcarrier + 12 * STARTS * elements * choices)
    require_memory(needed, f"designing {elements} phases for a batch of {frames}", link.h_r.device)


def _best_setting(link: Link, bits: int | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """Return the coefficients (B, 1, N), their states if the surface has any, and the users' powers (B, F, 1, M)."""
    table = link.coefficients
    fixed = link.stuck_at
    if fixed is None:
        fixed = torch.ones_like(link.h_b[:, :1, :, 0]) if table is None else table[..., 0]
    search = Search(link if link.stuck is None else link.with_fixed(link.stuck, fixed))
    found, starts = search.run()
    states = None
    if table is None and bits is None:
        phases = turn(found.setting[:, :, 0].double())
    else:
        choices = EvenStates(2 ** (bits or 0)) if table is None else OwnStates(table)
        found = StateSearch(search, choices).run(found, starts)
        phases = choices.coefficients(found.setting[..., None])[:, :, 0, :, 0]
        states = found.setting[:, :, 0]
    if link.stuck is not None:
        phases = torch.where(link.stuck, fixed, phases)
        states = None if states is None else states * ~link.stuck
    return phases, states, found.powers


def _hops_of(cascade: Array, *hops: Array | None) -> tuple[Tensor, Tensor]:
    if any(hop is not None for hop in hops):
        raise InputError("cascade stands in place of h_r and h_b; give it or them")
    if (values := as_tensor("cascade", cascade)).ndim < 3 or not values.numel():
        raise InputError(f"cascade must have shape (..., K, N, M), not {tuple(values.shape)}")
    h_r, h_b = factor_cascade(widen(values).reshape(-1, *values.shape[-3:]))
    return h_r.reshape(values.shape[:-1]).to(values), h_b.reshape(*values.shape[:-3], *values.shape[-2:]).to(values)


def _kind(link: Link, groups: int, coupling: Array | None, behind: Sequence[int] | None) -> Kind | None:
    """Return the kind of surface that the arguments describe; None for a passive, noiseless, diagonal one."""
    elements, users = link.h_b.shape[-2:]
    matrix = None if coupling is None else as_tensor("coupling", coupling, link.h_b.device).to(link.h_b)
    # Each element's gain if all had an equal share of the budget.
    load = abs2(link.h_b).sum(3).mean(1) + (0 if link.surface_noise is None else link.surface_noise[:, 0, 0])
    gains = None if link.budget is None else (link.budget[:, 0, 0] / elements / load.clamp_min(1e-12)).sqrt()
    kind = Kind(check_count("groups", groups), matrix, user_sides(behind, users), gains)
    if elements % kind.group:
        raise InputError(f"groups={groups} is the size of a group, and does not divide the {elements} elements")
    if matrix is not None and matrix.shape != (elements, elements):
        raise InputError(f"coupling must have shape {elements, elements}, not {tuple(matrix.shape)}")
    if (named := (kind.group > 1) + (matrix is not None) + any(kind.sides) + (gains is not None)) > 1:
        raise InputError("groups, coupling, behind and budget are four kinds of surface; give one of them")
    return kind if named or link.surface_noise is not None else None


def _as_called(link: Link, kind: Kind, setting: Tensor) -> tuple[Tensor, Surface]:
    """Return the diagonal (..., N) of a ``setting`` (B, 1, sides, A, G, G), and the setting as a `Surface`."""
    setting = setting if kind.gains is None else kind.response(setting).blocks
    setting = setting.reshape(*link.batch_shape, *setting.shape[2:]).to(link.dtype.to_complex())
    front, *back = setting.diagonal(dim1=-2, dim2=-1).flatten(-2).unbind(-2)
    if kind.group > 1:
        return front, Surface(matrices=from_blocks(setting[..., 0, :, :, :]))
    behind = [user for user, side in enumerate(kind.sides) if side]
    return front, Surface(front, coupling=kind.coupling, transmitted=back[0] if back else None, behind=behind)


@torch.no_grad()
def design_phases(
    h_r: Array | None = None,
    h_b: Array | None = None,
    noise_var: Array | None = None,
    h_d: Array | None = None,
    bits: int | None = None,
    weights: Array | None = None,
    link: str = "uplink",
    wideband: bool = False,
    *,
    coefficients: Array | None = None,
    stuck: Array | None = None,
    stuck_at: Array | None = None,
    cascade: Array | None = None,
    groups: int = 1,
    coupling: Array | None = None,
    behind: Sequence[int] | None = None,
    surface_noise: Array | None = None,
    budget: Array | None = None,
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
        coefficients: in place of ``bits``, the surface's own C states, of any modulus and spacing: (C,) for all
            elements, or (..., 1 or N, C).
        stuck: a mask (..., N) of the elements that cannot be set.
        stuck_at: their coefficients, a number or (..., N); by default the first state, or 1.
        cascade: in place of the hops, (..., K, N, M). Each element's K × M matrix is approximated by rank one.
        groups: the group size of a beyond-diagonal RIS. A symmetric unitary matrix connects each group of neighbours.
        coupling: the elements' mutual coupling (N, N), as in `Surface`.
        behind: the users behind a STAR surface, whose elements then split their energy between its two sides.
        surface_noise: on the uplink, the variance of noise that enters at each element, a number or (...).
        budget: on the uplink, the power that an active surface may send, its own noise included. The moduli of
            ``phases`` are then its gains.

    Raises:
        InputError: for an argument that cannot be used, or a batch too large for memory.
    """
    if bits is not None and check_count("bits", bits) > MAX_BITS:
        raise InputError(f"bits must be at most {MAX_BITS}, or None for continuous phases, not {bits}")
    if bits is not None and coefficients is not None:
        raise InputError("bits and coefficients both give the surface's states; give one of them")
    if cascade is not None:
        h_r, h_b = _hops_of(cascade, h_r, h_b)
    if noise_var is None:
        raise InputError("noise_var is missing")
    surface = {"coefficients": coefficients, "stuck": stuck, "stuck_at": stuck_at}
    surface |= {"surface_noise": surface_noise, "budget": budget}
    given = check_link(link, wideband, h_r=h_r, h_b=h_b, noise_var=noise_var, h_d=h_d, weights=weights, **surface)
    _require_memory(given)
    kind = _kind(given, groups, coupling, behind)
    if kind is not None and any(argument is not None for argument in (bits, coefficients, stuck, cascade)):
        raise InputError(
            "groups, coupling, behind, surface_noise and budget take no bits, coefficients, stuck or cascade"
        )
    whole_setting = None
    with guarded(given.h_r.device, (given.h_b.shape[-1], given.h_r.shape[-2])):
        phases, states, powers = _best_setting(given, bits)
        channel = given.channel(phases)
        if kind is not None:
            setting, powers = best_setting(given, kind, phases)
            channel = channel_through(given, kind.response(setting))[:, 0]
            phases, whole_setting = _as_called(given, kind, setting)
    precoder = _best_precoder(given, channel, powers) if given.downlink else None
    rate = _rate(given, channel, precoder)
    complex_dtype = given.dtype.to_complex()
    if precoder is not None:
        precoder = precoder.reshape(*given.batch_shape, *precoder.shape[1 if wideband else 2 :]).to(complex_dtype)
    states = None if states is None else states.reshape(*given.batch_shape, -1)
    return Design(phases.reshape(*given.batch_shape, -1).to(complex_dtype), precoder, rate, states, whole_setting)
