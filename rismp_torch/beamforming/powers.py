"""The downlink's precoder, by uplink-downlink duality.

Under a total power limit, both links reach the same SINRs with the same beams. So a precoder follows from the powers
of the M users in the dual uplink, which add up to 1.
"""

import torch
from torch import Tensor

from rismp_torch.beamforming.link import lmmse_errors, uplink_rates
from rismp_torch.numerics.devices import on_host
from rismp_torch.numerics.linalg import add_diagonal, diagonal
from rismp_torch.numerics.tensors import abs2, positive

_LEFT_OUT = 0.01  # The relative power of a user whom a starting point leaves out. At 0, it could never come back.
_LEAST_POWER = 1e-12
_STEPS = 60


def with_powers(gram: Tensor, powers: Tensor) -> Tensor:
    """Return GᴴG (..., M, M) for users who send with ``powers`` (..., M)."""
    root = powers.sqrt()
    return gram * (root[..., None] * root[..., None, :])


@on_host()
def starting_powers(count: int, weights: Tensor) -> Tensor:
    """Return ``count`` starting points (B, 1, count, M) for the powers, given ``weights`` (B, 1, M).

    The first serves all users, and the others serve subsets. Local steps do not revise that discrete choice.
    """
    users = weights.shape[-1]
    if 2**users <= count + 1:
        served = (2**users - 1 - torch.arange(count) % (2**users - 1))[:, None] >> torch.arange(users) & 1
    else:
        sizes = torch.linspace(users, 1, count).round()[:, None]
        served = torch.rand(count, users, generator=torch.Generator().manual_seed(0)).argsort(-1) < sizes
    powers = (served.to(weights.device, weights.dtype, non_blocking=True) + _LEFT_OUT) * (weights[:, :, None] > 0)
    return powers / powers.sum(-1, keepdim=True)


def improve_powers(powers: Tensor, errors: Tensor, weights: Tensor) -> Tensor:
    """Take one fixed-point step: scale each power by its marginal rate, over its cost in interference and budget."""
    own = positive(diagonal(errors))
    gain = weights * (1 - own).clamp_min(0)
    harm = ((weights / own)[..., None] * abs2(errors)).sum(-2) - weights * own
    price = (gain - harm).sum(-1, keepdim=True).clamp_min(0)
    powers = (powers * gain / positive(harm.clamp_min(0) + price * powers)).clamp_min(_LEAST_POWER)
    return powers / powers.sum(-1, keepdim=True)


def best_powers(gram: Tensor, weights: Tensor, starts: Tensor) -> Tensor:
    """Return the best powers (B, F, M) for ``gram`` (B, F, M, M), from ``starts`` (B, F or 1, starts, M)."""
    gram = gram[:, :, None]
    weights = weights[:, :, None]
    powers = starts
    for _ in range(_STEPS):
        powers = improve_powers(powers, lmmse_errors(with_powers(gram, powers)), weights)
    best = (uplink_rates(lmmse_errors(with_powers(gram, powers))) * weights).sum(-1).argmax(-1)
    return torch.take_along_dim(powers, best[..., None, None], 2)[:, :, 0]


def precoder_for(channel: Tensor, powers: Tensor) -> Tensor:
    """Return the precoder (..., K, M) of total power 1 that gives the SINRs of the uplink with ``powers`` (..., M)."""
    sent = channel * powers.sqrt()[..., None, :]
    beams = (sent @ lmmse_errors(sent.mH @ sent)).conj()
    size = abs2(beams).sum(-2, keepdim=True)
    beams = torch.where(size > 0, beams * positive(size).rsqrt(), channel.shape[-2] ** -0.5)
    coupling = abs2(channel.mT @ beams)
    leaks = coupling * (1 - torch.eye(powers.shape[-1], dtype=powers.dtype, device=powers.device))
    # Downlink powers p give each user the SINR of uplink powers q:
    # p_m / (1 + Σ_j leaks_mj p_j) = q_m / (1 + Σ_j leaks_jm q_j).
    ratio = powers / (1 + (leaks * powers[..., None]).sum(-2))
    shares = torch.linalg.solve_ex(add_diagonal(-leaks * ratio[..., None], 1.0), ratio[..., None])[0].clamp_min(0)
    return beams * (shares / shares.sum(-2, keepdim=True)).sqrt().mT
