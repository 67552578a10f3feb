"""BVAMP: Q, Hb and X in turn, each by an exact linear step and its denoiser. docs/algorithms.md derives it."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.inputs import check_count
from rismp_torch.layers.linear import ColumnStep, Eigen, KroneckerStep, RowStep
from rismp_torch.layers.rows import element_weights
from rismp_torch.layers.vamp import Block, exchange
from rismp_torch.linalg import add_diagonal, cholesky, trace
from rismp_torch.priors import KnownEntries, Prior
from rismp_torch.problem import Problem, Solution
from rismp_torch.receivers.known_rows import KnownRowsReceiver, flat_belief, q_prior, solution_from_q, start_rows
from rismp_torch.receivers.loop import Control, Stage, State
from rismp_torch.tensors import abs2, frame_mean, positive, power, real_inner, relative_change

P = dict(
    m1=40,
    m2=200,
    mc=0.55,
    mc1=0.55,
    dq=1,
    db=1,
    mom=0,
    xm=0,
    rq0=5,
    rq=2,
    ref=4,
    d=0.8,
    t1=0.6,
    t2=2e-2,
    slack=None,
    bslack=None,
    bt=0.05,
    rb1=2,
    k=14,
    bk=1,
    d2=0.8,
    bd=0.5,
)
_MIN_TRUST = 0.3
_DETECTED = 0.02  # The variance of X below which the search has found the symbols.


@dataclass(frozen=True)
class _Manner:
    """How boldly a stage moves.

    Attributes:
        h_b_rounds: exchanges about Hb per iteration.
        min_curvature: the least share of the data slots' curvature in Hb's step. Below 0.5 the step
            overshoots once the data outweigh the prior.
        searching: keep X soft and leave its covariance out of Hb's step, so that symbols do not freeze early.
    """

    h_b_rounds: int = 1
    min_curvature: float = 0.55
    searching: bool = False


@dataclass(frozen=True)
class _RowMoments:
    """What some rows of Q and Y say about U = Hb X: QᴴQ (B, N, N) and QᴴY (B, N, T)."""

    gram: Tensor
    matched: Tensor


@dataclass(frozen=True)
class _Curvature:
    """Q's side of Hb's step: its decomposition, the share of it that is information, and the rows' mean weight."""

    eigen: Eigen
    trust: Tensor
    weight: Tensor


@dataclass(frozen=True)
class BVAMPState(State):
    """The three blocks, and the moments through which they see each other.

    Attributes:
        x: the data slots only.
        q: the rows that are not known exactly; None while the known rows are used alone.
        known: the moments of the rows that are held fixed.
        y_energy: ‖Y‖² over the rows in use, in float64.
        pilot_gram, data_gram, data_covariance: Xp Xpᴴ, X̂d X̂dᴴ and the rest of E[Xd Xdᴴ], each (B, M, M).
        data_weight: the noise in a pilot slot over that in a data slot, (B, 1, 1).
        data_trust: the share of the data slots' information on Hb that fitting X leaves, (B, 1, 1).
        noise_var: the working noise level, which is never below what the fit leaves unexplained.
    """

    x: Block
    h_b: Block
    q: Block | None
    known: _RowMoments
    curvature: _Curvature
    y_energy: Tensor
    pilot_gram: Tensor
    data_gram: Tensor
    data_covariance: Tensor
    data_weight: Tensor
    data_trust: Tensor
    noise_var: Tensor
    h_b_prior: Prior
    q_prior: KnownEntries | None

    def weighted_x(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return X̂ (B, M, T) and E[X Xᴴ] (B, M, M), with the data slots weighted."""
        gram = self.pilot_gram + (self.data_gram + self.data_covariance) * self.data_weight
        return torch.cat([problem.pilots, self.x.mean * self.data_weight], -1), gram


@dataclass(frozen=True)
class _Rows:
    """What one iteration takes from Q.

    Attributes:
        count: the rows in use.
        expected: their moments with Q's covariance, each row weighted by its noise.
        plain: their moments from the means alone, for the residual.
        freedom: the share of Y's entries that Q's unknown rows have fitted.
        extra_noise: the mean power that the errors of Q and Hb together add to Y.
    """

    count: int
    expected: _RowMoments
    plain: _RowMoments
    freedom: Tensor | float = 0.0
    extra_noise: Tensor | float = 0.0


class BVAMP(KnownRowsReceiver):
    """The default receiver for one phase setting. It sets its own schedule; ``max_iterations`` caps each stage."""

    def __init__(self, *, max_iterations: int = 200) -> None:
        super().__init__()
        self.max_iterations = check_count("max_iterations", max_iterations)

    def stages(self, problem: Problem) -> list[Stage]:
        (_, users, pilots), limit = problem.pilots.shape, self.max_iterations
        known = Stage(
            self._start,
            partial(self._step, _Manner(P["rb1"], P["mc1"])),
            min(limit, P["m1"]),
            P["t1"],
            damping=P["d"],
            slack=P["slack"],
        )
        everything = Stage(
            self._add_rows,
            partial(self._step, _Manner(1, P["mc"])),
            min(limit, P["m2"]),
            P["t2"],
            damping=P["d2"],
            slack=P["slack"],
        )
        if pilots >= users and problem.known_rows.shape[1] >= users * P["bk"]:
            return [known, everything]
        # Neither X nor Hb follows from the pilots and known rows alone, so both must be searched for together.
        search = Stage(
            self._start,
            partial(self._step, _Manner(1, _MIN_TRUST, searching=True)),
            limit,
            P["bt"],
            damping=P["bd"],
            slack=P["bslack"],
        )
        return [search, replace(known, enter=lambda _, state: state), everything]

    def _start(self, problem: Problem, _: None) -> BVAMPState:
        (_b, users, pilots), elements = problem.pilots.shape, problem.phases.shape[2]
        rows = start_rows(problem)
        y = problem.y[:, : rows.mean.shape[1]]
        known = _RowMoments(add_diagonal(rows.mean.mH @ rows.mean, rows.var.sum(1)), rows.mean.mH @ y)
        pilot_gram, one = problem.pilots @ problem.pilots.mH, torch.ones_like(problem.noise_var)
        return BVAMPState(
            residual=power(y),
            change=one,
            x=Block.start(flat_belief(y, users, y.shape[2] - pilots), ColumnStep.axis),
            h_b=Block.start(flat_belief(y, elements, users), KroneckerStep.axis),
            q=None,
            known=known,
            curvature=_Curvature(Eigen.of(known.gram), one, one),
            y_energy=real_inner(y, y),
            pilot_gram=pilot_gram,
            data_gram=torch.zeros_like(pilot_gram),
            data_covariance=torch.zeros_like(pilot_gram),
            data_weight=torch.zeros_like(one),
            data_trust=one,
            noise_var=problem.noise_var,
            h_b_prior=problem.h_b_prior,
            q_prior=None,
        )

    def _add_rows(self, problem: Problem, state: BVAMPState) -> BVAMPState:
        prior, rest = q_prior(problem)
        known = state.known
        if problem.known_rows_var is not None:
            known = _RowMoments(torch.zeros_like(known.gram), torch.zeros_like(known.matched))
        q, energy = Block.start(rest, RowStep.axis), real_inner(problem.y, problem.y)
        return replace(state, residual=power(problem.y), q=q, known=known, y_energy=energy, q_prior=prior)

    def _step(self, manner: _Manner, problem: Problem, state: BVAMPState, control: Control) -> BVAMPState:
        x_weighted, x_gram = state.weighted_x(problem)
        new, rows = self._update_q(problem, state, control, x_weighted, x_gram)
        new, spread = self._update_h_b(new, rows, manner, control, x_weighted, x_gram)
        new = self._update_x(problem, new, rows, spread, manner, control)
        if P["xm"] and state.q is not None:
            xm = new.x.mean + P["xm"] * (new.x.mean - state.x.belief.mean)
            new = replace(new, x=replace(new.x, mean=xm), data_gram=xm @ xm.mH)
        change = torch.maximum(relative_change(state.h_b.mean, new.h_b.mean), relative_change(state.x.mean, new.x.mean))
        if manner.searching:
            change = torch.where(frame_mean(new.x.belief.var) < _DETECTED, 0, change)
        return replace(new, change=change)

    def _update_q(
        self, problem: Problem, state: BVAMPState, control: Control, x_weighted: Tensor, x_gram: Tensor
    ) -> tuple[BVAMPState, _Rows]:
        if state.q is None or state.q_prior is None:
            return state, _Rows(problem.known_rows.shape[1], state.known, state.known)
        (_, antennas, slots), (_, elements, users) = problem.y.shape, state.h_b.mean.shape
        fixed, first = state.q_prior.values.shape[1], control.iteration == 0
        y, open_share = problem.y[:, fixed:], 1 - fixed / antennas
        h_b_var = frame_mean(state.h_b.belief.var)
        u_error = problem.signal_power * h_b_var
        noise = state.noise_var + u_error * frame_mean(state.q.belief.var)
        trust: Tensor | float = 1.0
        shrink: Tensor | float = 0.0
        if not first:
            x_share = state.x.freedom * state.x.mean.shape[1:].numel() / (antennas * slots)
            trust = (noise / (noise + u_error * power(state.q.mean)) * (1 - x_share)).clamp_min(_MIN_TRUST)
            shrink = h_b_var * trace(x_gram) / noise * (1 - state.q.freedom * elements / users).clamp_min(0.1)
        root = cholesky(x_gram)
        a = state.h_b.mean @ root
        weights = element_weights(abs2(a).sum(-1), noise)
        if state.q_prior.prior.is_gaussian:
            weights = torch.ones_like(weights)
        whitener = torch.linalg.solve_triangular(root, x_weighted, upper=False).mH
        step = RowStep((y, whitener), a, noise, weights, trust, shrink)
        q, covariance = exchange(
            step, state.q_prior.prior, state.q, P["rq0"] if first else P["rq"], (control.damping * P["dq"]).clamp_max(1)
        )

        q_var = frame_mean(q.belief.var)
        # Rows that are mostly a guess would confirm Hb's errors, so they count for less than their noise says.
        weight = state.noise_var / (state.noise_var + u_error * q_var * (1 + P["k"] * q_var))
        gram, matched = q.mean.mH @ q.mean, q.mean.mH @ y
        second_moment, known, curvature = gram + covariance, state.known, state.curvature
        if control.iteration % P["ref"] == 0:
            kept = weight * (1 - q.freedom * elements / users).clamp_min(0.4)
            left = torch.addcmul(known.gram, second_moment, kept)
            information = 1 - kept * trace(covariance) / positive(trace(left))
            curvature = _Curvature(Eigen.of(left), information, 1 - open_share * (1 - kept))
        rows = _Rows(
            antennas,
            _RowMoments(
                torch.addcmul(known.gram, second_moment, weight), torch.addcmul(known.matched, matched, weight)
            ),
            _RowMoments(gram.add_(known.gram), matched.add_(known.matched)),
            q.freedom * open_share * elements / slots,
            u_error * q_var * open_share,
        )
        return replace(state, q=q, curvature=curvature, q_prior=state.q_prior.learn(q.message)), rows

    def _update_h_b(
        self, state: BVAMPState, rows: _Rows, manner: _Manner, control: Control, x_weighted: Tensor, x_gram: Tensor
    ) -> tuple[BVAMPState, Tensor]:
        precision = state.noise_var.reciprocal()
        matched, x_gram = rows.expected.matched @ (x_weighted * precision).mH, x_gram * precision
        data = state.data_gram if manner.searching else state.data_gram + state.data_covariance
        right = state.pilot_gram + data * (state.data_weight * state.data_trust.clamp_min(manner.min_curvature))
        information = trace(state.pilot_gram) + trace(state.data_gram) * state.data_weight * state.data_trust
        step = KroneckerStep(
            lambda h_b: torch.baddbmm(matched, rows.expected.gram @ h_b, x_gram, alpha=-1),
            state.curvature.eigen,
            right * precision,
            state.curvature.trust * information / trace(right),
        )
        h_b, spread = exchange(
            step, state.h_b_prior, state.h_b, manner.h_b_rounds, (control.damping * P["db"]).clamp_max(1)
        )
        return replace(state, h_b=h_b, h_b_prior=state.h_b_prior.learn(h_b.message)), spread

    def _update_x(
        self, problem: Problem, state: BVAMPState, rows: _Rows, spread: Tensor, manner: _Manner, control: Control
    ) -> BVAMPState:
        """Detect X through G = Q Hb, whose error from Hb is ``spread``; then measure the fit."""
        (_, users, pilots), slots, h_b = problem.pilots.shape, problem.y.shape[2], state.h_b.mean
        elements, data_slots, samples = h_b.shape[1], slots - pilots, rows.count * slots
        caution, shrinkage = (2.0, 1.3) if manner.searching else (1.0, 1.0)
        g_error = trace(spread) / (rows.count * state.curvature.weight)
        noise = state.noise_var + g_error * frame_mean(state.x.belief.var)
        g_gram = h_b.mH @ (rows.expected.gram @ h_b)
        gram = g_gram + spread * (shrinkage * state.data_trust)
        trust = noise / (noise + caution * g_error * power(state.x.mean)) * (1 - rows.freedom)
        step = ColumnStep.for_prior(
            problem.x_prior,
            gram * noise.reciprocal(),
            (h_b.mH @ rows.expected.matched[..., pilots:]) * noise.reciprocal(),
            trust.clamp_min(0.01) * trace(g_gram) / positive(trace(gram)),
        )
        x, covariance = exchange(step, problem.x_prior, state.x, 1, control.damping)
        data_gram, x_var = x.mean @ x.mean.mH, frame_mean(x.belief.var)

        fitted = real_inner(rows.plain.gram @ h_b, h_b @ (state.pilot_gram + data_gram))
        explained = 2 * real_inner(h_b @ torch.cat([problem.pilots, x.mean], -1), rows.plain.matched) - fitted
        residual = ((state.y_energy - explained) / samples).clamp_min(0).to(noise.dtype)
        freedom = rows.freedom + users * (state.h_b.freedom * elements + x.freedom * data_slots) / samples
        own_errors = g_error * x_var * data_slots / slots + rows.extra_noise
        noise_var = torch.maximum(problem.noise_min, residual / (1 - freedom).clamp_min(0.1) - own_errors)

        # The share of a data slot that G has fitted, and the share of G's rows that X can take up.
        by_g = real_inner(spread, state.data_gram).to(noise.dtype) * state.data_weight * state.data_trust
        by_g = by_g / (state.noise_var * state.curvature.weight * rows.count * max(data_slots, 1)) + rows.freedom
        by_x = x.freedom * users / min(rows.count, elements)
        return replace(
            state,
            residual=residual,
            x=x,
            data_gram=data_gram,
            data_covariance=covariance,
            data_weight=noise_var / (noise_var + g_error * x_var),
            data_trust=(1 - by_x / (1 - by_g).clamp_min(0.1)).clamp_min(_MIN_TRUST),
            noise_var=noise_var,
        )

    def solution(self, problem: Problem, state: BVAMPState) -> Solution:
        x = KnownEntries(problem.x_prior, problem.pilots, dim=-1).complete(state.x.belief)
        q = start_rows(problem) if state.q is None or state.q_prior is None else state.q_prior.complete(state.q.belief)
        return solution_from_q(problem, x, state.h_b.belief, q, state.noise_var, state.x.message)
