"""What BAMP and BUTAMP need beyond the paper: annealing of the noise level at a high SNR, and calibrated variances."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.layers.paper.rows import whiten
from rismp_torch.layers.vamp.entrywise import first_variable, row_step
from rismp_torch.layers.vamp.exchange import exchange
from rismp_torch.numerics.batches import where_frames
from rismp_torch.numerics.linalg import add_diagonal, cholesky
from rismp_torch.numerics.products import gram_matrix
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power
from rismp_torch.priors import Belief, KnownEntries, Message, SideInformation
from rismp_torch.priors.vectors import working_copy
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.known_rows import flat_belief, has_coupled_prior
from rismp_torch.receivers.paper import tuning as tuned


def rules_for(problem: Problem) -> tuned.Rules:
    """Return the rules for the hops' kind of prior."""
    return (
        tuned.COUPLED if has_coupled_prior(problem) else tuned.DENSE if problem.h_b_prior.is_gaussian else tuned.SPARSE
    )


def whiten_means(h_b: Belief, x: Belief, x_error: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """`whiten` by the means. ``x_error`` (B, M) is each user's error, summed over the slots."""
    return whiten(h_b.mean, x.mean, add_diagonal(gram_matrix(x.mean.mH), x_error + tuned.X_RIDGE))


def _first_level(problem: Problem, inner: bool) -> float:
    return problem.signal_power * (tuned.FIRST_NOISE if inner else tuned.FIRST_PLAIN_NOISE)


def is_cooled(problem: Problem, inner: bool) -> Tensor:
    """Return the frames (B, 1, 1) that `Cooling` applies to, with or without an ``inner`` solve."""
    return problem.noise_var < _first_level(problem, inner)


def _usual_misfit(problem: Problem, row_misfit: Tensor) -> Tensor:
    return row_misfit.sort(1).values[:, row_misfit.shape[1] // 2, None].maximum(problem.noise_var)


@dataclass(frozen=True)
class Cooling:
    """Annealing at a high SNR: a frame's working noise level starts higher and falls. Other frames are left alone.

    Attributes:
        active: the frames that this applies to, (B, 1, 1).
        level: the working noise level, (B, 1, 1).
        unfinished: whether that is still above the frame's own, (B, 1, 1).
    """

    active: Tensor
    level: Tensor
    unfinished: Tensor

    @classmethod
    def at(cls, problem: Problem, noise_var: Tensor, iteration: int, cap: int, inner: bool) -> "Cooling":
        """Return the cooling after so many iterations on all rows. It ends within three quarters of their ``cap``."""
        first = _first_level(problem, inner)
        hold = min(tuned.HOLD, cap // 4)
        steps = (iteration - hold) * (iteration > hold)  # Not max(), which a compiled step could not take.
        noise_var = problem.bound_noise(noise_var)
        in_time = (problem.noise_var / first).clamp_max(1) ** (steps / max(0.75 * cap - hold, 1))
        level = first * in_time.clamp_max(tuned.COOLING**steps)
        active = is_cooled(problem, inner)
        return cls(active, torch.where(active, level.maximum(noise_var), noise_var), active & (level > noise_var))

    def row_noise(self, problem: Problem, row_misfit: Tensor) -> Tensor:
        """Return each row's noise (B, rows, 1): more in an unresolved one, which fits far worse than most."""
        excess = row_misfit - tuned.OUTLIER * _usual_misfit(problem, row_misfit)
        return self.level + (tuned.OUTLIER_SHARE * self.active) * excess.clamp_min(0)

    def residual(self, problem: Problem, row_misfit: Tensor) -> Tensor:
        """Return the misfit (B, 1, 1) for the loop: a geometric mean, so that one unresolved row cannot stall all."""
        typical = (frame_mean((row_misfit + problem.noise_var).log()).exp() - problem.noise_var).clamp_min(0)
        return torch.where(self.active | rules_for(problem).watches_typical_row, typical, frame_mean(row_misfit))


def refit_rows(problem: Problem, x: Belief, h_b: Belief, q: Belief, row_misfit: Tensor, inner: bool) -> Belief:
    """Return the belief about Q (B, K, N) with the part of each unresolved row's error that y shows taken out.

    While iterating, such a row counts as noisy, and so stays far from y. Only frames that `Cooling` applies to change.
    """
    fixed = problem.known_rows.shape[1]
    active = is_cooled(problem, inner)
    a, whitener = whiten_means(h_b, x)
    left = problem.y[:, fixed:] @ whitener - q.mean[:, fixed:] @ a
    ridge = tuned.REFIT_RIDGE * a.shape[1] * positive(power(a))
    inverse = torch.cholesky_solve(a.mH, cholesky(add_diagonal(a.mH @ a, ridge[:, 0])))
    usual = _usual_misfit(problem, row_misfit)
    misfit = positive(row_misfit[:, fixed:])
    share = torch.where(active & (misfit > tuned.OUTLIER * usual), 1 - usual / misfit, 0)
    return Belief(torch.cat([q.mean[:, :fixed], q.mean[:, fixed:] + (share * left) @ inverse], 1), q.var)


def calibrated_beliefs(
    problem: Problem, x: Belief, h_b: Belief, q: Belief, q_prior: KnownEntries, noise_var: Tensor
) -> tuple[Belief, Belief]:
    """Return the beliefs about Hb and Q with wider variances, and their means as they are.

    AMP counts all of y as information on Hb, though fitting Q and X has used part of it. And it takes Û for a matrix
    of full rank, so Q's error is measured on some rows against exact linear steps, and scaled to that.
    """
    _, antennas, elements = q.mean.shape
    _, users, slots = x.mean.shape
    fixed = q_prior.values.shape[1]
    if fixed == antennas:
        return h_b, q
    rules = rules_for(problem)
    first = max(antennas - (rules.check_rows or antennas), fixed)
    sample = slice(first, None)
    prior = working_copy(q_prior.prior)
    if isinstance(prior, SideInformation):
        prior = SideInformation(prior.prior, Message(prior.precision[:, sample], prior.weighted_mean[:, sample]))
    a, whitener = whiten_means(h_b, x, x.var.sum(-1))
    noise = noise_var + problem.signal_power * frame_mean(h_b.var)
    step = row_step(prior, (problem.y[:, sample, :slots], whitener), a, noise)
    start = first_variable(prior, flat_belief(a, antennas - first, elements), step.axis)
    exact, _ = exchange(step, prior, start, rules.check_rounds, rules.check_damping)
    needs_more = is_cooled(problem, inner=True)
    if rules.check_rounds < tuned.CHECK_ROUNDS and needs_more.any():
        further, _ = exchange(step, prior, exact, tuned.CHECK_ROUNDS - rules.check_rounds, rules.check_damping)
        exact = where_frames(needs_more, further, exact)
    measured = frame_mean(exact.belief.var + abs2(q.mean[:, sample] - exact.belief.mean))
    error = q.var[:, fixed:] * (measured / positive(frame_mean(q.var[:, sample]))).clamp_min(1)
    # Cap the error at that of an estimate that is independent of the truth: its own power plus the prior's.
    error = error.minimum(abs2(q.mean[:, fixed:]) + power(q.mean) + frame_mean(q.var))

    open_share = 1 - problem.known_rows.shape[1] / antennas
    by_q = open_share * (exact.freedom * elements / users).clamp_max(1)
    by_x = (1 - problem.pilots.shape[2] / slots) * min(users / min(antennas, elements), 1) * problem.x_prior.is_gaussian
    widened = h_b.var / positive((1 - by_q) * (1 - by_x))
    h_b = Belief(h_b.mean, widened.minimum(power(h_b.mean) + h_b.var))
    return h_b, Belief(q.mean, torch.cat([q.var[:, :fixed], error], 1))
