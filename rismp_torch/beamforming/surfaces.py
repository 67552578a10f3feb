"""The design of any `Surface`, by projected gradient ascent.

Kinds of surface differ only in the projection onto their feasible settings, and in their response to a setting.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.beamforming.link import Link, lmmse_errors, uplink_rates
from rismp_torch.numerics.linalg import batched_eigh
from rismp_torch.numerics.probes import probes
from rismp_torch.numerics.scattering import Scattering, coupled
from rismp_torch.numerics.tensors import abs2, positive

STARTS = 4
_STEPS = 300
_MOMENTUM = 0.9
_LONGER = 1.2  # The factor on the step size after a step that raises the rate.
_SHORTER = 0.5  # The factor after any other step.
_LONGEST = 4.0


def symmetric_unitary(blocks: Tensor) -> Tensor:
    """Return the nearest lossless and reciprocal matrices to ``blocks`` (..., G, G)."""
    # This is the polar factor of S = B + Bᵀ. CUDA batches no SVD above 32 × 32, so it comes from a real eigh: the
    # eigenvectors [x; y] of [[Re S, Im S], [Im S, −Re S]] with positive values give Takagi's S = U Σ Uᵀ, U = x + j y.
    symmetric = blocks + blocks.mT
    size = blocks.shape[-1]
    upper = torch.cat([symmetric.real, symmetric.imag], -1)
    lower = torch.cat([symmetric.imag, -symmetric.real], -1)
    vectors = batched_eigh(torch.cat([upper, lower], -2).nan_to_num())[1][..., size:]
    takagi = torch.complex(vectors[..., :size, :], vectors[..., size:, :])
    return takagi @ takagi.mT


@dataclass(frozen=True)
class Kind:
    """A surface that is connected in groups of ``group``, or has ``coupling`` (N, N), or has two ``sides``.

    An active one has ``gains`` (B, N): a setting is then in units of those, and has a mean power of at most 1.
    """

    group: int
    coupling: Tensor | None
    sides: tuple[int, ...]
    gains: Tensor | None = None

    def nearest(self, setting: Tensor) -> Tensor:
        """Return the nearest setting (B, starts, sides, A, G, G) that this surface can take."""
        if self.group > 1:
            return symmetric_unitary(setting)
        if self.gains is not None:
            return setting * abs2(setting).mean(3, keepdim=True).clamp_min(1).rsqrt()
        return setting * positive(abs2(setting).sum(2, keepdim=True)).rsqrt()

    def response(self, setting: Tensor) -> Scattering:
        """Return the scattering matrices Θ of a ``setting``, with any gains and coupling applied."""
        setting = setting if self.gains is None else setting * self.gains[:, None, None, :, None, None]
        blocks = setting if self.coupling is None else coupled(setting.flatten(3), self.coupling)[:, :, :, None]
        return Scattering(blocks, self.sides)


def channel_through(link: Link, surface: Scattering) -> Tensor:
    """Return G (B, settings, F, K, M), whitened if the surface adds noise."""
    channel = link.h_r[:, None] @ torch.stack([surface.leaving(h_b) for h_b in link.h_b.unbind(1)], 2)
    channel = channel if link.h_d is None else channel + link.h_d[:, None]
    if link.surface_noise is None:
        return channel
    routes = torch.einsum("bfkag,bsagh->bsfkah", link.h_r.unflatten(3, (-1, surface.group)), surface.blocks[:, :, 0])
    return link.whitened(channel, routes.flatten(4))


def _rate_and_slopes(link: Link, kind: Kind, *point: Tensor) -> tuple[Tensor, ...]:
    """Return the rate (B, starts) at ``point``, a setting and the users' amplitudes, and its gradients by both.

    The downlink's rates are those of the dual uplink, whose users share the power.
    """
    with torch.enable_grad():
        setting, amplitudes = (variable.detach().requires_grad_() for variable in point)
        channel = channel_through(link, kind.response(setting)) * amplitudes
        rate = (uplink_rates(lmmse_errors(channel.mH @ channel)) * link.weights[:, None]).sum(-1).mean(2)
        return rate.detach(), *torch.autograd.grad(rate.sum(), (setting, amplitudes))


def _by_start(values: Tensor, like: Tensor) -> Tensor:
    return values.view(*values.shape, *[1] * (like.ndim - 2))


def best_setting(link: Link, kind: Kind, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """Return the setting (B, 1, sides, A, G, G) and the users' powers (B, F, 1, M).

    One start is the best ``diagonal`` (B, 1, N). So a surface that can take that setting does at least as well.
    """
    plain = diagonal.unflatten(2, (-1, kind.group)).diag_embed()[:, :, None]
    plain = plain.expand(-1, -1, 1 + any(kind.sides), -1, -1, -1)
    setting = kind.nearest(torch.cat([plain, probes(plain[:, 0], STARTS - 1)], 1))
    users = link.h_b.shape[-1]
    amplitudes = link.weights.new_full(
        (len(setting), STARTS, link.h_b.shape[1], 1, users), users ** (-0.5 * link.downlink)
    )
    point = [setting, amplitudes]
    motion = [0 * setting, 0 * amplitudes]
    rate, *slopes = _rate_and_slopes(link, kind, *point)
    step = torch.full_like(rate, 0.3)
    for _ in range(_STEPS):
        # Scale each gradient to a root mean square of `step`, so that the rate's scale does not matter.
        units = [slope * _by_start(positive(abs2(slope).flatten(2).mean(2)).rsqrt() * step, slope) for slope in slopes]
        setting, amplitudes = (
            here + unit + _MOMENTUM * last for here, unit, last in zip(point, units, motion, strict=True)
        )
        amplitudes = amplitudes / amplitudes.norm(dim=-1, keepdim=True) if link.downlink else point[1]
        tried = [kind.nearest(setting), amplitudes]
        new_rate, *new_slopes = _rate_and_slopes(link, kind, *tried)
        better = new_rate > rate
        motion = [(new - old) * _by_start(better, new) for new, old in zip(tried, point, strict=True)]
        point = [new.where(_by_start(better, new), old) for new, old in zip(tried, point, strict=True)]
        slopes = [new.where(_by_start(better, new), old) for new, old in zip(new_slopes, slopes, strict=True)]
        rate = new_rate.where(better, rate)
        step = (step * torch.where(better, _LONGER, _SHORTER)).clamp(1e-6, _LONGEST)
    best = torch.arange(len(rate), device=rate.device), rate.argmax(1)
    return point[0][best][:, None], point[1][best].square()
