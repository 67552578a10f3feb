"""The errors of the hops and their cascade, measured on frames that are drawn from the linearised model."""

import torch
from torch import Tensor

from rismp_torch.layers.schedule.hops import FirstHop
from rismp_torch.layers.schedule.newton import NewtonStep
from rismp_torch.numerics.probes import probes
from rismp_torch.numerics.tensors import abs2, positive
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.models.hops import tuning as tuned


def sampled_errors(newton: NewtonStep, first: FirstHop, count: int) -> tuple[Tensor, Tensor]:
    """Return ``count`` draws of the joint errors of Hr (B, Q, K, N), in its modes, and of Hb (B, Q, N, M)."""
    second = first.second
    true_h_r = probes(first.h_r, count, seed=1) * positive(second.var).sqrt()[:, None]
    true_columns = probes(first.deviation.to(first.h_r.dtype), count, seed=2)
    z = second.send(true_h_r)
    z = z + probes(z[:, 0], count, seed=3) * second.noise_var.sqrt()[:, None]
    columns = newton(first, first.back(second.weigh(z)) - true_columns, tuned.FINAL_EFFORT)
    h_r = second.colouring.h_r(second.fit(z - first.send(columns)) - true_h_r)
    return h_r, first.coloured(columns)[:, :, : first.h_r.shape[2]]


def cascade_error(h_r: Tensor, h_b: Tensor, h_r_errors: Tensor, h_b_errors: Tensor) -> Tensor:
    """Return the error variance (B, 1, N, M) of the hops' product, as a mean over the antennas."""
    h_r, h_b = h_r.mT[:, None], h_b[:, None]
    h_r_errors = h_r_errors.mT
    energy = positive(abs2(h_r).mean(3, keepdim=True))
    own = abs2(h_r_errors).mean(3, keepdim=True)
    # A scale that moves from Hr to Hb cancels in the cascade, so move all of Hr's scale error to Hb first.
    scale = (h_r.conj() * h_r_errors).mean(3, keepdim=True) / energy
    across = abs2(h_r_errors - scale * h_r).mean(3, keepdim=True)
    moved = abs2(h_b_errors + scale * h_b)
    first_order = (across * abs2(h_b) + energy * moved).mean(1, keepdim=True)
    # The product of both errors matters where the frame hardly shows an element.
    products = [
        a.mean(1, keepdim=True) * b.mean(1, keepdim=True) for a, b in ((across, moved), (own, abs2(h_b_errors)))
    ]
    return first_order + torch.minimum(*products)


def routed_errors(problem: Problem, h_r: Tensor, h_b: Tensor, h_r_errors: Tensor, h_b_errors: Tensor) -> Tensor:
    """Return `cascade_error` behind any surface, and between the Q = ``problem.tied`` parts of a user: (B, N, M, Q, Q).

    What arrives at an element leaves by all of its group, so the error is that of the channel under a new setting.
    """
    routes = None if problem.surface is None else problem.surface.routes().double()

    def routed(by_element: Tensor) -> Tensor:
        """Turn (B, draws, N), of the elements that a wave leaves, into that of the elements where it arrives."""
        if routes is not None:
            by_element = (
                (by_element.unflatten(2, (-1, routes.shape[-1]))[..., None] * routes[:, None]).sum(3).flatten(2)
            )
        return by_element[..., None, None]

    h_r = h_r[:, None]
    h_b, h_b_errors = (part.unflatten(-1, (-1, problem.tied)) for part in (h_b[:, None], h_b_errors))
    energy = positive(routed(abs2(h_r).mean(2)))
    scale = routed((h_r.conj() * h_r_errors).mean(2)) / energy
    across = (routed(abs2(h_r_errors).mean(2)) - abs2(scale) * energy).clamp_min(0).mean(1)
    moved = (h_b_errors + scale * h_b).movedim(1, -1)
    moved = (moved @ moved.mH).real / moved.shape[-1]
    own = (h_b[:, 0, ..., None] * h_b[:, 0, ..., None, :].conj()).real
    return across[..., None] * own + (energy[:, 0] + across)[..., None] * moved
