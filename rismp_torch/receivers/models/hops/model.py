"""Newton's method on two Gaussian hops, under any setting and any symbols in each slot. docs/algorithms.md derives it.

Alternating between the hops converges slowly where their errors are coupled, and its variances miss that coupling.
So Hr is eliminated exactly, and Hb takes Newton steps on what remains. It works in double precision.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.schedule.excitation import MatrixExcitation
from rismp_torch.layers.schedule.hops import FirstHop, SecondHop
from rismp_torch.layers.schedule.newton import NewtonStep
from rismp_torch.numerics.large import DENSE
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh
from rismp_torch.numerics.probes import probes
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, real_inner, widen
from rismp_torch.priors import Belief
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.errors import hops_with_error
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.driver import Fit, Model
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.models.hops import tuning as tuned
from rismp_torch.receivers.models.hops.errors import cascade_error, routed_errors, sampled_errors
from rismp_torch.receivers.models.hops.priors import HopPriors, first_priors, knows_a_hop
from rismp_torch.receivers.models.hops.start import linear_start, matched_start
from rismp_torch.receivers.models.linear import LinearModel, columns_of


@dataclass(frozen=True)
class HopFit(Fit):
    """Both hops, with Hr in its modes.

    Attributes:
        h_r, columns: (B, K, N) and (B, D, M). Their variances take the other hop's scale as given.
        channel: under each setting, (B, P, K, M).
        ahead: the columns' white coordinates after the step that the next iteration begins with.
        pulls: the shrinkage that each hop's errors put on the other, from `HopPriors.pulls`.
        level, last_level: the working noise level, which starts high and falls to ``noise_var``; and the one before.
        linear_error: the cascade's mean error variance in the linear estimate, (B, 1, 1).
        freedom: the degrees of freedom used, (B, 1, 1).
    """

    priors: HopPriors
    h_r: Belief
    columns: Belief
    channel: Tensor
    ahead: Tensor
    pulls: tuple[Tensor, Tensor]
    level: Tensor
    last_level: Tensor
    noise_var: Tensor
    linear_error: Tensor
    freedom: Tensor


def _probe_count(problem: Problem, values: int, most: int) -> int:
    """Return how many random probes give so many ``values`` a user, up to ``most``. Many users need fewer probes."""
    sizes = problem.sizes
    alone = min(math.ceil(values / sizes.elements), most)
    return min(alone, max(alone * tuned.FEW_USERS // sizes.users, 2))


def _leaked(z: Tensor, lit: Tensor, noise_var: Tensor) -> Tensor:
    """Return the power (B, K, 1) that noise has turned into each empty mode of an Hr of low rank, and 0 for the others.

    A mode is empty if noise alone could fill its row of ``z`` (B, K, S), while a few others hold far more.
    """
    energies = abs2(z).mean(2, keepdim=True)
    edge = (1 + (z.shape[1] / z.shape[2]) ** 0.5) ** 2 * noise_var
    faint = energies < edge
    is_low_rank = frame_mean(energies * ~faint) > tuned.LOW_RANK * edge * frame_mean((~faint).to(energies))
    rank = frame_sum(~faint)
    return (faint & is_low_rank & (rank < min(z.shape[1:]) / 2)) * rank * noise_var / positive(frame_sum(abs2(lit)))


def _across_scales(drawn: Tensor, white: Tensor, problem: Problem) -> Tensor:
    """Take out of probes (B, Q, D, M) what only moves the scale of an element, or a group, to the other hop."""
    h_b, h_d = drawn.tensor_split([problem.sizes.elements], 2)
    groups = h_b.shape[2] // (problem.surface.group if problem.surface else 1)
    along, grouped = white.reshape(len(white), 1, groups, -1), h_b.reshape(*h_b.shape[:2], groups, -1)
    along = along * positive(abs2(along).sum(-1, keepdim=True)).rsqrt()
    return torch.cat([(grouped - along * torch.linalg.vecdot(along, grouped)[..., None]).view(h_b.shape), h_d], 2)


def _channel(problem: Problem, h_r: Tensor, h_b: Tensor) -> Tensor:
    """Return the reflected channel (B, P, K, M) under each setting."""
    if problem.surface is None:
        return effective_channel(h_r, widen(problem.schedule), h_b)
    return h_r[:, None] @ replace(problem.surface, blocks=widen(problem.surface.blocks)).leaving(h_b)


def _first_hop(fit: HopFit, h_r: Tensor, second: SecondHop, pull: Tensor) -> tuple[FirstHop, Tensor]:
    """Return the columns' problem under their prior and Hb's ``pull``, and the inverse of its ``mixing``."""
    var = fit.priors.column_site().var
    deviation = positive(var).sqrt() * (var > 0)
    values, vectors = eigh(add_diagonal(pull * (deviation[:, :1] * deviation[:, :1].mT), 1.0))
    mixing, unmixing = ((vectors * values[:, None] ** exponent) @ vectors.mH for exponent in (-0.5, 0.5))
    return FirstHop(fit.evidence.columns[1], h_r, second, deviation, mixing), unmixing


@dataclass(frozen=True)
class _Step:
    """Newton's step (B, D, M) in white coordinates, and what probes have measured beside it.

    Attributes:
        gain: the log-likelihood that the step gains, in nats, (B, 1, 1).
        h_b_remain, h_d_remain: the share of each user's prior variance that is left, (B, 1, M).
        freedom, h_b_freedom: the degrees of freedom of the columns, and of Hb with its free scales, (B, 1, 1).
        partly: the sum of f (1 − f) over Hb's directions, each fitted by the share f, (B, 1, 1).
    """

    move: Tensor
    gain: Tensor
    h_b_remain: Tensor
    h_d_remain: Tensor
    freedom: Tensor
    h_b_freedom: Tensor
    partly: Tensor


class HopModel(Model):
    """Gaussian hops and a Gaussian direct path, with whatever means, covariances and rows are known.

    Args:
        low_rank: also learn the spatial modes of Hr, and the power in each, if nothing is known of it.
        uses_data: as for `Model`.
        attempt: behind a surface that is not diagonal, a later one starts elsewhere and lowers the noise more slowly.
    """

    tolerance = tuned.TOLERANCE

    def __init__(self, low_rank: bool = True, uses_data: bool = True, attempt: int = 0) -> None:
        self.newton = NewtonStep()
        self.low_rank = low_rank
        self.uses_data = uses_data
        self.attempt = attempt

    def _learns_modes(self, problem: Problem) -> bool:
        is_open = not knows_a_hop(problem) and getattr(problem.statistics, "h_r_cov", None) is None
        return self.low_rank and is_open and problem.surface is None

    def start(self, evidence: Evidence) -> HopFit:
        problem = evidence.problem
        zero = torch.zeros_like(widen(evidence.problem.noise_var))
        z, sent = evidence.columns
        if knows_a_hop(problem) or isinstance(sent, MatrixExcitation):
            priors = first_priors(problem)
            reflected = zero + problem.signal_power
            linear_error = zero
            white = torch.zeros_like(priors.column_mean)
            if isinstance(sent, MatrixExcitation) and not knows_a_hop(problem):
                white = matched_start(z, sent, priors, self.attempt)
        else:
            linear = LinearModel().first_fit(evidence)
            for _ in range(tuned.START_ROUNDS):
                linear = LinearModel().update(linear, Control(0, zero, zero))
            by_antenna = z - linear.found.h_d @ sent.symbols if sent.direct_path else z
            is_sparse = problem.names_prior and not problem.h_r_prior.is_gaussian
            modes = eigh(by_antenna @ by_antenna.mH)[1] if self._learns_modes(problem) and not is_sparse else None
            priors, white, reflected, linear_error = linear_start(linear, first_priors(problem, modes))
        level = (tuned.FIRST_LEVEL * (1 + 2 * self.attempt) * reflected).maximum(widen(problem.noise_min))
        site = priors.column_site()
        h_r, columns = Belief(priors.h_r_mean, priors.h_r.power), Belief(priors.column_mean, site.var)
        channel = white.new_zeros(len(white), problem.schedule.shape[1], problem.sizes.antennas, problem.sizes.users)
        return HopFit(
            power(problem.y) * problem.sizes.slots / problem.sizes.pilots,
            torch.ones_like(problem.noise_var),
            evidence,
            priors=priors,
            h_r=h_r,
            columns=columns,
            channel=channel,
            ahead=white,
            pulls=(zero, 0 * (sent.symbols @ sent.symbols.mH)),
            level=level,
            last_level=level,
            noise_var=problem.noise_var,
            linear_error=linear_error,
            freedom=zero,
        )

    def _given_columns(self, fit: HopFit, columns: Tensor, level: Tensor) -> tuple[SecondHop, Tensor, Tensor, Tensor]:
        """Return Hr's posterior, its white coordinates, Hr itself, and what it leaves of Z."""
        z, sent = fit.evidence.columns
        site = fit.priors.h_r.shrunk(fit.pulls[0])
        h_b, h_d = columns.tensor_split([fit.problem.sizes.elements], 1)
        z = fit.priors.colouring.modes.mH @ (z - h_d @ sent.symbols if sent.direct_path else z)
        second = SecondHop(sent.reflect(h_b[:, None])[:, 0], fit.priors.colouring, site.var, level)
        expected = fit.priors.h_r_mean + fit.priors.colouring.h_r(site.mean[:, None])[:, 0]
        white = site.mean + second.fit((z - expected @ second.lit)[:, None])[:, 0]
        h_r = fit.priors.h_r_mean + fit.priors.colouring.h_r(white[:, None])[:, 0]
        return second, white, h_r, z - h_r @ second.lit

    def _step(self, fit: HopFit, h_r: Tensor, second: SecondHop, left: Tensor) -> _Step:
        elements = fit.problem.sizes.elements
        site = fit.priors.column_site()
        first, unmixing = _first_hop(fit, h_r, second, fit.pulls[1])
        has_free_scales = not knows_a_hop(fit.problem)
        pulled = pad(fit.ahead[:, :elements] @ fit.pulls[1], (0, 0, 0, fit.ahead.shape[1] - elements))
        prior_slope = (fit.ahead - site.mean) / positive(first.deviation) + pulled * first.deviation
        slope = first.back((left / second.noise_var)[:, None]) - first.mixed(prior_slope[:, None])
        here = fit.ahead[:, :elements] / positive(first.deviation[:, :elements]) @ unmixing
        drawn = probes(fit.ahead, _probe_count(fit.problem, tuned.PROBED, tuned.MOST_PROBES))
        if has_free_scales and fit.problem.sizes.users > 1 and fit.priors.colouring.users is None:
            drawn = _across_scales(drawn, here, fit.problem)
        step, solved = self.newton(first, torch.cat([slope, drawn], 1)).tensor_split([1], 1)

        def share(kept: Tensor, sent: Tensor, rows: slice) -> Tensor:
            return (kept[:, :, rows].sum((1, 2)) / positive(sent[:, :, rows].sum((1, 2)))).clamp(1e-14, 1)[:, None]

        h_b = slice(elements)
        h_d = slice(elements, None)
        left_of = (drawn.conj() * solved).real
        by_user = (first.mixed(drawn).conj() * first.mixed(solved)).real
        sent = abs2(first.mixed(drawn))
        h_b_remain = share(by_user, sent, h_b) * abs2(first.mixing).sum(1, keepdim=True)
        across = _across_scales(step, here, fit.problem) if has_free_scales else step
        return _Step(
            # Hr follows an element's scale as 1 / x, which gives that scale twice the linearised model's curvature.
            first.mixed(step + across)[:, 0] * first.deviation / 2,
            real_inner(slope, across).abs(),
            h_b_remain,
            share(by_user, sent, h_d),
            frame_sum(abs2(drawn) - left_of) / drawn.shape[1],
            frame_sum(1 - share(left_of, abs2(drawn), h_b)) * elements,
            real_inner(solved[:, :, h_b], (drawn - solved)[:, :, h_b]).clamp_min(0) / drawn.shape[1],
        )

    def _freedom(self, fit: HopFit, second: SecondHop, step: _Step) -> Tensor:
        """Return the fit's degrees of freedom (B, 1, 1): the samples' worth of noise that it has absorbed."""
        # The pulls leave some signal in the residual, in the directions that are partly fitted.
        unfitted = frame_sum(second.remain * (1 - second.remain) * fit.pulls[0] * fit.priors.h_r.site.var)
        unfitted = unfitted + step.partly * frame_mean(diagonal(fit.pulls[1])[:, None] * fit.priors.h_b.site.var)
        # Learned modes were fitted to this frame too, as far as the rows use them differently.
        used = second.freedom / second.basis.shape[2] * self._learns_modes(fit.problem)
        return frame_sum(second.freedom) + step.freedom + frame_sum((used - used.mT).abs()) / 2 - unfitted

    def update(self, fit: HopFit, control: Control) -> HopFit:
        problem = fit.problem
        priors = fit.priors
        elements = fit.problem.sizes.elements
        columns = priors.column_mean + priors.colouring.columns(fit.ahead[:, None])[:, 0]
        second, white_h_r, h_r, left = self._given_columns(fit, columns, control.scaled("noise", fit.level))
        step = self._step(fit, h_r, second, left)

        h_b, h_d = columns.tensor_split([elements], 1)
        channel = _channel(problem, priors.colouring.modes @ h_r, h_b)
        channel = channel + h_d[:, None] if problem.direct_path else channel
        freedom = self._freedom(fit, second, step)
        residual, measured = fit.evidence.noise(channel, freedom, fit.level)
        noise_var = problem.bound_noise(measured)
        level = widen(measured).clamp(
            *(fit.level * fall ** (1 / (1 + self.attempt)) for fall in (tuned.FASTEST_FALL, tuned.SLOWEST_FALL))
        )
        level = level.maximum(widen(noise_var)).clamp_min(tuned.LOWEST_LEVEL * problem.signal_power)
        if control.iteration > 1:
            # The residual lags the level by a step, so with few spare samples the two would oscillate for ever. So
            # the level makes only half of a rise, in dB, and the next step reverses at most half of that.
            level = level.minimum((level * fit.level).sqrt())
            level = level.maximum((fit.level * fit.last_level).sqrt() * (fit.level > fit.last_level))

        h_r_var, h_b_var = second.var * (1 - second.freedom / elements), priors.h_b.site.var * step.h_b_remain
        ahead = fit.ahead + widen(control.damping) * step.move
        white_h_b, white_h_d = ahead.tensor_split([elements], 1)
        pooling = tuned.MODE_PRIOR * problem.sizes.antennas if self._learns_modes(problem) else 1e9
        leaked = _leaked(left + h_r @ second.lit, second.lit, noise_var) if self._learns_modes(problem) else None
        damping = tuned.SITE_DAMPING / (1 + (control.iteration / tuned.SITE_PATIENCE) ** 4)
        learned = replace(
            priors,
            h_r=priors.h_r.learn(white_h_r, h_r_var / positive(priors.h_r.site.var), damping, pooling, leaked),
            h_b=priors.h_b.learn(white_h_b, step.h_b_remain, damping),
            h_d=priors.h_d.learn(white_h_d, step.h_d_remain, damping),
        )
        if not knows_a_hop(problem):
            learned = learned.anchored()
        column_var = torch.cat([h_b_var.expand_as(h_b), (priors.h_d.site.var * step.h_d_remain).expand_as(h_d)], 1)
        moved = (step.gain / (step.freedom + 1)).maximum((level / fit.level).log().square())
        return replace(
            fit,
            residual=residual,
            change=moved.to(residual) + float(control.iteration < 2),
            priors=learned if knows_a_hop(problem) <= bool(control.iteration) or fit.evidence.on_data else priors,
            h_r=Belief(h_r, h_r_var),
            columns=Belief(columns, column_var),
            channel=channel,
            ahead=ahead,
            pulls=learned.pulls(second, fit.evidence.columns[1], step.h_b_freedom, step.h_b_remain),
            level=level,
            last_level=fit.level,
            noise_var=noise_var,
            freedom=freedom,
        )

    def _solution(self, fit: HopFit, h_r_var: Tensor, h_b_var: Tensor) -> Solution:
        """Return the solution with these variances. The rows of ``h_r_var`` (B, K, N) are antennas, not modes."""
        like = fit.problem.y
        h_b, h_d = fit.columns.mean.to(like).tensor_split([fit.problem.sizes.elements], 1)
        h_r = (fit.priors.colouring.modes @ fit.h_r.mean).to(like)
        return fit.evidence.solution(
            fit.channel,
            fit.noise_var,
            h_r=Belief(h_r, h_r_var.to(like.real).expand_as(h_r)),
            h_b=Belief(h_b, h_b_var.to(like.real)),
            h_d=h_d if fit.problem.direct_path else None,
            freedom=fit.freedom,
        )

    def report(self, fit: HopFit) -> Solution:
        h_r_var = abs2(fit.priors.colouring.modes) @ fit.h_r.var
        return self._solution(fit, h_r_var, fit.columns.var[:, : fit.problem.sizes.elements])

    def sampled_errors(self, fit: HopFit) -> tuple[Tensor, Tensor]:
        """Return draws of the joint errors of Hr (B, Q, K, N), in its modes, and of Hb (B, Q, N, M)."""
        h_b = fit.columns.mean[:, None, : fit.problem.sizes.elements]
        # With one setting, a sparse row of Hr can fit on a wrong support with a small variance. So use its full power.
        var = fit.priors.h_r.power if fit.problem.schedule.shape[1] == 1 else fit.priors.h_r.site.var
        second = SecondHop(fit.evidence.columns[1].reflect(h_b)[:, 0], fit.priors.colouring, var, fit.level)
        first = _first_hop(fit, fit.h_r.mean, second, 0 * fit.pulls[1])[0]
        return sampled_errors(
            self.newton, first, _probe_count(fit.problem, tuned.FINAL_PROBED, tuned.MOST_FINAL_PROBES)
        )

    def final_report(self, fit: HopFit) -> Solution:
        problem = fit.problem
        h_b = fit.columns.mean[:, : fit.problem.sizes.elements]
        h_r_errors, h_b_errors = self.sampled_errors(fit)
        h_r_var = abs2(fit.priors.colouring.modes[:, None] @ h_r_errors).mean(1)
        solution = self._solution(fit, h_r_var, abs2(h_b_errors).mean(1))
        assert solution.h_r is not None and solution.h_b is not None
        parts = fit.h_r.mean, h_b, h_r_errors, h_b_errors
        error = cascade_error(*parts) if problem.surface is None else routed_errors(problem, *parts)[:, None, ..., 0, 0]
        error = error.to(problem.noise_var)
        if knows_a_hop(problem):
            return replace(
                solution, cascade=solution.h_r.mean[..., None] * solution.h_b.mean[:, None], cascade_var=error
            )
        # Each element's scale is then free, and is no error.
        h_r, h_b_belief = hops_with_error(solution.h_r.mean, solution.h_b.mean, error)
        return replace(solution, h_r=h_r, h_b=h_b_belief)

    def memory(self, problem: Problem) -> int:
        sizes = problem.sizes
        columns = columns_of(problem)
        rows = sizes.elements + sizes.antennas * problem.direct_path
        unknowns, measurements = rows * sizes.users, sizes.antennas * columns
        side = min(unknowns, measurements)
        factored = (
            0
            if side > DENSE
            else 8 * side**2 + 5 * unknowns * (measurements if side < unknowns or problem.surface else columns)
        )
        probed = 8 * _probe_count(problem, tuned.FINAL_PROBED, tuned.MOST_FINAL_PROBES) * (sizes.antennas + rows)
        needed = 16 * (factored + probed * (columns + sizes.users) + 3 * sizes.antennas * unknowns)
        return max(needed, 0 if knows_a_hop(problem) or problem.surface else LinearModel().memory(problem))
