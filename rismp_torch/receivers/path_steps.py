"""The updates of one hop, given the other and the symbols. docs/paths.md has their equations."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.layers.diffuse import excess_variance, posterior_mean, posterior_variance
from rismp_torch.layers.path_fit import PathFit, PathStep
from rismp_torch.layers.path_search import reach
from rismp_torch.layers.paths import Paths, Sounding
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, power, split_blocks
from rismp_torch.problem import Problem
from rismp_torch.receivers.path_state import Hop, Measurements, PathState, geometries

_FAINT = 1e-12  # An energy, over the noise, that stands for none.
_ERROR_SHARE = 0.5  # Of the other hop's errors, in a rest's curvature: all of them would shrink both hops twice.
_MODES = 8  # Of Hr, through which the users' paths are fitted. Their rest is fitted through all.


def feed(phases: Tensor, near: Tensor, measured: Measurements) -> Tensor:
    """Return A (B, F, N, S), which the RIS sends on for the users' hops ``near`` (B, F, M, N)."""
    incident = (join_blocks(measured.root).mT @ near).unflatten(2, (phases.shape[1], -1))
    return (incident * phases[:, None, :, None]).flatten(2, 3).mT


def _back_to_users(phases: Tensor, values: Tensor, measured: Measurements) -> Tensor:
    """The adjoint of `feed`, for its transpose ``values`` (B, F, S, N)."""
    incident = (values.unflatten(2, (phases.shape[1], -1)) * phases.conj()[:, None, :, None]).flatten(2, 3)
    return join_blocks(measured.root).conj() @ incident


def _reflected(problem: Problem, state: PathState) -> Tensor:
    return state.measured.without(state.link.h_d) if problem.direct_path else state.measured.z


def _with_fits(hop: Hop, fits: list[PathFit], specular: Tensor) -> Hop:
    var = torch.cat([fit.var for fit in fits], 1).expand(-1, specular.shape[2], -1)
    freedom, cost = (torch.stack([getattr(fit, name) for fit in fits]).sum(0) for name in ("freedom", "cost"))
    return replace(
        hop, paths=tuple(fit.paths for fit in fits), specular=specular, path_var=var, path_freedom=freedom, cost=cost
    )


def fit_far_paths(step: PathStep, problem: Problem, state: PathState) -> Hop:
    """Return Hr with its paths fitted through the users' hops."""
    link, (geometry, _), scale = state.link, geometries(problem), state.link.noise_var.rsqrt()[..., None]
    a, z = feed(problem.phases, link.near.mean * scale, state.measured), _reflected(problem, state) * scale
    seen = (
        (power(a.mT)[:, 0] * a[0].numel()).clamp_min(_FAINT),
        state.spent_share(),
        reach(state.phase_pattern, link.near.mean, geometry.ris),
    )
    (paths,) = link.far.paths
    if geometry.rows:
        fit = step(paths, Sounding(z, a, *seen, torch.ones_like(link.noise_var)), geometry)
    else:
        # Without an array, a path is any mixture of y's strong modes.
        sounding = Sounding(state.modes.mH[:, None] @ z, a, *seen, state.strong_modes().mT.to(scale.dtype))
        fit = step(Paths(paths.gains @ state.modes.conj(), paths.angles), sounding, geometry)
        # Each of those modes was pointed by noisy values too.
        strong, antennas = frame_sum(sounding.free), z.shape[2]
        pointing = strong * (antennas - strong) * state.measured.columns / state.mode_samples
        var = fit.var + pointing / (antennas * sounding.total[..., None])
        fit = replace(fit, paths=Paths(fit.paths.gains @ state.modes.mT, fit.paths.angles), var=var)
    return _with_fits(link.far, [fit], geometry.hop(fit.paths))


def fit_near_paths(step: PathStep, problem: Problem, state: PathState) -> Hop:
    """Return Hb with each user's paths fitted in turn, through the strongest modes of Hr."""
    link, measured, (_, geometry), blocks = state.link, state.measured, geometries(problem), problem.phases.shape[1]
    h_r = link.far.mean
    modes = eigh((h_r @ h_r.mH).sum(1))[1][..., -_MODES:].mH[:, None]
    h_r, z = modes @ h_r, modes @ _reflected(problem, state)
    # What a mode leaves unexplained is its noise, so that a wrong path of Hr counts for little.
    rest = z - h_r @ feed(problem.phases, link.near.specular, measured)
    noise = torch.maximum(abs2(rest).sum((1, 3))[..., None] / measured.columns, link.noise_var)
    h_r, rest = (each * noise.rsqrt()[:, None] for each in (h_r, rest))
    covered, rest, fits, hops = reach(state.phase_pattern, h_r, geometry.ris), split_blocks(rest, blocks), [], []
    column_energy, spent = abs2(problem.phases)[:, None] @ abs2(h_r).mT, state.spent_share()
    for user, paths in enumerate(link.near.paths):
        root = measured.root[..., user, None, :]
        size = abs2(root).sum(-1).sqrt()
        direction = root * positive(size).reciprocal()[..., None]
        a = ((problem.phases[:, None] * size)[:, :, :, None] * h_r[:, :, None]).flatten(2, 3).mT
        before = link.near.specular[:, :, user, None] @ a
        z = before + (rest * direction.conj()).sum(-1).flatten(2)[:, :, None]
        total = frame_sum(column_energy * size.square())[:, 0].clamp_min(_FAINT)
        fits.append(step(paths, Sounding(z, a, total, spent, covered, torch.ones_like(link.noise_var)), geometry))
        hops.append(geometry.hop(fits[-1].paths))
        rest = rest - (hops[-1] @ a - before).view(*rest.shape[:-1], 1) * direction
    return _with_fits(link.near, fits, torch.cat(hops, 2))


def _probe(like: Tensor) -> Tensor:
    """Return fixed random values of modulus 1, shaped like one frame of ``like``, with which to measure a trace."""
    phase = torch.rand(like.shape[1:], generator=torch.Generator().manual_seed(0), dtype=like.real.dtype)
    return torch.exp(2j * torch.pi * phase).to(like.device, non_blocking=True).expand_as(like)


def _by_row(values: Tensor) -> Tensor:
    """Sum (B, F, rows, N) to (B, rows, 1)."""
    return values.sum((1, 3))[..., None]


def _remaining(prior: Tensor, var: Tensor) -> Tensor:
    """Return the share of the rest's variance that is left."""
    return torch.where(prior > 0, var / positive(prior), 1)


def fit_far_rest(problem: Problem, state: PathState) -> Hop:
    """Return Hr with its rest: one variance for each strong mode of y, and one for all others."""
    link, measured, scale = state.link, state.measured, state.link.noise_var.rsqrt()[..., None]
    a, to_modes = feed(problem.phases, link.near.mean * scale, measured), state.modes.mH[:, None]
    adjoint, (_, band, elements, _), strong = a.mH.resolve_conj(), a.shape, state.strong_modes()
    matched = to_modes @ (_reflected(problem, state) * scale - link.far.specular @ a) @ adjoint
    energies, energy = abs2(a), _by_row(abs2(matched))
    trace = frame_sum(energies)
    square_trace = frame_sum(abs2(_probe(matched[:, :, :4]) @ a @ adjoint)) / min(matched.shape[2], 4)
    own = excess_variance(energy, trace, square_trace) * strong
    count = frame_sum(own == 0).clamp_min(1)
    prior = torch.where(
        own > 0, own, excess_variance(frame_sum(energy * (own == 0)) / count, trace, square_trace, count)
    )
    # The errors of Hb add to the curvature, and each mode of Hr passes them on as noise.
    errors = frame_sum(measured.energies.sum(2).mean(1)[..., None] * link.near.var) / link.noise_var
    leak = errors * _by_row(abs2(to_modes @ link.far.mean)) / measured.columns
    rest = posterior_mean(
        lambda values: values @ a @ adjoint,
        energies.sum(-1)[:, :, None],
        matched,
        (prior / (1 + prior * errors * _ERROR_SHARE))[:, None],
        to_modes @ link.far.rest,
    )
    var = posterior_variance(prior, energies.sum(2).flatten(1)[:, None] / (1 + leak), band * elements)
    remaining, spread = _remaining(prior, var), abs2(state.modes)
    # The rest also mends the paths' errors, which lie in the strong modes.
    mended = frame_sum(remaining * state.mode_powers) / positive(frame_sum(state.mode_powers))
    return replace(
        link.far,
        rest=state.modes[:, None] @ rest,
        rest_var=spread @ var,
        unresolved=spread @ remaining,
        path_var=link.far.path_var * mended,
    )


def fit_near_rest(problem: Problem, state: PathState) -> Hop:
    """Return Hb with its rest, of one variance for each user."""
    link, measured, phases, scale = state.link, state.measured, problem.phases, state.link.noise_var.rsqrt()[..., None]
    h_r = link.far.mean * scale
    conjugate, elements = h_r.conj().resolve_conj(), h_r.shape[-1]

    def back(z: Tensor) -> Tensor:
        return _back_to_users(phases, z.mT @ conjugate, measured)

    def curvature(values: Tensor) -> Tensor:
        return back(h_r @ feed(phases, values, measured))

    matched = back(_reflected(problem, state) * scale - h_r @ feed(phases, link.near.specular, measured))
    diagonal = (measured.energies.mT @ abs2(phases)[:, None]) * abs2(h_r).sum(2, keepdim=True)
    prior = excess_variance(_by_row(abs2(matched)), _by_row(diagonal), _by_row(abs2(curvature(_probe(matched)))))
    sent = measured.energies.sum(2).mean(1)[..., None]
    errors = sent * frame_sum(link.far.var) / link.noise_var
    rest = posterior_mean(
        curvature, diagonal, matched, (prior / (1 + prior * errors * _ERROR_SHARE))[:, None], link.near.rest
    )
    leak = frame_sum(errors * _by_row(abs2(link.near.mean))) / (h_r.shape[2] * measured.columns)
    mode_gains = eigh((h_r @ conjugate.mT).mean(1))[0][..., None] / (1 + leak)
    var = posterior_variance(prior, sent * (mode_gains * state.phase_spectrum).flatten(1)[:, None], elements)
    remaining = _remaining(prior, var)
    return replace(link.near, rest=rest, rest_var=var, unresolved=remaining, path_var=link.near.path_var * remaining)
