"""What the receivers for one phase setting share. They work on Q = Hr Φ, and start from its known rows."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, row_power
from rismp_torch.priors import Belief, KnownEntries, Message, Prior, SideInformation
from rismp_torch.priors.vectors import couples_entries, placed
from rismp_torch.problem import Problem, Solution
from rismp_torch.receivers.base import Receiver

_CROWDED = 4.0  # Times the mean power, from which a beam holds more paths than can be parted.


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
    """Return Hb's prior, told that each element's vector is a row."""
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


def _at_least(belief: Belief, error: Tensor, dim: int) -> Belief:
    """Return ``belief`` with its variances raised alike along ``dim``, until their mean there reaches ``error``."""
    return Belief(belief.mean, belief.var + (error - belief.var.mean(dim, keepdim=True)).clamp_min(0))


def _with_scale_errors(problem: Problem, h_b: Belief, q: Belief, noise_var: Tensor) -> tuple[Belief, Belief]:
    """Widen each element's variances to the error of its scale, which only the known rows fix."""
    seen = row_power((problem.known_rows * problem.phases).mT) * (problem.sizes.known_rows * problem.sizes.slots)
    own = row_power(h_b.mean)
    share = (1 + seen * own * (problem.sizes.users / noise_var)).reciprocal()
    return _at_least(h_b, share * own, 2), _at_least(q, (share * row_power(q.mean.mT)).mT, 1)


def _with_crowded_rows(problem: Problem, q: Belief) -> Belief:
    """Widen the variances of beams that paths crowd into, however well a few paths seem to fit them.

    M users measure M of a row's N directions. A prior of paths fills in the others, but not in such a beam.
    """
    if not couples_entries(problem.h_r_prior):
        return q
    unmeasured = max(problem.sizes.elements / problem.sizes.users - 1, 0)
    error = (row_power(q.mean) - _CROWDED * power(q.mean)) * unmeasured
    return _at_least(q, error, 2)


def _without_unseen(problem: Problem, h_b: Belief, q: Belief) -> tuple[Belief, Belief]:
    """Put the elements that the known rows hardly see back to their prior, at the power that y shows.

    Such an element still helps to fit y, but with any scale and phase, or in another such element's place. The others
    stand in for it too, so whatever power they have beyond y's is error, and they are shrunk by as much.
    """
    if (unseen := problem.unseen) is None:
        return h_b, q

    def seen_mean(values: Tensor) -> Tensor:
        return frame_mean(values * ~unseen) / frame_mean((~unseen).to(values))

    first, h_b_power = problem.sizes.known_rows, positive(seen_mean(abs2(h_b.mean)))
    h_b = Belief(h_b.mean * ~unseen, torch.where(unseen, h_b_power, h_b.var))
    if q.mean.shape[1] == first:
        return h_b, q
    q_power = power(problem.y[:, first:]) / (problem.signal_power * h_b_power)
    mean, var = q.mean[:, first:], q.var[:, first:]
    kept = (q_power / positive(seen_mean(abs2(mean).mT))).clamp_max(1)
    kept = torch.where(unseen.any(1, keepdim=True), kept * ~unseen.mT, 1)
    mean, var = mean * kept, kept * var + (1 - kept) * q_power
    return h_b, Belief(torch.cat([q.mean[:, :first], mean], 1), torch.cat([q.var[:, :first], var], 1))


def solution_from_q(
    problem: Problem, x: Belief, h_b: Belief, q: Belief, noise_var: Tensor, data: Message, x_prior: Prior
) -> Solution:
    """Return the solution for a belief about Q's first rows or all of them; rows not reached yet have their prior."""
    missing = problem.y.shape[1] - q.mean.shape[1]

    def all_rows(rows: Tensor, rest: float = 0.0) -> Tensor:
        return pad(rows, (0, 0, 0, missing), value=rest) if missing else rows

    channel = all_rows(q.mean @ h_b.mean)
    h_b, q = _without_unseen(problem, *_with_scale_errors(problem, h_b, q, problem.bound_noise(noise_var)))
    q = _with_crowded_rows(problem, q)
    mean, var = all_rows(q.mean), all_rows(q.var, 1.0)
    # An element that is off shows nothing of its column, which keeps the prior.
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

    def check(self, blocks: int, known_rows: int, direct_path: bool) -> None:
        name = type(self).__name__
        if blocks > 1:
            raise InputError(f"{name} takes one setting of phases, not {blocks}; use algorithm=auto for a schedule")
        if known_rows == 0:
            raise InputError(f"{name} needs known_rows to tell the hops apart; without them, use algorithm=auto")
        if direct_path:
            raise InputError(f"{name} has no direct_path; use algorithm=auto with a schedule of phases")
