"""Variances with one setting, where only the known rows tell the hops apart."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, row_power, widen
from rismp_torch.priors import Belief
from rismp_torch.priors.vectors import couples_entries
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution

_CROWDED = 4.0  # A beam with this many times the mean power holds more paths than can be resolved.
_SMALL_LINK = 2**21  # The largest M N³ at which two elements can look alike in the known rows.
_SPARSE_ROUNDS = 20
_SHOWN = 3.0  # An entry that would have gained this many nats, and was not found, is taken as absent.


def at_least(belief: Belief, error: Tensor, dim: int | tuple[int, int] = (1, 2)) -> Belief:
    """Return ``belief`` with its variances raised alike along ``dim``, until their mean there reaches ``error``."""
    return Belief(belief.mean, belief.var + (error - belief.var.mean(dim, keepdim=True)).clamp_min(0))


def _with_crowded_rows(problem: Problem, q: Belief) -> Belief:
    """Widen the variances of beams that paths crowd into, however well a few paths seem to fit them.

    M users measure M of a row's N directions. A prior of paths fills in the others, but not in such a beam.
    """
    if not couples_entries(problem.h_r_prior):
        return q
    unmeasured = max(problem.sizes.elements / problem.sizes.users - 1, 0)
    error = (row_power(q.mean) - _CROWDED * power(q.mean)) * unmeasured
    return at_least(q, error, 2)


def _without_unseen(problem: Problem, h_b: Belief, q: Belief) -> tuple[Belief, Belief]:
    """Put the elements that the known rows hardly see back to their prior, at the power that y shows.

    Such an element still helps to fit y, but with any scale and phase, or swapped with another such element. The other
    elements' columns of Q absorb part of it, so any power that they have beyond y's is error, and is shrunk away.
    """
    if (unseen := problem.unseen) is None:
        return h_b, q

    def seen_mean(values: Tensor) -> Tensor:
        return frame_mean(values * ~unseen) / frame_mean((~unseen).to(values))

    first = problem.sizes.known_rows
    h_b_power = positive(seen_mean(abs2(h_b.mean)))
    h_b = Belief(h_b.mean * ~unseen, torch.where(unseen, h_b_power, h_b.var))
    if q.mean.shape[1] == first:
        return h_b, q
    q_power = power(problem.y[:, first:]) / (problem.signal_power * h_b_power)
    mean, var = q.mean[:, first:], q.var[:, first:]
    kept = (q_power / positive(seen_mean(abs2(mean).mT))).clamp_max(1)
    kept = torch.where(unseen.any(1, keepdim=True), kept * ~unseen.mT, 1)
    mean, var = mean * kept, kept * var + (1 - kept) * q_power
    return h_b, Belief(torch.cat([q.mean[:, :first], mean], 1), torch.cat([q.var[:, :first], var], 1))


def as_the_rows_show(problem: Problem, h_b: Belief, q: Belief) -> tuple[Belief, Belief]:
    """Return the beliefs about Hb and Q = Hr Φ with the errors that a receiver's own messages do not carry."""
    h_b, q = _without_unseen(problem, h_b, q)
    return h_b, _with_crowded_rows(problem, q)


def with_rival_supports(problem: Problem, solution: Solution) -> Solution:
    """Widen the variances of a sparse Hb where another support fits the known rows as well, with one setting.

    The other rows fit any mixture of the elements. On a small link, two elements can also look alike in the known rows,
    and a sparse fit then picks one of them with confidence. So an entry counts as in doubt if the entries found could
    stand in for it.
    """
    h_b = solution.h_b
    sizes = problem.sizes
    if h_b is None or problem.h_b_prior.is_gaussian or sizes.users * sizes.elements**3 > _SMALL_LINK:
        return solution
    rows = widen(problem.known_rows * problem.phases)
    energy = widen(abs2(h_b.mean) + h_b.var).mT
    slots = sizes.pilots if problem.x_prior.is_gaussian else sizes.slots
    gram = (rows.mH @ rows * (slots / problem.bound_noise(solution.noise_var)))[:, None]

    def covariance(prior: Tensor) -> Tensor:
        scale = positive(prior[..., None] * prior[..., None, :]).sqrt()
        return inverse(add_diagonal(gram * scale, 1.0)) * scale

    # The nats that an entry of the usual size would gain, given the entries that have been found.
    usual = frame_sum(energy.square()) / positive(2 * frame_sum(energy))
    shown = (diagonal(gram) - diagonal(gram @ covariance(energy) @ gram)).clamp_min(0) * usual
    var = diagonal(covariance(energy + frame_mean(energy) / (1 + shown / _SHOWN).square()))

    # Message passing can also settle on too many entries. Sparse Bayesian learning looks for fewer that do as well.
    found = widen(h_b.mean).mT
    matched = gram @ found[..., None]
    prior = frame_mean(energy).expand_as(energy)
    for _ in range(_SPARSE_ROUNDS):
        spread = covariance(prior)
        rival = (spread @ matched)[..., 0]
        used = 1 - diagonal(spread) / positive(prior)
        prior = abs2(rival) / used.clamp_min(1e-9)
    own_count = (1 - diagonal(covariance(energy)) / positive(energy)).sum(2, keepdim=True)
    var = var.maximum(abs2(rival - found) * torch.sigmoid(own_count - used.sum(2, keepdim=True) - 1))
    var = h_b.var.maximum(var.mT.to(h_b.var))
    # An entry that is in doubt is also shrunk, as a Wiener filter would.
    kept = (abs2(h_b.mean) + h_b.var) / positive(abs2(h_b.mean) + var)
    return replace(solution, h_b=Belief(h_b.mean * kept, var))
