"""The error of a cascade and of its hops, each from the other."""

from dataclasses import replace

from torch import Tensor

from rismp_torch.numerics.linalg import diagonal
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import abs2, frame_sum, positive
from rismp_torch.priors import Belief
from rismp_torch.problem.solution import AnySolution


def hops_with_error(h_r: Tensor, h_b: Tensor, error: Tensor) -> tuple[Belief, Belief]:
    """Return beliefs about the hops, with their product's ``error`` (B, 1, N, M) split by their numbers of unknowns."""
    _, antennas, _ = h_r.shape
    users = h_b.shape[2]
    error = error[:, 0]
    h_r_power, h_b_power = abs2(h_r).mean(1)[..., None], abs2(h_b).mean(2, keepdim=True)
    gram = h_r @ h_r.mH
    modes = (frame_sum(diagonal(gram)).square() / positive(frame_sum(abs2(gram)))).clamp(1, antennas)
    # Hr's whole power counts, so that an element whose estimate is nearly zero does not put all its error on Hb.
    whole = h_r_power + error.mean(2, keepdim=True) / positive(h_b_power)
    h_b_var = (users - 0.5) / (modes + users - 1) * error / positive(whole)
    left = (error - h_r_power * h_b_var).sum(2, keepdim=True).clamp_min(0)
    h_r_var = left / positive((abs2(h_b) + h_b_var).sum(2, keepdim=True))
    return Belief(h_r, h_r_var.mT.expand_as(h_r)), Belief(h_b, h_b_var)


def with_cascade(solution: AnySolution, cascade: Tensor, error: Tensor) -> AnySolution:
    """Return ``solution`` with this ``cascade`` (B, K, N, M) and its ``error``, and its rank-one fit as the hops."""
    h_r, h_b = factor_cascade(cascade)
    unfactored = abs2(cascade - h_r[..., None] * h_b[:, None]).mean(1, keepdim=True)
    h_r_belief, h_b_belief = hops_with_error(h_r, h_b, error + unfactored)
    return replace(solution, h_r=h_r_belief, h_b=h_b_belief, cascade=cascade, cascade_var=error)
