"""What the receivers for one phase setting share. They work on Q = Hr Φ, and start from its known rows."""

from collections.abc import Mapping
from types import MappingProxyType

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import abs2, positive
from rismp_torch.priors import Belief, KnownEntries, Message, Prior, SideInformation
from rismp_torch.priors.vectors import couples_entries, placed
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.calibration.one_setting import as_the_rows_show


def flat_belief(like: Tensor, rows: int, columns: int) -> Belief:
    """Return mean 0 and variance 1, (B, rows, columns), for the frames of ``like``."""
    mean = like.new_zeros(len(like), rows, columns)
    return Belief(mean, torch.ones_like(mean.real))


def no_message(like: Tensor, rows: int, columns: int) -> Message:
    """Return a message (B, rows, columns) that says nothing."""
    mean = like.new_zeros(len(like), rows, columns)
    return Message(torch.zeros_like(mean.real), mean)


def _rows_message(problem: Problem, var: Tensor) -> Message:
    precision = (var * positive(abs2(problem.phases))).reciprocal().clamp_max(1e10)
    return Message(precision, precision * (problem.known_rows * problem.phases))


def h_b_prior(problem: Problem) -> Prior:
    """Return Hb's prior, set up so that a prior on whole vectors takes each element's row as one."""
    return placed(problem.h_b_prior, _shaped(problem, problem.sizes.elements, problem.sizes.users), -1)


def _h_r_prior(problem: Problem, known: Tensor | None = None) -> Prior:
    return placed(problem.h_r_prior, _shaped(problem, problem.y.shape[1], problem.sizes.elements), -2, known)


def _shaped(problem: Problem, rows: int, columns: int) -> Tensor:
    return problem.y[:, :1, :1].expand(-1, rows, columns)


def has_coupled_prior(problem: Problem) -> bool:
    """Tell whether either hop's prior couples entries, as one for paths off the grid does."""
    return couples_entries(problem.h_r_prior) or couples_entries(problem.h_b_prior)


def start_rows(problem: Problem) -> Belief:
    """Return what is known of Q's first rows (B, Kp, N) before y is used."""
    if problem.known_rows_var is None:
        return Belief(problem.known_rows * problem.phases, torch.zeros_like(problem.known_rows.real))
    return _h_r_prior(problem)(_rows_message(problem, problem.known_rows_var))


def q_prior(problem: Problem) -> tuple[KnownEntries, Belief]:
    """Return Q's prior, and a first belief about the rows that it leaves open. Rows given with an error stay open."""
    rows = start_rows(problem)
    unknown = problem.y.shape[1] - rows.mean.shape[1]
    open_rows = flat_belief(problem.y, unknown, rows.mean.shape[2])
    if problem.known_rows_var is None:
        return KnownEntries(_h_r_prior(problem, rows.mean), rows.mean, dim=-2), open_rows
    side = _rows_message(problem, problem.known_rows_var)
    prior: Prior = SideInformation(
        _h_r_prior(problem),
        Message(pad(side.precision, (0, 0, 0, unknown)), pad(side.weighted_mean, (0, 0, 0, unknown))),
    )
    whole = Belief(torch.cat([rows.mean, open_rows.mean], 1), torch.cat([rows.var, open_rows.var], 1))
    return KnownEntries(prior, rows.mean[:, :0], dim=-2), whole


def solution_from_q(
    problem: Problem, x: Belief, h_b: Belief, q: Belief, noise_var: Tensor, data: Message, x_prior: Prior
) -> Solution:
    """Return the solution for a belief about Q's first rows or all of them; rows not reached yet have their prior."""
    missing = problem.y.shape[1] - q.mean.shape[1]

    def all_rows(rows: Tensor, rest: float = 0.0) -> Tensor:
        return pad(rows, (0, 0, 0, missing), value=rest) if missing else rows

    channel = all_rows(q.mean @ h_b.mean)
    h_b, q = as_the_rows_show(problem, h_b, q)
    mean, var = all_rows(q.mean), all_rows(q.var, 1.0)
    # An element that is switched off reveals nothing of its column of Hr, which keeps the prior.
    gain = abs2(problem.phases)
    inverse_gain = torch.where(gain > 0, positive(gain).reciprocal(), 0)
    h_r = Belief(mean * (problem.phases.conj() * inverse_gain), torch.where(gain > 0, var * inverse_gain, 1))
    if problem.known_rows_var is None:
        known = problem.known_rows.shape[1]
        h_r = KnownEntries(problem.h_r_prior, problem.known_rows, dim=-2).complete(
            Belief(h_r.mean[:, known:], h_r.var[:, known:])
        )
    return Solution(x, channel[:, None], noise_var, data, h_b, h_r, x_prior=x_prior)


class KnownRowsReceiver(Receiver):
    """A receiver for one phase setting, which tells the hops apart by the known rows."""

    features: Mapping[str, str] = MappingProxyType({"schedule": "refuses", "direct_path": "refuses"})
    unrolls_rivals = False  # They run to convergence, and would stand in for the unrolled iterations.

    def check_sizes(self, sizes: Sizes) -> None:
        if sizes.known_rows == 0:
            raise InputError(
                f"{type(self).__name__} needs known_rows to tell the hops apart; without them, use algorithm=auto"
            )
