"""A Gaussian mixture as Hb's prior: the pilots weigh its components, and a receiver gets their weighted moments."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import join_frames, take_frames
from rismp_torch.numerics.linalg import add_diagonal, cholesky, diagonal, eigh, inverse, whitener
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, slot_phases, to_device
from rismp_torch.problem.inputs import Frames, as_tensor
from rismp_torch.problem.statistics import HopStatistics

_SEEN = 0.98  # Only the strongest modes of Hr's mean are used, which hold this share of its energy.
_LEVELS = 80  # Noise levels that are tried if none is given, a dB apart.


def _checked(mixture: Any, users: int, elements: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    parts = [as_tensor("statistics.h_b_mixture", part, device) for part in mixture] if type(mixture) is tuple else []
    count = parts[0].shape[-1:] if parts else ()
    shapes = [(users, *count), (*count, elements), (*count, elements, elements)]
    if [part.shape for part in parts] != shapes or parts[0].is_complex() or (parts[0] < 0).any():
        raise InputError(
            f"statistics.h_b_mixture must be a tuple of weights ({users}, C), means (C, {elements}) and covariances "
            f"(C, {elements}, {elements})"
        )
    return parts[0].double(), parts[1].to(torch.complex128), parts[2].to(torch.complex128)


def _likeliest_noise(misfit: Tensor, signal: Tensor) -> Tensor:
    """Return the white noise (1, 1) that best explains ``misfit`` (n, 1) beside the covariance ``signal``."""
    values, vectors = eigh(signal)
    energies = abs2(vectors.mH @ misfit)
    levels = positive(energies.mean()) * 10 ** (-torch.arange(_LEVELS, device=signal.device) / 10)
    spread = values.clamp_min(0)[:, None] + levels
    return levels.gather(0, (energies / spread + spread.log()).sum(0).argmin(0, keepdim=True))[None]


def _weighed(known: HopStatistics, mixture: tuple[Tensor, ...], frame: Frames, direct_path: bool) -> Tensor:
    """Return each user's posterior weights (1, M, C) in one frame, with the other users at their overall moments."""
    assert known.h_r_mean is not None
    weights, means, covariances = mixture
    slots = to_device(frame.pilot_slots, frame.y.device)
    y, phases = (array[0][:, slots].to(means) for array in (frame.y, slot_phases(frame.phases, frame.y.shape[2])))
    h_r, x = known.h_r_mean[0].to(means), frame.pilots[0].to(means)
    values, modes = eigh(h_r @ h_r.mH)
    modes = modes[:, values.cumsum(0) > (1 - _SEEN) * values.sum()]
    # How each user's column shows in those modes and the pilot slots, (M, R S, N).
    shown = ((modes.mH @ h_r)[None, :, None] * (phases.T * x[..., None])[:, None]).flatten(1, 2)
    mean, moment = _moments(weights, means, covariances)
    each_user = shown @ (moment - mean[..., None] * mean.conj()[:, None]) @ shown.mH

    # Hr's scattered part and the direct path act as noise: independent between modes, but correlated between slots.
    h_r_cov = known.element_covariance(len(phases))
    scatter = 0 if h_r_cov is None else diagonal(h_r_cov[0]) * diagonal(moment)
    by_slot = (phases.T * torch.as_tensor(scatter).to(means).expand_as(mean)[:, None]) @ phases.conj()
    if direct_path:
        loudest = abs2(y).mean() / positive(abs2(x).mean())
        by_slot = by_slot + (loudest if known.h_d_cov is None else frame_mean(known.h_d_cov[0].diagonal(0, 1, 2).real))
    by_slot = (x[..., None] * x.conj()[:, None] * by_slot).sum(0)
    total = each_user.sum(0) + torch.block_diag(*[by_slot] * modes.shape[1])
    misfit = (modes.mH @ y).reshape(-1, 1) - (shown @ mean[..., None]).sum(0)
    noise_var = _likeliest_noise(misfit, total) if frame.noise_var is None else frame.noise_var[0]
    precision = inverse(add_diagonal(total - each_user, noise_var.clamp_min(1e-10 * diagonal(total).mean())))

    # Only as many directions of a column matter as the frame measures.
    energies, directions = eigh(shown.mH @ precision @ shown)
    count = min(modes.shape[1] * frame.sizes.phase_blocks, *shown.shape[1:])
    seen = (directions * energies.clamp_min(0).sqrt()[:, None])[..., -count:].mH
    heard = whitener(energies, directions)[..., -count:].mH @ shown.mH @ precision @ (misfit + shown @ mean[..., None])
    root = cholesky(add_diagonal(torch.stack([of_user @ covariances @ of_user.mH for of_user in seen]), 1.0))
    white = torch.linalg.solve_triangular(root, (heard - seen @ means.T).mT[..., None], upper=False)
    return (weights.log() - 2 * diagonal(root).log().sum(-1) - abs2(white).sum((2, 3))).softmax(1)[None]


def _moments(weights: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean (..., N) and the second moment (..., N, N) under ``weights`` (..., C)."""
    weights = weights.to(means)
    moments = covariances + means[..., None] * means.conj()[:, None]
    return weights @ means, (weights @ moments.flatten(1)).unflatten(-1, moments.shape[1:])


def with_likely_components(
    known: HopStatistics | None, mixture: Any, frames: Frames, direct_path: bool
) -> HopStatistics | None:
    """Return ``known`` with Hb's moments under the weights that each frame's pilots give to the ``mixture``."""
    if mixture is None:
        return known
    if known is None or known.h_r_mean is None or frames.band is not None or frames.surface is not None:
        raise InputError("statistics.h_b_mixture needs h_r_mean, one carrier and a diagonal surface; or leave it out")
    parts = _checked(mixture, frames.sizes.users, frames.sizes.elements, frames.y.device)
    with torch.no_grad():
        singles = (take_frames((known, frames), [frame]) for frame in range(len(frames.y)))
        weights = join_frames([_weighed(frame_known, parts, frame, direct_path) for frame_known, frame in singles])
    mean, moment = _moments(weights, *parts[1:])
    return replace(known, h_b_mean=mean.mT, h_b_cov=moment - mean[..., None] * mean.conj()[..., None, :])
