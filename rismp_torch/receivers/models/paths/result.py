"""From `PathEM`'s state to a `Solution`."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.layers.paths.geometry import Paths, report_paths
from rismp_torch.layers.paths.search import delay_beams
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    join_blocks,
    positive,
    power,
    split_blocks,
    to_device,
)
from rismp_torch.numerics.waves import offsets, wrap
from rismp_torch.priors import Belief
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import FoundPaths, Solution
from rismp_torch.receivers.choice import ALIKE, with_known_rows
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.restarts import explains
from rismp_torch.receivers.models.paths.state import (
    Hop,
    Link,
    PathState,
    direct_path,
    geometries,
    negative_log_likelihood,
)


def _drift(problem: Problem, state: PathState) -> Tensor:
    """Return the relative error (B, M, 1) that a steady drift of each user's gain over the frame leaves.

    Doppler is not modelled, and the hops would take it for paths or scattering. The main paths still show it.
    """
    measured = state.measured
    _, geometry = geometries(problem)
    blocks = problem.schedule.shape[1]
    main = []
    for paths in state.link.h_b.paths:
        strong = paths.powers >= tuned.MAIN_SHARE * paths.powers.amax(1, keepdim=True)
        main.append(geometry.hop(Paths(paths.gains * strong[..., None], paths.angles)))
    through = effective_channel(state.link.h_r.specular, problem.schedule[:, None], torch.cat(main, 2).mT)
    residual = split_blocks(measured.without(state.link.h_d) - measured.through(through), blocks) @ measured.root.mH
    match = (through.conj() * residual).sum((1, 3))
    energy = (abs2(through).sum(3) * measured.energies).sum(1)
    time = offsets(blocks, match)[:, None]
    weight = positive((time.square() * energy).sum(1, keepdim=True))
    slope = (time * match).sum(1, keepdim=True) / weight
    scatter = (abs2(match - slope * time * energy) / positive(energy)).sum(1, keepdim=True) / max(blocks - 2, 1)
    significant = abs2(slope) * weight > tuned.DRIFT_EVIDENCE * (1 + 4 / blocks) * scatter
    return (tuned.DRIFT_GAIN * abs2(slope) * time.square().mean() * significant).clamp_max(1).mT


def _levels(problem: Problem, state: PathState, values: Tensor) -> Tensor:
    """Return the power (B, cells, 1) of ``values`` (B, F, K, S) in each mode, and over a band for each user and delay.

    Paths at the right delays explain much of a band even if all their directions at the RIS are wrong.
    """
    geometry = geometries(problem, state.measured.on_data)[0]
    if not geometry.band:
        return state.mode_energies(values) / state.measured.columns
    pilots = state.measured.root * positive(state.measured.energies).rsqrt()[..., None]
    by_user = split_blocks(state.modes.mH[:, None] @ values, problem.schedule.shape[1]) @ pilots.mH
    sent = positive(abs2(pilots).sum((1, 2, 4))).repeat(1, values.shape[2])[..., None]
    return (abs2(delay_beams(by_user.flatten(3).mT, geometry)[0]).sum(-1) / sent).flatten(1)[..., None]


def _likelihood_gain(problem: Problem, state: PathState) -> tuple[Tensor, Tensor]:
    """Return the nats that the paths explain, and the number of y's values that hold them, each (B, 1, 1)."""
    z = state.measured.without(state.link.h_d)
    left = z - state.measured.through(state.specular)
    if problem.direct_path:
        # Without the paths, the direct path would fit their mean over the settings, so that part is no gain.
        z = state.measured.without(direct_path(state.measured.z, state.measured, state.link.noise_var))
    before, after = (_levels(problem, state, signal) for signal in (z, left))
    if problem.subcarrier_count == 1:
        after = after.minimum(before)  # Ignore what the paths leak into an empty mode: the diffuse part cancels it.
    samples = state.measured.columns * (z.shape[2] / before.shape[1])
    gain = negative_log_likelihood(before, state.link.noise_var) - negative_log_likelihood(after, state.link.noise_var)
    explained = (before - after).clamp_min(0)
    cells = (frame_sum(explained.sqrt()).square() / positive(frame_sum(explained))).clamp_min(1)
    return samples * gain, samples * cells


def _overfit(problem: Problem, state: PathState) -> Tensor:
    """Return the share (B, 1, 1) of a band's paths that is in doubt because they could fit any few settings."""
    if problem.subcarrier_count == 1:
        return torch.zeros_like(state.link.noise_var)
    unmeasured = max(1 - problem.schedule.shape[1] / problem.schedule.shape[2], 0)
    return unmeasured / 2 * (state.link.load(state.measured) / tuned.FULL_LOAD).clamp_max(1) ** tuned.LOAD_POWER


def _spurious_paths(problem: Problem, state: PathState, gain: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chance that all paths are spurious, and the factor of diffuse power that they hide, each (B, 1, 1).

    The best of many candidate paths fits something even in a channel that has none, above all in a short frame.
    So distrust paths whose gain in likelihood is below their description length. ``gain`` and ``values`` are
    those of `_likelihood_gain`.
    """
    link = state.link
    cost = link.h_r.cost + link.h_b.cost
    freedom = positive(link.h_r.path_freedom + link.h_b.path_freedom)
    # A band's cells hold so few values each that the paths' gains and delays fit a good part of them.
    fitted = freedom * (1 + (gain / freedom).clamp_min(1).log()) if problem.subcarrier_count > 1 else 0
    hidden = (cost / values).clamp_max(10).exp()
    # What wrong paths miss shows as a diffuse part, except for the share that overfitting hides.
    # A search that ran out of iterations may have converged since. It has not failed if its paths now explain y.
    could_fit_anything = cost > state.measured.columns * problem.sizes.antennas
    failed = could_fit_anything | is_limited_by_diffuse(link) | ~explains(link, state, geometries(problem)[0])
    unconfirmed = failed * state.disagreement * (hidden - 1).clamp_max(1)
    return torch.sigmoid(cost + fitted - gain).maximum(unconfirmed).maximum(_overfit(problem, state)), hidden


def _variances(problem: Problem, state: PathState) -> tuple[Tensor, Tensor]:
    """Return the error variances of Hr (B, K, 1) and Hb (B, M, 1), with what each hop's own fit cannot see."""
    link = state.link
    measured = state.measured
    doubt, hidden = _spurious_paths(problem, state, *_likelihood_gain(problem, state))
    # Estimating a data slot's symbols uses up part of its information. The result is never below the pilots'.
    slots, pilots = problem.y.shape[2], len(problem.pilot_slots)
    error_growth = state.error_growth(state.evidence.symbols.freedom / slots).clamp_max(slots / pilots)
    error_growth = error_growth * state.error_growth((link.h_r.path_freedom + link.h_b.path_freedom) / measured.columns)

    # A scale, a delay and a direction at the RIS are ambiguous between the hops, so count their errors in Hb alone.
    shared = 1 + len(geometries(problem)[1].sizes) / 2

    def variance(hop: Hop, own: Tensor | float = 1.0) -> Tensor:
        unchecked = abs2(hop.specular).mean((1, 3))[..., None] * hop.unresolved
        more = hop.diffuse_var * hop.unresolved * (hidden - 1) + doubt * unchecked
        return hop.path_var * own * error_growth + hop.diffuse_var + more.minimum(unchecked)

    h_r_var = variance(link.h_r, 1 - shared / link.h_r.path_freedom.clamp_min(1.1 * shared))
    return h_r_var, variance(link.h_b) + _drift(problem, state) * abs2(link.h_b.mean).mean((1, 3))[..., None]


def _found_paths(problem: Problem, link: Link) -> tuple[FoundPaths, Tensor]:
    """Return the paths, with Hr's strongest made flat across the RIS, and the wave (B, 1, 1, N) taken off Hr."""
    geometry, user_geometry = geometries(problem)
    h_r, *users = (paths.strongest_first() for paths in (*link.h_r.paths, *link.h_b.paths))
    h_b = Paths(*(torch.stack([getattr(paths, name) for paths in users], 1) for name in ("gains", "angles")))
    shift, bend = geometry.at_the_ris(h_r.angles[:, :1])
    moved = geometry.moved(h_r, -shift, -bend), user_geometry.moved(h_b, shift[:, None], bend[:, None])
    return report_paths(*moved, (geometry, user_geometry)), geometry.apertures[1].response(shift, bend)[:, None]


def is_bent(problem: Problem, state: PathState) -> Tensor:
    """Tell (B, 1, 1) whether much of the users' power has come in curved waves."""
    _, geometry = geometries(problem)
    powers, angles = (
        torch.cat([getattr(paths, name) for paths in state.link.h_b.paths], 1) for name in ("powers", "angles")
    )
    squares = geometry.apertures[1].curvatures(geometry.parts(angles)[4])[..., :: max(len(geometry.ris), 1)]
    at_edge = squares * (math.tau * (to_device(geometry.ris, angles.device) / 2 - 0.5).square())
    bent = at_edge.sum(-1).abs() > tuned.BENT * len(geometry.ris)
    # A source bends a wave about as much along both axes. A cluster of plane waves that is taken for one need not.
    curves = squares * squares.sum(-1, keepdim=True).sign()
    spherical = bent & (curves.amin(-1) > tuned.ROUND * curves.amax(-1))
    return frame_sum(powers * spherical) > (tuned.BENT_SHARE * frame_sum(powers)).maximum(frame_sum(powers * bent) / 2)


def has_diffuse(link: Link) -> Tensor:
    """Tell (B, 1, 1) whether the paths have left anything to a diffuse part."""
    return frame_sum(link.h_r.diffuse_var) + frame_sum(link.h_b.diffuse_var) > 0


def _error_parts(link: Link) -> tuple[Tensor, Tensor]:
    """Return the share (B, 1, 1) of the cascade that the paths leave to the diffuse part, and their own error."""
    left, own = (
        torch.add(*(frame_mean(part(hop)) / positive(power(hop.mean)) for hop in (link.h_r, link.h_b)))
        for part in (lambda hop: hop.diffuse_var + power(hop.diffuse), lambda hop: hop.path_var)
    )
    return left, own


def is_limited_by_diffuse(link: Link) -> Tensor:
    """Tell (B, 1, 1) whether the paths leave more than their own error, so that better ones would gain much."""
    return torch.gt(*_error_parts(link))


def drifts(problem: Problem, state: PathState) -> Tensor:
    """Tell (B, 1, 1) whether a user's gain drifts over the frame."""
    return _drift(problem, state).amax(1, keepdim=True) > 0


def has_fans(problem: Problem, link: Link) -> Tensor:
    """Tell (B, 1, 1) whether much power is in adjacent paths of one delay, as when plane waves fit a curved one."""
    powers, angles = (
        torch.stack([getattr(paths, name) for paths in link.h_b.paths], 1) for name in ("powers", "angles")
    )
    apart = wrap(angles[:, :, :, None] - angles[:, :, None]).abs() / geometries(problem)[1].resolution(angles)
    close = (apart[..., 0] < tuned.SAME_DELAY) & (apart[..., 1:] < tuned.NEIGHBOURS).all(-1)
    in_fans = (close & (powers[:, :, None] > 0)).sum(-1) > 1
    return frame_sum(powers * in_fans) > tuned.BENT_SHARE * frame_sum(powers)


@dataclass(frozen=True)
class Verdict:
    """How far a fit's paths can be trusted. Each tensor is (B, 1, 1).

    Attributes:
        evidence: the nats that they explain beyond their description length.
        doubt: the chance that they mislead.
        worthwhile: whether a model without paths could do better.
    """

    evidence: Tensor
    doubt: Tensor
    worthwhile: Tensor


def verdict_on(problem: Problem, state: PathState) -> Verdict:
    """Judge the paths of one surface.

    Paths are credible if their description length is small beside the likelihood that they gain, or beside the number
    of samples. The exponents were fitted to how often paths misled on random links. Wrong paths leave a residual, so
    the doubt counts only as far as there is one, or as overfitting could have hidden one.
    """
    samples = state.measured.columns * problem.sizes.antennas
    cost = state.link.h_r.cost + state.link.h_b.cost
    gain, values = _likelihood_gain(problem, state)
    length = (cost / positive(gain)).clamp_max(1)
    diffuse, own = _error_parts(state.link)
    unexplained = ((2 * cost - gain) / values).clamp_max(0).exp().maximum((diffuse / positive(diffuse + own)).square())
    doubt = torch.sigmoid(cost - gain).maximum((length * (2 * cost / samples).clamp_max(1)).square() * unexplained)
    if problem.data_slots and problem.subcarrier_count == 1:
        # Uncertain symbols adapt to any paths. As far as they are uncertain, only the pilots count.
        on_pilots = replace(state, evidence=Evidence.of_pilots(problem))
        unknown = frame_mean(state.evidence.symbols.x.var) / (1 - problem.sizes.pilots / problem.sizes.slots)
        doubt = doubt.maximum(
            (unknown * (cost / positive(_likelihood_gain(problem, on_pilots)[0])).clamp_max(1)).square()
        )
    error = state.link.cascade_errors.mean(1, keepdim=True)
    spurious = _spurious_paths(problem, state, gain, values)[0]
    if problem.subcarrier_count > 1:
        doubt = doubt.maximum(spurious * (spurious > tuned.CONVINCING))
    # A diffuse part is better fitted by the general model only where the settings measure much of the surface.
    may_gain = has_diffuse(state.link) & (
        is_limited_by_diffuse(state.link) | (2 * problem.schedule.shape[1] > problem.sizes.elements)
    )
    if problem.subcarrier_count > 1:
        # So many paths stand for a dense channel, whose weakest parts they miss.
        sizes = problem.sizes
        of_hops = problem.subcarrier_count * problem.schedule.shape[2] * (sizes.antennas + sizes.users - 1)
        may_gain = may_gain | (state.link.h_r.freedom + state.link.h_b.freedom > ALIKE * of_hops)
    return Verdict(gain - cost, doubt, may_gain | (doubt > 0.1 * error) | (error > tuned.CONVINCING))


def path_solution(problem: Problem, state: PathState) -> Solution:
    """Return the `Solution` of ``state``, with its paths and calibrated variances."""
    link = state.link
    h_r_var, h_b_var = _variances(problem, state)
    paths, wave = _found_paths(problem, link)
    h_r_mean, h_b_mean = join_blocks(link.h_r.mean * wave.conj()), join_blocks(link.h_b.mean * wave).mT
    h_r, h_b = Belief(h_r_mean, h_r_var.expand_as(h_r_mean)), Belief(h_b_mean, h_b_var.mT.expand_as(h_b_mean))
    h_d = join_blocks(link.h_d) if problem.direct_path else None
    found = {"h_r": h_r, "h_b": h_b, "h_d": h_d, "paths": paths if problem.ris_shape else None}
    freedom = link.h_r.freedom + link.h_b.freedom + problem.direct_path * link.h_d[0].numel()
    return with_known_rows(problem, state.evidence.solution(link.channel, link.noise_var, freedom, **found))


def specular_channel(state: PathState) -> Tensor:
    """Return `Solution.specular`."""
    return state.problem.by_block(state.specular).flatten(1, 2)
