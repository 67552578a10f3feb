"""The three layers of a BVAMP iteration. Each updates one unknown by an exact linear step and its denoiser."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from rismp_torch.layers.paper.rows import whiten
from rismp_torch.layers.vamp.entrywise import left_curvature, row_step
from rismp_torch.layers.vamp.exchange import Exchange
from rismp_torch.layers.vamp.linear import column_step
from rismp_torch.numerics.linalg import trace
from rismp_torch.numerics.products import add_product, gram_matrix, product
from rismp_torch.numerics.tensors import damp, frame_mean, positive, power, real_inner, row_power
from rismp_torch.problem.noise import noise_from_residual
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.bvamp import tuning as tuned
from rismp_torch.receivers.bvamp.state import BVAMPState, Curvature, RowMoments
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.known_rows import has_coupled_prior


@dataclass(frozen=True)
class StageRules:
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
class RowSummary:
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


def rules_for(problem: Problem) -> tuned.Rules:
    return tuned.COUPLED if has_coupled_prior(problem) else tuned.ENTRYWISE


class _Update(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.exchange = Exchange()


class QUpdate(_Update):
    """Fits the open rows of Q to Y = Q (Hb X) + W. On the known rows alone, it only hands on their moments."""

    def forward(
        self, problem: Problem, state: BVAMPState, control: Control, x_weighted: Tensor, x_gram: Tensor
    ) -> tuple[BVAMPState, RowSummary]:
        """Return the state with the new Q, and what Hb and X need of it. `BVAMPState.weighted_x` gives X's parts."""
        if state.q is None or state.q_prior is None:
            return state, RowSummary(problem.known_rows.shape[1], state.known, problem.known_rows.shape[1])
        (_, antennas, slots), (_, elements, users) = problem.y.shape, state.h_b.mean.shape
        fixed = state.q_prior.values.shape[1]
        y = state.y[:, fixed:]
        open_share = 1 - fixed / antennas
        h_b_var = frame_mean(state.h_b.belief.var)
        u_error = problem.signal_power * h_b_var
        pooled = rules_for(problem).pooled
        noise = state.noise_var + u_error * state.q.belief.var.mean(pooled, keepdim=True)
        trust: Tensor | float = 1.0
        shrink: Tensor | float = 0.0
        if not control.is_first:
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
        rounds = tuned.FIRST_Q_ROUNDS if control.is_first else rules_for(problem).q_rounds
        damping = control.share("q_damping", control.damping)
        q, covariance = self.exchange(step, control.denoiser("q", state.q_prior.prior), state.q, rounds, damping)

        q_var = frame_mean(q.belief.var)
        # A poorly determined row adapts to Hb's errors and would confirm them, so it gets less weight.
        penalty = tuned.GUESS_PENALTY * state.caution
        weight = state.noise_var / (state.noise_var + u_error * q_var * (1 + penalty * q_var))
        # Cap the open rows' total weight too: only the known rows fix the scale, and many small biases add up.
        anchors = problem.known_rows.shape[1]
        weight = control.scaled(
            "open_row_weight", weight.clamp_max(tuned.MAX_OPEN_WEIGHT * anchors / max(antennas - anchors, 1))
        )
        second_moment = gram_matrix(q.mean).add_(covariance)
        curvature = state.curvature
        if control.is_first or control.renews:
            kept = weight * (1 - q.freedom * elements / users).clamp_min(tuned.MIN_KEPT)
            left = torch.addcmul(state.known.gram, second_moment, kept)
            information = 1 - kept * trace(covariance) / positive(trace(left))
            curvature = Curvature(left_curvature(problem.h_b_prior, left), information, 1 - open_share * (1 - kept))
        moments = RowMoments(
            torch.addcmul(state.known.gram, second_moment, weight),
            torch.addcmul(state.known.matched, product(q.mean.mH, y), weight),
            state.known.energy + weight * state.open_energy,
        )
        open_weight = weight * y.shape[1]
        share = open_weight / (fixed + open_weight)
        own_error = open_weight * q.freedom * elements * frame_mean(noise)
        rows = RowSummary(
            antennas,
            moments,
            fixed + open_weight,
            own_error,
            q.freedom * share * elements / slots,
            u_error * q_var * share,
        )
        return replace(state, q=q, curvature=curvature, q_prior=state.q_prior.learn(q.message)), rows


class HbUpdate(_Update):
    """Takes one Newton step on Hb, through the moments of Q and X."""

    def forward(
        self,
        state: BVAMPState,
        rows: RowSummary,
        rules: StageRules,
        control: Control,
        x_weighted: Tensor,
        x_gram: Tensor,
    ) -> tuple[BVAMPState, Tensor]:
        """Return the state with the new Hb, and the covariance (B, M, M) that its error leaves in G = Q Hb."""
        precision = control.scaled("h_b_noise", state.noise_var).reciprocal()
        on_pilots, on_data = rows.moments.matched.tensor_split([x_gram.shape[1]], -1)
        matched = add_product(on_pilots, on_data, x_weighted.mH) * precision
        x_gram = x_gram * precision
        data = state.data_gram if rules.searching else state.data_gram + state.data_covariance
        right = state.pilot_gram + data * (state.data_weight * state.data_trust.clamp_min(rules.min_curvature))
        information = trace(state.pilot_gram) + trace(state.data_gram) * state.data_weight * state.data_trust
        step = state.curvature.step(
            lambda h_b: add_product(matched, product(rows.moments.gram, h_b), x_gram, -1),
            right * control.scaled("h_b_curvature", precision),
            state.curvature.trust * information / trace(right),
        )
        h_b, spread = self.exchange(
            step, control.denoiser("h_b", state.h_b_prior), state.h_b, rules.h_b_rounds, control.damping
        )
        return replace(state, h_b=h_b, h_b_prior=state.h_b_prior.learn(h_b.message)), spread


class XUpdate(_Update):
    """Detects the data through G = Q Hb, and then measures the fit."""

    def forward(
        self, problem: Problem, state: BVAMPState, rows: RowSummary, spread: Tensor, rules: StageRules, control: Control
    ) -> BVAMPState:
        """Return the state with the new X, residual and noise level. ``spread`` (B, M, M) is from `HbUpdate`."""
        _, users, pilots = problem.pilots.shape
        slots = problem.y.shape[2]
        h_b = state.h_b.mean
        elements = h_b.shape[1]
        data_slots = slots - pilots
        samples = rows.count * slots
        caution, shrinkage = (tuned.SEARCH_CAUTION, tuned.SEARCH_SHRINKAGE) if rules.searching else (1.0, 1.0)
        g_error = trace(spread) / (rows.count * state.curvature.weight)
        noise = control.scaled("x_noise", state.noise_var + g_error * frame_mean(state.x.belief.var))
        on_pilots, on_data = rows.moments.matched.tensor_split([users], -1)
        g_gram = product(h_b.mH, product(rows.moments.gram, h_b))
        matched = product(h_b.mH, on_data)
        gram = g_gram + spread * (shrinkage * state.data_trust)
        trust = noise / (noise + caution * g_error * power(state.x.mean)) * (1 - rows.freedom)
        step = column_step(
            state.x_prior,
            gram * noise.reciprocal(),
            matched * noise.reciprocal(),
            trust.clamp_min(0.01) * trace(g_gram) / positive(trace(gram)),
        )
        x, covariance = self.exchange(step, control.denoiser("x", state.x_prior), state.x, 1, control.damping)
        if state.q is not None and problem.x_prior.is_gaussian:
            # Q has just absorbed part of X's error, so the plain step is too short.
            x = replace(
                x, mean=damp(state.x.mean, x.mean, 1 + control.scaled("x_step", tuned.OVER_RELAXATION * control.pace))
            )
        data_gram = product(x.mean, x.mean.mH)
        x_var = frame_mean(x.belief.var)

        # The residual from M × M and M × T products, without forming Y's fit.
        matches = real_inner(h_b, on_pilots) + real_inner(x.mean, matched)
        explained = 2 * matches - real_inner(g_gram, state.pilot_gram + data_gram)
        energy = rows.moments.energy - explained - rows.own_error
        residual = (energy / (rows.weight * slots)).clamp_min(0).to(noise.dtype)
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
