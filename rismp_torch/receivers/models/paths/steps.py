"""The update of each hop's paths, given the other hop and the symbols. docs/paths.md has the equations."""

from dataclasses import replace
from operator import itemgetter

import torch
from torch import Tensor

from rismp_torch.layers.paths.feed import Feed
from rismp_torch.layers.paths.fit import PathFit, PathStep
from rismp_torch.layers.paths.geometry import Paths, Sounding
from rismp_torch.layers.paths.search import reach
from rismp_torch.numerics.batches import join_frames, map_frames
from rismp_torch.numerics.linalg import eigh, in_range, reads_are_free
from rismp_torch.numerics.reflection import effective_channel, under_settings
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.joint.evidence import Measurements
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.state import Hop, PathState, geometries

_TRACE = 1e-6  # The share of its start that a step of subspace iteration keeps.
_FAINT = 1e-12  # The floor on an energy over the noise, which avoids a division by zero.


def feed(phases: Tensor, h_b: Tensor, measured: Measurements) -> Feed:
    """Return A (B, F, N, S), which the RIS sends on for the users' hops ``h_b`` (B, F, M, N)."""
    return Feed.of(phases, h_b, measured.root)


def reflected(problem: Problem, state: PathState) -> Tensor:
    """Return Z (B, F, K, S) without the direct path."""
    return state.measured.without(state.link.h_d) if problem.direct_path else state.measured.z


def _with_fits(hop: Hop, fits: list[PathFit], specular: Tensor) -> Hop:
    var = torch.cat([fit.var for fit in fits], 1).expand(-1, specular.shape[2], -1)
    freedom, cost = (torch.stack([getattr(fit, name) for fit in fits]).sum(0) for name in ("freedom", "cost"))
    return replace(
        hop, paths=tuple(fit.paths for fit in fits), specular=specular, path_var=var, path_freedom=freedom, cost=cost
    )


def fit_h_r_paths(step: PathStep, problem: Problem, state: PathState) -> Hop:
    """Return Hr with its paths fitted through the users' hops."""
    geometry, _ = geometries(problem, state.measured.on_data)
    scale = state.link.noise_var.rsqrt()[..., None]
    a = feed(problem.schedule, state.link.h_b.mean * scale, state.measured)
    z = reflected(problem, state) * scale
    seen = (
        frame_sum(a.element_energies())[:, 0].clamp_min(_FAINT),
        state.spent_share(),
        reach(state.phase_pattern, state.link.h_b.mean, geometry.ris),
    )
    (paths,) = state.link.h_r.paths
    if geometry.rows:
        fit = step(paths, Sounding(z, a, *seen, torch.ones_like(state.link.noise_var)), geometry)
    else:
        # Without an array, a path is any mixture of y's strong modes.
        sounding = Sounding(state.modes.mH[:, None] @ z, a, *seen, state.strong_modes().mT.to(scale.dtype))
        fit = step(Paths(paths.gains @ state.modes.conj(), paths.angles), sounding, geometry)
        # Those modes were estimated from y too, which adds to the error.
        strong = frame_sum(sounding.free)
        antennas = z.shape[2]
        pointing = strong * (antennas - strong) * state.measured.columns / state.mode_samples
        var = fit.var + pointing / (antennas * sounding.total[..., None])
        paths = Paths(fit.paths.gains @ state.modes.mT, fit.paths.angles)
        fit = replace(fit, paths=paths, hop=state.modes[:, None] @ fit.hop, var=var)
    return _with_fits(state.link.h_r, [fit], fit.hop)


def _leading_modes(h_r: Tensor, modes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the ascending energies (B, n) and vectors (B, K, n) of the ``count`` strongest modes of Hr (B, F, K, N).

    One step of subspace iteration finds them from y's ``modes``. That is exact for up to so many paths.
    """
    rows = join_blocks(h_r)
    # A restart puts its path into a weak mode of y, so the weak modes share one of the starting vectors.
    weak = max(modes.shape[2] - count, 0) + 1
    start = torch.cat([modes[..., :weak].sum(2, keepdim=True) / weak**0.5, modes[..., weak:]], 2)
    # Hr has a low rank, at which QR can return NaN. A trace of the start keeps the rank full.
    basis = torch.linalg.qr(rows @ (rows.mH @ start) / positive(frame_sum(abs2(rows))) + _TRACE * start).Q
    within = basis.mH @ rows
    energies, vectors = eigh(within @ within.mH)
    return energies, basis @ vectors


def fit_h_b_paths(step: PathStep, problem: Problem, state: PathState, with_diffuse: bool) -> Hop:
    """Return Hb with each user's paths fitted through the strongest modes of Hr, together where possible."""
    users = problem.sizes.users
    geometry = geometries(problem, state.measured.on_data)[1]
    h_r = state.link.h_r.mean
    rank = h_r.shape[2] if with_diffuse else state.link.h_r.paths[0].without_empty_places().gains.shape[1]
    energies, modes = _leading_modes(h_r, state.modes, min(rank + 1, 2 * tuned.MODES))
    # A few paths fill only a few modes. Skip the empty ones, but only on the CPU, where counting needs no wait.
    is_filled = in_range(energies)[:, -tuned.MODES :]
    count = max(int(is_filled.sum(1).max()), 1) if reads_are_free(h_r) else is_filled.shape[1]
    modes = (modes[..., -count:] * is_filled[:, None, -count:]).mH[:, None]
    h_r, z = modes @ h_r, modes @ reflected(problem, state)
    # What a mode leaves unexplained is its noise, so that a wrong path of Hr counts for little.
    residual = z - state.measured.through(effective_channel(h_r, problem.schedule[:, None], state.link.h_b.specular.mT))
    noise = torch.maximum(abs2(residual).sum((1, 3))[..., None] / state.measured.columns, state.link.noise_var)
    h_r, residual = (part * noise.rsqrt()[:, None] for part in (h_r, residual))
    residual = split_blocks(residual, problem.schedule.shape[1])
    fits = list[PathFit]()
    hops = list[Tensor]()
    shared = problem.schedule, h_r, under_settings(abs2(h_r), abs2(problem.schedule)).mT
    known = state.spent_share(), reach(state.phase_pattern, h_r, geometry.ris), torch.ones_like(state.link.noise_var)
    together = users if state.users_are_apart and not state.measured.on_data else 1
    for first in range(0, users, together):
        # The users of a group are frames of one batch, each with its own copy of what they share.
        group = slice(first, first + together)
        phases, rows, column_energy, *others = (torch.cat([part] * together) for part in (*shared, *known))
        root = state.measured.root[..., group, None, :].movedim(3, 0)
        size = abs2(root).sum(-1).sqrt()
        direction = root * positive(size).reciprocal()[..., None]
        size = size.flatten(0, 1)
        seen = 1 if state.visible is None else state.visible[:, group, None, None].transpose(0, 1).flatten(0, 1)
        a = Feed.of(phases, rows * seen, size[..., None], together if state.visible is None else 1)
        before = a.send(state.link.h_b.specular[:, :, group, None].movedim(2, 0).flatten(0, 1))
        z = before + (residual * direction.conj()).sum(-1).flatten(0, 1).flatten(2)[:, :, None]
        total = frame_sum(column_energy * size.square())[:, 0].clamp_min(_FAINT)
        total = total if state.visible is None else frame_sum(a.element_energies())[:, 0].clamp_min(_FAINT)
        fit = step(join_frames(state.link.h_b.paths[group]), Sounding(z, a, total, *others), geometry)
        hop = fit.hop * seen
        hops += hop.chunk(together)
        fits += [map_frames(itemgetter(slice(at, at + len(h_r))), fit) for at in range(0, len(hop), len(h_r))]
        if first + together < users:
            residual = residual - (a.send(hop) - before).view(*residual.shape[:-1], 1) * direction[0]
    return _with_fits(state.link.h_b, fits, torch.cat(hops, 2))
