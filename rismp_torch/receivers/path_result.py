"""From `PathEM`'s state to a `Solution`."""

import torch
from torch import Tensor

from rismp_torch.layers.paths import Paths, report_paths
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks
from rismp_torch.numerics.waves import offsets, waves
from rismp_torch.priors import Belief, Message
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.types import FoundPaths
from rismp_torch.receivers.path_state import Hop, Link, PathState, band_view, geometries
from rismp_torch.receivers.path_steps import feed

_MAIN_SHARE = 0.15  # Of a user's strongest path. Weaker ones may have been fitted to a drift.
_DRIFT_EVIDENCE = 12.0  # Times what the blocks' scatter explains.
_DRIFT_GAIN = 4.0  # Paths take up part of a drift, and the rest spreads it over more elements than settings.


def _drift(problem: Problem, state: PathState) -> Tensor:
    """Return the relative error (B, M, 1) that a steady drift of each user's gain over the frame leaves.

    Doppler is not modelled, and the hops would take it for paths or scattering. The main paths still show it.
    """
    link, measured, (_, geometry), blocks = state.link, state.measured, geometries(problem), problem.schedule.shape[1]
    main = []
    for paths in link.near.paths:
        strong = paths.powers >= _MAIN_SHARE * paths.powers.amax(1, keepdim=True)
        main.append(geometry.hop(Paths(paths.gains * strong[..., None], paths.angles)))
    feeds = (torch.cat(main, 2)[:, :, None] * problem.schedule[:, None, :, None]).flatten(2, 3).mT
    through = split_blocks(link.far.specular @ feeds, blocks)
    rest = split_blocks(measured.without(link.h_d) - measured.through(through), blocks) @ measured.root.mH
    match, energy = (through.conj() * rest).sum((1, 3)), (abs2(through).sum(3) * measured.energies).sum(1)
    time = offsets(blocks, match)[:, None]
    weight = positive((time.square() * energy).sum(1, keepdim=True))
    slope = (time * match).sum(1, keepdim=True) / weight
    scatter = (abs2(match - slope * time * energy) / positive(energy)).sum(1, keepdim=True) / max(blocks - 2, 1)
    significant = abs2(slope) * weight > _DRIFT_EVIDENCE * (1 + 4 / blocks) * scatter
    return (_DRIFT_GAIN * abs2(slope) * time.square().mean() * significant).clamp_max(1).mT


def _variances(problem: Problem, state: PathState) -> tuple[Tensor, Tensor]:
    """Return the error variances of Hr (B, K, 1) and Hb (B, M, 1), with what each hop's own fit cannot see.

    Paths that were picked from many explain something even of a channel that has none. So the rest is larger than it
    looks, and paths that explain no more than it costs to name them may all be wrong.
    """
    link, measured = state.link, state.measured
    cost, z = link.far.cost + link.near.cost, measured.without(link.h_d)
    before = state.mode_energies(z)
    after = state.mode_energies(z - link.far.specular @ feed(problem.schedule, link.near.specular, measured))
    doubt = torch.sigmoid(cost + state.score(after) - state.score(before))
    explained = (before - after).clamp_min(0).sqrt()
    modes = (frame_sum(explained).square() / positive(frame_sum(explained.square()))).clamp_min(1)
    hidden = (cost / (modes * measured.columns)).clamp_max(10).exp()
    # A data slot says less than a pilot, by what its symbols have absorbed; but the pilots always count.
    slots, pilots = band_view(problem)[2].numel(), len(problem.pilot_slots)
    crowding = state.crowding(state.symbols.freedom / slots).clamp_max(slots / pilots)
    crowding = crowding * state.crowding((link.far.path_freedom + link.near.path_freedom) / measured.columns)

    def variance(hop: Hop) -> Tensor:
        unchecked = abs2(hop.specular).mean((1, 3))[..., None] * hop.unresolved
        more = hop.rest_var * hop.unresolved * (hidden - 1) + doubt * unchecked
        return hop.path_var * crowding + hop.rest_var + more.minimum(unchecked)

    return variance(link.far), variance(link.near) + _drift(problem, state) * abs2(link.near.mean).mean((1, 3))[
        ..., None
    ]


def _found_paths(problem: Problem, link: Link) -> tuple[FoundPaths, Tensor]:
    """Return the paths, with Hr's strongest made flat across the RIS, and the wave (B, 1, 1, N) taken off Hr."""
    geometry, user_geometry = geometries(problem)
    far, *users = (each.strongest_first() for each in (*link.far.paths, *link.near.paths))
    near = Paths(*(torch.stack([getattr(each, name) for each in users], 1) for name in ("gains", "angles")))
    shift = far.angles[:, :1, far.angles.shape[-1] - len(geometry.ris) :]
    found = report_paths(geometry.moved(far, -shift), user_geometry.moved(near, shift[:, None]))
    return found, waves(shift, geometry.ris)[:, None]


def _on_known_rows(problem: Problem, h_r: Belief, h_b: Belief) -> tuple[Belief, Belief]:
    """Move each element's scale from one hop to the other as the known rows show it, and put those rows in."""
    rows, count = problem.known_rows, problem.known_rows.shape[1]
    ours = h_r.mean[:, :count]
    size = (abs2(rows).sum(1, keepdim=True) / positive(abs2(ours).sum(1, keepdim=True))).sqrt()
    scale = size * torch.linalg.vecdot(ours, rows, dim=1)[:, None].sgn()
    scale = torch.where(scale == 0, 1, scale)
    known_var = torch.zeros_like(rows.real) if problem.known_rows_var is None else problem.known_rows_var
    mean, var = (
        torch.cat([rows, h_r.mean[:, count:] * scale], 1),
        torch.cat([known_var, h_r.var[:, count:] * abs2(scale)], 1),
    )
    return Belief(mean, var), Belief(h_b.mean / scale.mT, h_b.var / positive(abs2(scale)).mT)


def path_solution(problem: Problem, state: PathState) -> Solution:
    """Return what ``state`` says."""
    link, symbols = state.link, state.symbols
    (far_var, near_var), (paths, wave) = _variances(problem, state), _found_paths(problem, link)
    far, near = join_blocks(link.far.mean * wave.conj()), join_blocks(link.near.mean * wave).mT
    h_r, h_b = Belief(far, far_var.expand_as(far)), Belief(near, near_var.mT.expand_as(near))
    if problem.known_rows.shape[1]:
        h_r, h_b = _on_known_rows(problem, h_r, h_b)
    return Solution(
        Belief(join_blocks(symbols.x.mean), join_blocks(symbols.x.var)),
        link.channel.flatten(1, 2),
        link.noise_var,
        problem.data_message(
            Message(join_blocks(symbols.message.precision), join_blocks(symbols.message.weighted_mean))
        ),
        h_b,
        h_r,
        join_blocks(link.h_d) if problem.direct_path else None,
        paths=paths if problem.ris_shape else None,
    )
