"""Least squares behind a surface that is not diagonal, whose cascade has an entry for each of its N G routes."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import diagonal, eigh, in_range, whitener
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.scattering import route_cascade
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, widen
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.errors import hops_with_error
from rismp_torch.receivers.joint.evidence import Evidence

_FILL_ROUNDS = 12  # Each halves the error, if half of the routes are measured.


def _span(feeds: Tensor) -> tuple[Tensor, Tensor]:
    """Return orthonormal directions (B, S, R) among the columns of ``feeds`` (B, entries, S), and feeds⁺ along them."""
    if feeds.shape[2] <= feeds.shape[1]:
        values, vectors = eigh(feeds.mH @ feeds)
        basis = vectors * in_range(values)[:, None]
    else:
        values, vectors = eigh(feeds @ feeds.mH)
        basis = feeds.mH @ whitener(values, vectors)
    return basis, (feeds @ basis).mH / positive(values)[..., None]


def _left_out_error(z: Tensor, basis: Tensor, back: Tensor, noise_var: Tensor, least: Tensor) -> Tensor:
    """Return the leave-one-out error (B, 1, 1) of predicting a column of ``z`` from the others, less its own noise.

    That noise is ``noise_var`` if there are spare columns to learn it from, and otherwise its lower bound ``least``.
    """
    leverage = abs2(basis).sum(2)[:, None]
    # Where no column is spare, what the others fail to span counts too, and only Z shows how much that is.
    weight = (basis * abs2(back).sum(2)[:, None]) @ basis.mH
    shown = abs2(z @ weight / positive(diagonal(weight))[:, None]).mean(1, keepdim=True) - least
    return frame_mean(torch.where(leverage < 1 - 1e-6, noise_var * leverage / (1 - leverage), shown)).clamp_min(0)


def _hops(cascade: Tensor, group: int) -> tuple[Tensor, Tensor]:
    """Return Hr (B, K, N) and Hb (B, N, M) from the best rank-one fit to each group's routes."""
    by_group = cascade.unflatten(2, (-1, group, group)).transpose(2, 3).flatten(4).flatten(1, 2)
    h_r, h_b = factor_cascade(by_group)
    return h_r.unflatten(1, (-1, group)).mT.flatten(2), h_b.unflatten(2, (group, -1)).flatten(1, 2)


def least_squares_on_routes(problem: Problem) -> Solution:
    """Return the solution of least norm from the pilots, with the error that it has under a new setting."""
    assert problem.surface is not None
    sizes = problem.sizes
    evidence = Evidence.of_pilots(problem)
    surface = replace(problem.surface, blocks=widen(problem.surface.blocks))
    entries = (sizes.elements * surface.group + problem.direct_path) * sizes.users
    needed = 16 * len(problem.y) * (5 * entries * (sizes.pilots + sizes.antennas) + 6 * sizes.pilots**2)
    require_memory(needed, f"cascade_ls for {entries} unknowns at each antenna", problem.y.device, in_parts=True)
    z, sent = evidence.columns
    routes = surface.by_user(surface.blocks[:, sent.index].flatten(3), 2).permute(0, 3, 2, 1)
    feeds = torch.cat([routes * sent.symbols[:, None], sent.symbols[:, None][:, : problem.direct_path]], 1)
    basis, back = _span(feeds.flatten(1, 2))
    count = routes.shape[1]
    found = (z @ basis @ back).unflatten(2, feeds.shape[1:3])
    cascade, h_d = found[:, :, :count], found[:, :, count:].sum(2)
    channel = surface.channel(cascade) + h_d[:, None]
    freedom = frame_mean(abs2(basis)) * basis[0].numel() * sizes.antennas
    _, noise_var = evidence.noise(channel, freedom, problem.noise_var)
    error = _left_out_error(z, basis, back, widen(problem.bound_noise(noise_var)), widen(problem.noise_min))
    share = error / positive(power(torch.einsum("bkrm,brms->bks", cascade, feeds[:, :count])))
    share = share / (1 - share).clamp_min(0.1)  # A predicted NMSE is taken over the estimate's power plus its error.
    # Symmetric settings measure only the sum of two routes. The hops' own fit fills in what is not measured.
    h_r, h_b = _hops(cascade, surface.group)
    for _ in range(_FILL_ROUNDS):
        whole = torch.cat([route_cascade(h_r, h_b, surface.group), found[:, :, count:]], 2).flatten(2)
        filled = whole + (z - whole @ feeds.flatten(1, 2)) @ basis @ back
        h_r, h_b = _hops(filled.view_as(found)[:, :, :count], surface.group)
    h_r = h_r.to(problem.y)
    h_b = h_b.to(problem.y)
    cascade = cascade.to(problem.y)
    share = share.to(noise_var)
    by_element = (share * power(h_r) * power(h_b))[:, None].expand(-1, -1, *h_b.shape[1:])
    hops = dict(zip(("h_r", "h_b"), hops_with_error(h_r, h_b, by_element), strict=True))
    var = (share * power(cascade))[:, None].expand(-1, -1, *cascade.shape[2:])
    direct = h_d.to(problem.y) if problem.direct_path else None
    return evidence.solution(channel, noise_var, None, **hops, h_d=direct, cascade=cascade, cascade_var=var)
