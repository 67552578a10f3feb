"""Users that see only a part of the surface. Their paths are plane waves within that region, and zero outside."""

import torch
from torch import Tensor

from rismp_torch.layers.paths.regions import best_rectangle
from rismp_torch.numerics.reflection import under_settings
from rismp_torch.numerics.tensors import abs2, frame_mean, positive
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.models.paths.state import PathState, geometries
from rismp_torch.receivers.models.paths.steps import feed, reflected

# An element is inside a region above this share of the region's power. A fit that ignores the region leaks about that
# much to the first elements outside.
_EDGE = 0.2
_DARK = 0.12  # The power outside over that inside, below which fading is an unlikely cause.
_LEAST_HIDDEN = 0.1  # Regions are fitted only if they hide this share of the elements, as a mean over the users.


def regions_in(problem: Problem, solution: Solution) -> tuple[Tensor, Tensor]:
    """Return the regions (B, M, N) that the users' power in Hb suggests, and whether (B, 1, 1) they are worth a fit."""
    assert solution.h_b is not None
    powers = abs2(solution.h_b.mean).unflatten(1, (problem.subcarrier_count, -1)).mean(1).mT
    inside = torch.ones_like(powers)
    for _ in range(2):
        level = positive((powers * inside).sum(2, keepdim=True) / inside.sum(2, keepdim=True))
        inside = best_rectangle((powers / level).clamp_max(2 * _EDGE + 0.2) - _EDGE, geometries(problem)[1].ris)
    outside = (powers * (1 - inside)).sum(2, keepdim=True) / (1 - inside).sum(2, keepdim=True).clamp_min(1)
    inside = inside.where(outside < _DARK * level, 1)
    return inside, frame_mean(1 - inside) > _LEAST_HIDDEN


def refitted_regions(problem: Problem, state: PathState) -> Tensor:
    """Return the regions (B, M, N) in which each user's paths, continued over the whole surface, explain y best."""
    geometry = geometries(problem, state.measured.on_data)[1]
    h_r = state.link.h_r.mean
    whole = torch.cat([geometry.hop(paths) for paths in state.link.h_b.paths], 2)
    sent = feed(problem.schedule, state.link.h_b.specular, state.measured)
    matched = sent.to_hop(h_r, reflected(problem, state) - sent.send(h_r))
    curvature = under_settings(state.measured.energies.mT, abs2(problem.schedule).mT) * abs2(h_r).sum(2, keepdim=True)
    # The energy of y that an element's entry explains if it is switched on, with all other entries as they are.
    heard = matched + curvature * state.link.h_b.specular
    return best_rectangle((2 * (whole.conj() * heard).real - curvature * abs2(whole)).sum(1), geometry.ris)
