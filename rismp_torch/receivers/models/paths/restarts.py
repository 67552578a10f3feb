"""When `PathEM`'s search starts again, which result it keeps, and what their disagreement says."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.layers.paths.geometry import Geometry, Paths
from rismp_torch.numerics.batches import where_frames
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power
from rismp_torch.receivers.models.paths import tuning as tuned
from rismp_torch.receivers.models.paths.state import Link, PathState, geometries


def excess(link: Link, state: PathState) -> Tensor:
    """Return the misfit (B, 1, 1) of ``link`` in y's strong modes beyond the noise's, in standard deviations."""
    strong = state.strong_modes()
    samples = frame_sum(strong) * state.measured.columns
    # Each mode was estimated from y, so it also holds the noise that its K entries were fitted to.
    expected = samples + frame_sum(strong) * link.misfit.shape[1] - link.h_b.freedom - link.h_r.freedom
    return (frame_sum(link.misfit * strong) / link.noise_var - expected) / samples.sqrt()


def _is_loaded(link: Link, state: PathState, geometry: Geometry) -> Tensor:
    """Tell (B, 1, 1) whether a band's paths have so many parameters that they prove nothing by fitting."""
    if not geometry.band:
        return torch.zeros_like(link.noise_var, dtype=torch.bool)
    return link.load(state.measured) > tuned.SAFE_LOAD


def explains(link: Link, state: PathState, geometry: Geometry) -> Tensor:
    """Tell (B, 1, 1) whether ``link`` leaves only noise in y's strong modes, where wrong paths could not."""
    proves_nothing = _is_loaded(link, state, geometry)
    return (excess(link, state) < tuned.UNEXPLAINED) & ~proves_nothing


def _has_twins(link: Link, geometry: Geometry) -> Tensor:
    """Tell (B, 1, 1) whether two paths of Hr share a beam. They may be a strong user's, put in the wrong hop."""
    (h_r,) = link.h_r.paths
    beams = geometry.row_waves(h_r.angles) * h_r.gains
    matters = h_r.powers > tuned.TWIN_POWER * h_r.powers.amax(1, keepdim=True)
    beams = beams * (matters * positive(abs2(beams).sum(-1)).rsqrt())[..., None]
    return frame_sum(abs2(beams @ beams.mH).triu(1) > tuned.TWIN_OVERLAP) > 0


def _gap(one: Link, other: Link) -> Tensor:
    """Return how far (B, 1, 1) two links' cascades are apart: 0 if equal, and 1 if they have nothing in common."""

    def inner(a: Link, b: Link) -> Tensor:
        h_r, h_b = (torch.linalg.vecdot(x.specular, y.specular, dim=2) for x, y in ((a.h_r, b.h_r), (a.h_b, b.h_b)))
        return frame_sum((h_r * h_b).real)

    return (1 - 2 * inner(one, other) / positive(inner(one, one) + inner(other, other))).clamp(0, 1)


def _is_found(link: Link, state: PathState, disagreement: Tensor) -> Tensor:
    """Tell (B, 1, 1) whether ``link`` needs no further start: it explains y, or another start found it too."""
    geometry, _ = geometries(state.problem)
    # Where many paths could fit, another start must end within their error.
    error = link.cascade_errors.mean(1, keepdim=True) / positive(power(link.h_b.mean))
    is_close = ~_is_loaded(link, state, geometry) | (disagreement < tuned.SAME_FIT * error)
    agrees = (disagreement < tuned.AGREED) & is_close
    return agrees | (explains(link, state, geometry) & ~_has_twins(link, geometry))


def keep_best(state: PathState) -> PathState:
    """End a start. Keep the better of its ``link`` and the ``kept`` one, and judge whether the search may stop."""
    best = state.link
    disagreement = state.disagreement
    if state.kept is not None:
        new, old = (state.score(link.misfit) + link.h_r.cost + link.h_b.cost for link in (state.link, state.kept))
        gap = _gap(state.link, state.kept)
        disagreement = torch.where(new < old, gap, gap.minimum(disagreement))
        best = where_frames(new < old, state.link, state.kept)
    return replace(state, kept=best, disagreement=disagreement, is_found=_is_found(best, state, disagreement))


def with_earliest_delays(link: Link, state: PathState) -> Link:
    """Return ``link``, with each user's paths at the earliest delays that the pilots cannot tell from theirs.

    New paths are sought among those, but a search can carry both hops' delays away together.
    """
    _, geometry = geometries(state.problem)
    if geometry.comb == 1:
        return link
    period = math.tau / geometry.comb
    common = link.h_r.paths[0].strongest_first().angles[:, :1, :1]
    energies = state.measured.energies.sum(2)
    users = []
    for paths, sent in zip(link.h_b.paths, energies.unbind(-1), strict=True):
        # A delay turns the phase backwards, so the window of angles ends just above 0.
        shift = -period * ((paths.angles[..., :1] + common) / period - geometry.earliest).ceil()
        seen = (geometry.delay_waves(shift) * sent[:, None]).sum(-1, keepdim=True)
        # Under a cover code the alias is another user's, and the path stays.
        same = seen.abs() > tuned.ALIAS_OVERLAP * sent.sum(-1)[:, None, None]
        angles = torch.cat([paths.angles[..., :1] + shift * same, paths.angles[..., 1:]], -1)
        users.append(Paths(torch.where(same, paths.gains * seen.sgn().conj(), paths.gains), angles))
    specular = torch.cat([geometry.hop(paths) for paths in users], 2)
    return replace(link, h_b=replace(link.h_b, paths=tuple(users), specular=specular))
