"""The update of each hop's diffuse part, given its paths and the other hop. docs/paths.md has the equations."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.layers.paths.diffuse import Operator, excess_variance, posterior_mean, posterior_variance
from rismp_torch.layers.paths.diffuse_modes import DiffuseModes
from rismp_torch.layers.paths.geometry import Geometry
from rismp_torch.numerics.linalg import eigh, reads_are_free
from rismp_torch.numerics.probes import probes
from rismp_torch.numerics.reflection import under_settings
from rismp_torch.numerics.tensors import abs2, frame_sum, positive
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.state import Hop, PathState, geometries
from rismp_torch.receivers.models.paths.steps import feed, reflected


def _by_row(values: Tensor) -> Tensor:
    """Sum (B, F, rows, N) to (B, rows, 1)."""
    return values.sum((1, 3))[..., None]


def _remaining(prior: Tensor, var: Tensor) -> Tensor:
    """Return the share of the diffuse part's variance that is left."""
    return torch.where(prior > 0, var / positive(prior), 1)


def _modes(hop: Hop, groups: int, geometry: Geometry) -> DiffuseModes:
    var, unresolved = (part.unflatten(1, (groups, -1)).mean(2) for part in (hop.diffuse_var, hop.unresolved))
    return DiffuseModes.of(hop.diffuse, groups, var / (1 - unresolved).clamp_min(1e-3), geometry)


def _is_absent(prior: Tensor) -> bool:
    """Tell whether no frame has a diffuse part. On a GPU, where the check would cost a wait, say False."""
    return reads_are_free(prior) and not prior.any()


def _without_diffuse(hop: Hop) -> Hop:
    none = torch.zeros_like(hop.diffuse_var)
    return replace(hop, diffuse=torch.zeros_like(hop.diffuse), diffuse_var=none, unresolved=none + 1)


def _solve(
    modes: DiffuseModes,
    curvature: Operator,
    diagonal: Tensor,
    matched: Tensor,
    prior: Tensor,
    errors: Tensor,
    guess: Tensor,
) -> Tensor:
    """Return the diffuse mean (B, F, rows, N), for its ``prior`` in ``modes`` and the curvature that ``errors`` add."""
    shrunk = prior / (1 + prior * errors[:, None] * tuned.ERROR_SHARE)
    mean = posterior_mean(
        lambda values: modes.into(curvature(modes.back(values))),
        diagonal.mean((1, 3), keepdim=True),
        modes.into(matched),
        shrunk,
        modes.into(guess),
    )
    return modes.back(mean)


def _variance(prior: Tensor, gains: Tensor, elements: int) -> Tensor:
    """Return the variance (B, rows, 1) left of ``prior`` (B, F', rows, N), from a subcarrier's ``gains``.

    Other subcarriers measure much the same directions again, so they are not counted as new ones.
    """
    return posterior_variance(prior, gains[:, None], elements).mean(1)


def fit_h_r_diffuse(problem: Problem, state: PathState) -> Hop:
    """Return Hr with its diffuse part: one variance for each strong mode of y, and one for all others."""
    link = state.link
    scale = state.link.noise_var.rsqrt()[..., None]
    a = feed(problem.schedule, link.h_b.mean * scale, state.measured)
    geometry, _ = geometries(problem)
    to_modes = state.modes.mH[:, None]
    elements = link.h_r.specular.shape[3]
    specular = geometry.through(link.h_r.paths[0], a.send)
    matched = a.back(to_modes @ (reflected(problem, state) * scale - specular))
    by_element = a.element_energies()
    energy = _by_row(abs2(matched))
    trace = frame_sum(by_element)
    square_trace = frame_sum(abs2(a.back(a.send(probes(matched[:, :, :4], 1)[:, 0])))) / min(matched.shape[2], 4)
    own = excess_variance(energy, trace, square_trace) * state.strong_modes()
    count = frame_sum(own == 0).clamp_min(1)
    prior = torch.where(
        own > 0, own, excess_variance(frame_sum(energy * (own == 0)) / count, trace, square_trace, count)
    )
    if _is_absent(prior):
        return _without_diffuse(link.h_r)
    # The errors of Hb add to the curvature, and each mode of Hr passes them on as noise.
    errors = frame_sum(state.measured.energies.sum(2).mean(1)[..., None] * link.h_b.var) / link.noise_var
    leak = errors * _by_row(abs2(to_modes @ link.h_r.mean)) / state.measured.columns
    modes = _modes(link.h_r, 1, geometry)
    profile = modes.profile(prior)
    # Most of y's modes have no diffuse part. Skip those, but only on the CPU, where finding them needs no wait.
    rows = prior[..., 0].any(0) if reads_are_free(prior) else slice(None)
    diffuse = _solve(
        modes,
        lambda values: a.back(a.send(values)),
        by_element[:, :, None],
        matched[:, :, rows],
        profile[:, :, rows],
        errors,
        to_modes[:, :, rows] @ link.h_r.diffuse,
    )
    var = _variance(profile, a.column_energies().mean(1)[:, None] / (1 + leak), elements).minimum(prior)
    remaining = _remaining(prior, var)
    spread = abs2(state.modes)
    # The diffuse part also corrects the paths' errors, which lie in the strong modes.
    mended = frame_sum(remaining * state.mode_powers) / positive(frame_sum(state.mode_powers))
    return replace(
        link.h_r,
        diffuse=state.modes[:, None, :, rows] @ diffuse,
        diffuse_var=spread @ var,
        unresolved=spread @ remaining,
        path_var=link.h_r.path_var * mended,
    )


def fit_h_b_diffuse(problem: Problem, state: PathState) -> Hop:
    """Return Hb with its diffuse part, of one variance for each user."""
    link = state.link
    phases = problem.schedule
    scale = state.link.noise_var.rsqrt()[..., None]
    h_r = link.h_r.mean * scale
    specular = feed(phases, link.h_b.specular, state.measured)
    elements = h_r.shape[-1]

    def curvature(values: Tensor) -> Tensor:
        return specular.to_hop(h_r, feed(phases, values, state.measured).send(h_r))

    matched = specular.to_hop(h_r, reflected(problem, state) * scale - specular.send(h_r))
    diagonal = under_settings(state.measured.energies.mT, abs2(phases).mT) * abs2(h_r).sum(2, keepdim=True)
    prior = excess_variance(
        _by_row(abs2(matched)), _by_row(diagonal), _by_row(abs2(curvature(probes(matched, 1)[:, 0])))
    )
    if _is_absent(prior):
        return _without_diffuse(link.h_b)
    sent = state.measured.energies.sum(2).mean(1)[..., None]
    errors = sent * frame_sum(link.h_r.var) / link.noise_var
    modes = _modes(link.h_b, matched.shape[2], geometries(problem)[1])
    diffuse = _solve(modes, curvature, diagonal, matched, modes.profile(prior), errors, link.h_b.diffuse)
    leak = frame_sum(errors * _by_row(abs2(link.h_b.mean))) / (h_r.shape[2] * state.measured.columns)
    mode_gains = eigh((h_r @ h_r.mH).mean(1))[0][..., None] / (1 + leak)
    var = _variance(
        modes.profile(prior), sent * (mode_gains * state.phase_spectrum).flatten(1)[:, None], elements
    ).minimum(prior)
    remaining = _remaining(prior, var)
    return replace(
        link.h_b, diffuse=diffuse, diffuse_var=var, unresolved=remaining, path_var=link.h_b.path_var * remaining
    )
