"""BVAMP: Q, Hb and X in turn, each by an exact linear step and its denoiser. docs/algorithms.md derives it."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.layers.paper.rows import whiten
from rismp_torch.layers.vamp.entrywise import left_curvature, row_step
from rismp_torch.layers.vamp.exchange import exchange
from rismp_torch.layers.vamp.linear import column_step
from rismp_torch.numerics.linalg import trace
from rismp_torch.numerics.products import add_product, gram_matrix, product
from rismp_torch.numerics.tensors import damp, frame_mean, positive, power, real_inner, relative_change, row_power
from rismp_torch.priors import KnownEntries
from rismp_torch.priors.vectors import working_copy
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.checks import check_count, check_share
from rismp_torch.problem.noise import noise_from_residual
from rismp_torch.receivers.bvamp import tuning as tuned
from rismp_torch.receivers.bvamp.state import BVAMPState, Curvature, RowMoments, add_rows, reobserved, start
from rismp_torch.receivers.calibration.one_setting import at_least
from rismp_torch.receivers.control import Control, denoiser_names
from rismp_torch.receivers.known_rows import KnownRowsReceiver, has_coupled_prior, solution_from_q, start_rows
from rismp_torch.receivers.loop import Stage


@dataclass(frozen=True)
class _StageRules:
    """What sets one stage's iterations apart from another's.

    Attributes:
        h_b_rounds: exchanges about Hb per iteration.
        min_curvature: the least share of the data slots' curvature in Hb's step.
        searching: keep X soft and leave its covariance out of Hb's step, so that symbols do not freeze early.
    """

    h_b_rounds: int = 1
    min_curvature: float = tuned.MIN_CURVATURE
    searching: bool = False


@dataclass(frozen=True)
class _Rows:
    """What one iteration takes from Q.

    Attributes:
        count: the rows in use.
        moments: their moments, each row weighted by its noise.
        weight: the sum of these weights.
        own_error: what Q's covariance adds to the squared residual that the moments give.
        freedom: the share of Y's entries that Q's unknown rows have fitted.
        extra_noise: the mean power that the errors of Q and Hb together add to Y.
    """

    count: int
    moments: RowMoments
    weight: Tensor | float
    own_error: Tensor | float = 0.0
    freedom: Tensor | float = 0.0
    extra_noise: Tensor | float = 0.0


def _rules_for(problem: Problem) -> tuned.Rules:
    return tuned.COUPLED if has_coupled_prior(problem) else tuned.ENTRYWISE


class BVAMP(KnownRowsReceiver):
    """The default receiver for one phase setting. It sets its own schedule.

    Args:
        max_iterations: the cap on each stage. The search with fewer pilots than users gets three times as many.
        tolerance: of the last stage. A tenth of the default gains about half a dB for twice the time.
    """

    trainable = (
        *("damping", "q_damping", "q_noise", "q_shrink", "open_row_weight", "h_b_noise", "h_b_curvature"),
        *("x_noise", "x_step", *denoiser_names("x", "h_b", "q")),
    )

    fits_impairments = True

    def __init__(self, *, max_iterations: int = 200, tolerance: float = 0.085) -> None:
        super().__init__()
        self.tolerance = check_share("tolerance", tolerance)
        self.max_iterations = check_count("max_iterations", max_iterations)

    def stages(self, problem: Problem) -> list[Stage]:
        (_, users, pilots), limit = problem.pilots.shape, self.max_iterations
        everything = Stage(
            add_rows,
            partial(self._step, _StageRules()),
            limit,
            self.tolerance,
            damping=_rules_for(problem).damping,
            overshot=lambda state: state.swing > tuned.MAX_SWING,
            reported=lambda state: [
                state.noise_var,
                state.change,
                *(each.belief.var for each in (state.x, state.h_b, state.q) if each),
            ],
        )
        known = replace(
            everything,
            enter=start,
            step=partial(self._step, _StageRules(h_b_rounds=tuned.START_H_B_ROUNDS)),
            tolerance=tuned.START_TOLERANCE,
        )
        if pilots >= users and problem.known_rows.shape[1] >= users:
            return [known, everything]
        # Neither X nor Hb follows from the pilots and known rows alone, so both must be searched for together.
        searching = _StageRules(min_curvature=tuned.MIN_TRUST, searching=True)
        search_limit = limit * (tuned.LONG_SEARCH if pilots < users else 1)
        search = Stage(
            start, partial(self._step, searching), search_limit, tuned.SEARCH_TOLERANCE, damping=tuned.SEARCH_DAMPING
        )
        # The other rows would freeze whatever errors the search has left.
        settle = replace(
            known,
            enter=lambda _, state: state,
            tolerance=tuned.SETTLE_TOLERANCE,
            damping=tuned.SETTLE_DAMPING,
        )
        return [search, settle, everything]

    def _step(self, rules: _StageRules, problem: Problem, state: BVAMPState, control: Control) -> BVAMPState:
        state = replace(state, h_b_prior=working_copy(state.h_b_prior), q_prior=working_copy(state.q_prior))
        if (first_noise := _rules_for(problem).first_noise) and problem.known_rows.shape[1] < state.h_b.mean.shape[1]:
            level = first_noise * problem.signal_power * tuned.COOLING**control.iteration
            state = replace(state, noise_var=state.noise_var.clamp_min(level))
        x_weighted, x_gram = state.weighted_x()
        new, rows = self._update_q(problem, state, control, x_weighted, x_gram)
        new, spread = self._update_h_b(new, rows, rules, control, x_weighted, x_gram)
        new = self._update_x(problem, new, rows, spread, rules, control)

        move = new.h_b.mean - state.h_b.mean
        swing = -real_inner(move, state.h_b_move) / positive(real_inner(state.h_b_move, state.h_b_move))
        change = torch.maximum(power(move) / positive(power(new.h_b.mean)), relative_change(state.x.mean, new.x.mean))
        if new.q is not None and state.q is not None:
            # A small step leaves far to go in a frame that has taken long, and at a low SNR.
            slowness = torch.maximum(
                (state.steps / tuned.USUAL_STEPS).square(), (problem.noise_share / tuned.USUAL_NOISE).sqrt()
            )
            # Q's error can stay far above the noise, so its step is measured against that error.
            q_change = power(new.q.mean - state.q.mean) / positive(frame_mean(new.q.belief.var))
            change = torch.maximum(
                change * slowness.clamp(1, tuned.MAX_SLOWNESS), tuned.Q_CHANGE_WEIGHT * problem.noise_share * q_change
            )
        if rules.searching:
            change = torch.where(frame_mean(new.x.belief.var) < tuned.DETECTED, 0, change)
        return replace(new, change=change, h_b_move=move, steps=state.steps + 1, swing=swing.to(change.dtype))

    def _update_q(
        self, problem: Problem, state: BVAMPState, control: Control, x_weighted: Tensor, x_gram: Tensor
    ) -> tuple[BVAMPState, _Rows]:
        if state.q is None or state.q_prior is None:
            return state, _Rows(problem.known_rows.shape[1], state.known, problem.known_rows.shape[1])
        (_, antennas, slots), (_, elements, users) = problem.y.shape, state.h_b.mean.shape
        fixed, first = state.q_prior.values.shape[1], control.iteration == 0
        y, open_share = state.y[:, fixed:], 1 - fixed / antennas
        h_b_var = frame_mean(state.h_b.belief.var)
        u_error = problem.signal_power * h_b_var
        pooled = _rules_for(problem).pooled
        noise = state.noise_var + u_error * state.q.belief.var.mean(pooled, keepdim=True)
        trust: Tensor | float = 1.0
        shrink: Tensor | float = 0.0
        if not first:
            x_share = state.x.freedom * state.x.mean.shape[1:].numel() / (antennas * slots)
            q_power = row_power(state.q.mean).mean(pooled, keepdim=True)
            trust = (noise / (noise + u_error * q_power) * (1 - x_share)).clamp_min(tuned.MIN_TRUST)
            shrink = (
                h_b_var * trace(x_gram) / noise * (1 - state.q.freedom * elements / users).clamp_min(tuned.MIN_SHRINK)
            )
        identity = torch.eye(users, dtype=y.dtype, device=y.device).expand_as(x_gram)
        a, whitener = whiten(state.h_b.mean, torch.cat([identity, x_weighted], -1), x_gram)
        step = row_step(
            state.q_prior.prior,
            (y, whitener),
            a,
            control.scaled("q_noise", noise),
            trust,
            control.scaled("q_shrink", shrink),
        )
        rounds = tuned.FIRST_Q_ROUNDS if first else _rules_for(problem).q_rounds
        denoiser, damping = control.denoiser("q", state.q_prior.prior), control.share("q_damping", control.damping)
        q, covariance = exchange(step, denoiser, state.q, rounds, damping)

        q_var = frame_mean(q.belief.var)
        # A poorly determined row adapts to Hb's errors and would confirm them, so it gets less weight.
        weight = state.noise_var / (state.noise_var + u_error * q_var * (1 + tuned.GUESS_PENALTY * q_var))
        # Cap the open rows' total weight too: only the known rows fix the scale, and many small biases add up.
        anchors = problem.known_rows.shape[1]
        weight = control.scaled(
            "open_row_weight", weight.clamp_max(tuned.MAX_OPEN_WEIGHT * anchors / max(antennas - anchors, 1))
        )
        second_moment, known, curvature = gram_matrix(q.mean).add_(covariance), state.known, state.curvature
        if control.iteration % tuned.REFRESH == 0:
            kept = weight * (1 - q.freedom * elements / users).clamp_min(tuned.MIN_KEPT)
            left = torch.addcmul(known.gram, second_moment, kept)
            information = 1 - kept * trace(covariance) / positive(trace(left))
            curvature = Curvature(left_curvature(problem.h_b_prior, left), information, 1 - open_share * (1 - kept))
        moments = RowMoments(
            torch.addcmul(known.gram, second_moment, weight),
            torch.addcmul(known.matched, product(q.mean.mH, y), weight),
            known.energy + weight * state.open_energy,
        )
        open_weight = weight * y.shape[1]
        share = open_weight / (fixed + open_weight)
        own_error = open_weight * q.freedom * elements * frame_mean(noise)
        rows = _Rows(
            antennas,
            moments,
            fixed + open_weight,
            own_error,
            q.freedom * share * elements / slots,
            u_error * q_var * share,
        )
        return replace(state, q=q, curvature=curvature, q_prior=state.q_prior.learn(q.message)), rows

    def _update_h_b(
        self, state: BVAMPState, rows: _Rows, rules: _StageRules, control: Control, x_weighted: Tensor, x_gram: Tensor
    ) -> tuple[BVAMPState, Tensor]:
        precision = control.scaled("h_b_noise", state.noise_var).reciprocal()
        on_pilots, on_data = rows.moments.matched.tensor_split([x_gram.shape[1]], -1)
        matched, x_gram = add_product(on_pilots, on_data, x_weighted.mH) * precision, x_gram * precision
        data = state.data_gram if rules.searching else state.data_gram + state.data_covariance
        right = state.pilot_gram + data * (state.data_weight * state.data_trust.clamp_min(rules.min_curvature))
        information = trace(state.pilot_gram) + trace(state.data_gram) * state.data_weight * state.data_trust
        step = state.curvature.step(
            lambda h_b: add_product(matched, product(rows.moments.gram, h_b), x_gram, -1),
            right * control.scaled("h_b_curvature", precision),
            state.curvature.trust * information / trace(right),
        )
        h_b, spread = exchange(
            step, control.denoiser("h_b", state.h_b_prior), state.h_b, rules.h_b_rounds, control.damping
        )
        return replace(state, h_b=h_b, h_b_prior=state.h_b_prior.learn(h_b.message)), spread

    def _update_x(
        self, problem: Problem, state: BVAMPState, rows: _Rows, spread: Tensor, rules: _StageRules, control: Control
    ) -> BVAMPState:
        """Detect X through G = Q Hb, whose error from Hb is ``spread``; then measure the fit."""
        (_, users, pilots), slots, h_b = problem.pilots.shape, problem.y.shape[2], state.h_b.mean
        elements, data_slots, samples = h_b.shape[1], slots - pilots, rows.count * slots
        caution, shrinkage = (tuned.SEARCH_CAUTION, tuned.SEARCH_SHRINKAGE) if rules.searching else (1.0, 1.0)
        g_error = trace(spread) / (rows.count * state.curvature.weight)
        noise = control.scaled("x_noise", state.noise_var + g_error * frame_mean(state.x.belief.var))
        on_pilots, on_data = rows.moments.matched.tensor_split([users], -1)
        g_gram, matched = product(h_b.mH, product(rows.moments.gram, h_b)), product(h_b.mH, on_data)
        gram = g_gram + spread * (shrinkage * state.data_trust)
        trust = noise / (noise + caution * g_error * power(state.x.mean)) * (1 - rows.freedom)
        step = column_step(
            state.x_prior,
            gram * noise.reciprocal(),
            matched * noise.reciprocal(),
            trust.clamp_min(0.01) * trace(g_gram) / positive(trace(gram)),
        )
        x, covariance = exchange(step, control.denoiser("x", state.x_prior), state.x, 1, control.damping)
        if state.q is not None and problem.x_prior.is_gaussian:
            # Q has just absorbed part of X's error, so the plain step is too short.
            x = replace(
                x, mean=damp(state.x.mean, x.mean, 1 + control.scaled("x_step", tuned.OVER_RELAXATION * control.pace))
            )
        data_gram, x_var = product(x.mean, x.mean.mH), frame_mean(x.belief.var)

        # The residual from M × M and M × T products, without forming Y's fit.
        explained = 2 * (real_inner(h_b, on_pilots) + real_inner(x.mean, matched)) - real_inner(
            g_gram, state.pilot_gram + data_gram
        )
        residual = (
            ((rows.moments.energy - explained - rows.own_error) / (rows.weight * slots)).clamp_min(0).to(noise.dtype)
        )
        freedom = rows.freedom + users * (state.h_b.freedom * elements + x.freedom * data_slots) / samples
        own_errors = g_error * x_var * data_slots / slots + rows.extra_noise
        noise_var = torch.maximum(problem.noise_min, noise_from_residual(residual, freedom) - own_errors)

        # Degrees of freedom: the share of a data slot's that G uses, and the share of G's that X uses.
        by_g = real_inner(spread, state.data_gram).to(noise.dtype) * state.data_weight * state.data_trust
        by_g = by_g / (state.noise_var * state.curvature.weight * rows.count * max(data_slots, 1)) + rows.freedom
        by_x = x.freedom * users / min(rows.count, elements)
        return replace(
            state,
            residual=residual,
            x=x,
            x_prior=state.x_prior.learn(x.message),
            data_gram=data_gram,
            data_covariance=covariance,
            data_weight=noise_var / (noise_var + g_error * x_var),
            data_trust=(1 - by_x / (1 - by_g).clamp_min(0.1)).clamp_min(tuned.MIN_TRUST),
            noise_var=noise_var,
        )

    def reobserved(self, problem: Problem, state: BVAMPState) -> BVAMPState:
        return reobserved(problem, state)

    def solution(self, problem: Problem, state: BVAMPState) -> Solution:
        x, h_b, q = state.x.belief, state.h_b.belief, start_rows(problem)
        if state.q is not None and state.q_prior is not None:
            # The two means agree in a row that has settled. In one that cannot, only the linear step's fits y.
            q = state.q_prior.complete(replace(state.q.belief, mean=state.q.mean))
            # Poorly determined rows fit any X and Hb, so the error falls only as far as those rows are resolved.
            x_floor, h_b_floor = (error * frame_mean(state.q.belief.var).clamp_max(1) for error in state.start_errors)
            x, h_b = at_least(x, x_floor) if problem.x_prior.is_gaussian else x, at_least(h_b, h_b_floor)
        x = KnownEntries(problem.x_prior, problem.pilots, dim=-1).complete(x)
        return solution_from_q(problem, x, h_b, q, state.noise_var, state.x.message, state.x_prior)
