"""The error of a cascade and of its hops, each from the other."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import diagonal
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    positive,
)
from rismp_torch.priors import Belief
from rismp_torch.problem import Solution
from rismp_torch.problem.estimate import product_error


def cascade_of(solution: Solution) -> Tensor:
    """Return the cascade (B, K, N, M) of a ``solution`` that has hops."""
    assert solution.h_r is not None
    assert solution.h_b is not None
    return solution.h_r.mean[..., None] * solution.h_b.mean[:, None] if solution.cascade is None else solution.cascade


def cascade_error(solution: Solution) -> Tensor:
    """Return the error variance (B, 1, N, M) that ``solution`` claims for `cascade_of` it."""
    assert solution.h_r is not None
    assert solution.h_b is not None
    return product_error(solution.h_r, solution.h_b) if solution.cascade_var is None else solution.cascade_var


def predicted_error(solution: Solution) -> Tensor:
    """Return the mean of `cascade_error`, (B, 1, 1); 0 without hops."""
    return torch.zeros_like(solution.noise_var) if solution.h_r is None else frame_mean(cascade_error(solution))


def hops_with_error(h_r: Tensor, h_b: Tensor, error: Tensor) -> tuple[Belief, Belief]:
    """Return beliefs about the hops whose product has the ``error`` (B, 1, N, M), shared as their unknowns are."""
    (_, antennas, _), users, error = h_r.shape, h_b.shape[2], error[:, 0]
    h_r_power, h_b_power = abs2(h_r).mean(1)[..., None], abs2(h_b).mean(2, keepdim=True)
    gram = h_r @ h_r.mH
    modes = (frame_sum(diagonal(gram)).square() / positive(frame_sum(abs2(gram)))).clamp(1, antennas)
    # Hr's whole power counts, so that an element whose estimate is nearly zero does not put all its error on Hb.
    whole = h_r_power + error.mean(2, keepdim=True) / positive(h_b_power)
    h_b_var = (users - 0.5) / (modes + users - 1) * error / positive(whole)
    left = (error - h_r_power * h_b_var).sum(2, keepdim=True).clamp_min(0)
    h_r_var = left / positive((abs2(h_b) + h_b_var).sum(2, keepdim=True))
    return Belief(h_r, h_r_var.mT.expand_as(h_r)), Belief(h_b, h_b_var)


def with_cascade(solution: Solution, cascade: Tensor, error: Tensor) -> Solution:
    """Return ``solution`` with this ``cascade`` (B, K, N, M) and its ``error``, and its rank-one fit as the hops."""
    h_r, h_b = factor_cascade(cascade)
    unfactored = abs2(cascade - h_r[..., None] * h_b[:, None]).mean(1, keepdim=True)
    h_r_belief, h_b_belief = hops_with_error(h_r, h_b, error + unfactored)
    return replace(solution, h_r=h_r_belief, h_b=h_b_belief, cascade=cascade, cascade_var=error)


def widened(solution: Solution, factor: Tensor) -> Solution:
    """Return ``solution`` with the variances of its hops and its cascade times ``factor`` (B, 1, 1)."""
    h_r, h_b = (None if hop is None else Belief(hop.mean, hop.var * factor) for hop in (solution.h_r, solution.h_b))
    cascade_var = None if solution.cascade_var is None else solution.cascade_var * factor[:, None]
    return replace(solution, h_r=h_r, h_b=h_b, cascade_var=cascade_var)
