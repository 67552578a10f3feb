"""Variational EM on the two hops: regularised PARAFAC on the pilots, and then on all slots."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.parafac import (
    BlockMoments,
    FirstHopStep,
    Gram,
    SecondHop,
    SecondHopStep,
    feed_errors,
    feeds,
    matched_start,
    times_blocks,
)
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.numerics.linalg import add_diagonal, eigh
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    join_blocks,
    positive,
    power,
    relative_change,
    split_blocks,
)
from rismp_torch.priors import Belief
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.noise import noise_from_residual
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.calibration import predicted_error, with_unknown_symbols
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.detection import Symbols, detect_blocks
from rismp_torch.receivers.known_rows import flat_belief
from rismp_torch.receivers.loop import Stage, State
from rismp_torch.receivers.models.cascade import tuning as tuned


@dataclass(frozen=True)
class HopState(State):
    """Both hops and the symbols. Hr's unknown rows are held in the eigenbasis ``modes`` of their part of Y Yᴴ.

    Attributes:
        y: the slots in use, the others zero, in that basis, (B, K, T).
        modes: (B, K − Kp, K − Kp).
        row_var, user_var: the learned prior variance of each row of Hr (B, K, 1) and column of Hb (B, 1, M).
        channel: (B, P, K, M), in that basis.
        user_freedom: the entries of each user's hop that were fitted, (B, 1, M).
        seen_share: the share of Hb's variance that reaches y. Its errors are least where they are measured, (B, 1, 1).
        pilot_error: the cascade's mean error variance that the pilots alone left, (B, 1, 1).
    """

    y: Tensor
    modes: Tensor
    moments: BlockMoments
    second: SecondHop
    h_b: Belief
    row_var: Tensor
    user_var: Tensor
    channel: Tensor
    symbols: Symbols
    user_freedom: Tensor
    seen_share: Tensor
    pilot_error: Tensor
    noise_var: Tensor


def _layout(problem: Problem) -> tuple[Tensor, float | None]:
    """Return the phases (B, P, N) of the elements to estimate, and the gain of the direct feed if there is one."""
    (_, blocks, elements), gain = problem.phases.shape, problem.phases.shape[2] ** 0.5
    if blocks == 1 and (problem.known_rows.shape[1] == 0 or problem.direct_path):
        # Nothing tells the paths apart, so their sum is estimated as one direct path.
        return problem.phases[..., :0], gain
    return problem.phases, elements**0.5 if problem.direct_path else None


def _rotate(modes: Tensor, rows: Tensor) -> Tensor:
    """Multiply the last rows of ``rows`` (B, K, ...) by ``modes``."""
    first = rows.shape[1] - modes.shape[1]
    return torch.cat([rows[:, :first], modes @ rows[:, first:]], 1)


def _pilots_show_noise(problem: Problem) -> bool:
    """If the hops can fit any pilots, learning would only trade their power for noise until none is left."""
    sizes = problem.sizes
    unknowns = sizes.elements * (sizes.antennas - sizes.known_rows + sizes.users - 1)
    return sizes.antennas * sizes.pilots > min(unknowns, sizes.antennas * sizes.users * sizes.phase_blocks)


def learn_variance(energy: Tensor, freedom: Tensor) -> Tensor:
    """Return a prior's variances by MacKay's update, which has EM's fixed point and reaches it sooner."""
    var = energy / positive(freedom) + 1e-12
    return (var + tuned.LEAST_VARIANCE * frame_mean(var)).clamp_max(1e12)


def learn_modes(energy: Tensor, freedom: Tensor, low_rank: bool) -> Tensor:
    """`learn_variance` for the modes (B, K, 1) of Hr: each its own if ``low_rank``, or else one for all."""
    if not low_rank:
        energy, freedom = frame_sum(energy).expand_as(energy), frame_sum(freedom)
    return learn_variance(energy, freedom)


def power_floor_factor(*variances: Tensor) -> Tensor:
    """Return the factor (B, 1, 1) on each of these priors' ``variances`` that keeps their geometric mean from falling.

    Without it, a weak signal can be traded for noise until the errors, too, seem to be zero. Hops are raised
    together because a scale moves freely between them.
    """
    mean = torch.stack([frame_mean(each) for each in variances]).log().mean(0).exp()
    return (tuned.LEAST_POWER / mean).clamp_min(1)


class HopEM(Receiver):
    """The model that `ScheduledEM` runs with one setting, and at sizes that its other models are too costly for."""

    def __init__(
        self,
        second_hop: SecondHopStep,
        first_hop: FirstHopStep,
        detector: Detector,
        max_iterations: int,
        low_rank: bool,
    ) -> None:
        super().__init__()
        self.second_hop, self.first_hop, self.detector = second_hop, first_hop, detector
        self.max_iterations, self.low_rank = max_iterations, low_rank

    def stages(self, problem: Problem) -> list[Stage]:
        pilots = Stage(self._start, partial(self._step, False), self.max_iterations, tuned.PILOT_TOLERANCE)
        if not problem.data_slots:
            return [pilots]
        everything = Stage(self._add_data, partial(self._step, True), self.max_iterations, tuned.DATA_TOLERANCE)
        return [replace(pilots, provisional=True), everything]

    def _modes(self, problem: Problem, y: Tensor) -> Tensor:
        open_rows = y[:, problem.known_rows.shape[1] if _layout(problem)[0].shape[-1] else 0 :]
        return eigh(open_rows @ open_rows.mH)[1]

    def _start(self, problem: Problem, previous: None) -> HopState:
        (x, is_data), (phases, direct_gain) = problem.spread_pilots(), _layout(problem)
        y = problem.y * (1 - is_data)
        modes = self._modes(problem, y)
        y, x_blocks = _rotate(modes.mH, y), split_blocks(x, phases.shape[1])
        moments = BlockMoments(split_blocks(y, phases.shape[1]) @ x_blocks.mH, x_blocks @ x_blocks.mH)
        h_r, h_b = matched_start(moments, phases)
        if known := y.shape[1] - modes.shape[1]:
            # The guess has any phase per element, and the known rows would pull an opposite one through zero.
            h_b = h_b * torch.linalg.vecdot(problem.known_rows, h_r[:, :known], dim=-2).sgn()[..., None]
        (_, antennas, slots), users = y.shape, x.shape[1]
        columns = feeds(phases, h_b, direct_gain).shape[-2]
        row_var = y.real.new_ones(len(y), antennas, 1)
        return HopState(
            residual=power(y) * slots / len(problem.pilot_slots),
            change=torch.ones_like(problem.noise_var),
            y=y,
            modes=modes,
            moments=moments,
            second=SecondHop(flat_belief(y, antennas, columns), Gram(), 0 * row_var),
            h_b=Belief(h_b, torch.zeros_like(h_b.real)),
            row_var=row_var,
            user_var=y.real.new_ones(len(y), 1, users),
            channel=torch.zeros_like(moments.matched),
            symbols=Symbols.of_pilots(problem.x_prior, x, is_data, phases.shape[1]),
            user_freedom=y.real.new_zeros(len(y), 1, users),
            seen_share=torch.ones_like(problem.noise_var),
            pilot_error=torch.zeros_like(problem.noise_var),
            noise_var=problem.noise_var,
        )

    def _add_data(self, problem: Problem, state: HopState) -> HopState:
        """Bring in the data slots, which also show Hr's modes more clearly."""
        modes = self._modes(problem, problem.y)
        turn, first = modes.mH @ state.modes, problem.y.shape[1] - modes.shape[1]
        second = replace(
            state.second, belief=replace(state.second.belief, mean=_rotate(turn, state.second.belief.mean))
        )
        row_var = torch.cat([state.row_var[:, :first], abs2(turn) @ state.row_var[:, first:]], 1)
        return replace(
            state,
            residual=power(problem.y),
            y=_rotate(modes.mH, problem.y),
            modes=modes,
            second=second,
            row_var=row_var,
            pilot_error=predicted_error(self.solution(problem, state)),
        )

    def _detect(self, problem: Problem, state: HopState) -> HopState:
        """Find the symbols block by block."""
        (pilots, is_data), (phases, direct_gain) = problem.spread_pilots(), _layout(problem)
        (_, blocks, elements), precision = phases.shape, state.noise_var.reciprocal()[:, None]
        a, second = feeds(phases, state.h_b.mean, direct_gain), state.second
        h_b_error = (abs2(phases) * second.gram.diagonal()[:, None, :elements]) @ (state.h_b.var * state.seen_share)
        gram = add_diagonal(a.mH @ second.gram.times(a), h_b_error) * precision
        matched = a.mH @ split_blocks(second.belief.mean.mH @ state.y, blocks) * precision

        found = detect_blocks(self.detector, problem, state.symbols.prior, gram, matched, pilots, is_data[None])
        moments = BlockMoments(split_blocks(state.y, blocks) @ split_blocks(found.x.mean, blocks).mH, found.gram)
        return replace(state, moments=moments, symbols=found)

    def _update_second(self, problem: Problem, state: HopState) -> SecondHop:
        phases, direct_gain = _layout(problem)
        a, known = feeds(phases, state.h_b.mean, direct_gain), problem.y.shape[1] - state.modes.shape[1]
        errors = pad(
            feed_errors(phases, state.h_b.var * state.seen_share, state.moments.gram),
            (0, a.shape[-2] - phases.shape[-1]),
        )
        open_rows = replace(state.moments, matched=state.moments.matched[:, :, known:])
        second = self.second_hop(open_rows, a, errors, state.row_var[:, known:], state.noise_var)
        if not known:
            return second
        rows, var = problem.known_rows, problem.known_rows_var
        var = torch.zeros_like(rows.real) if var is None else var
        belief = Belief(torch.cat([rows, second.belief.mean], 1), torch.cat([var, second.belief.var], 1))
        return SecondHop(belief, second.gram.plus(rows, var), pad(second.freedom, (0, 0, known, 0)))

    def _step(self, use_data: bool, problem: Problem, state: HopState, control: Control) -> HopState:
        phases, direct_gain = _layout(problem)
        state = replace(state, noise_var=control.scaled("noise", state.noise_var))
        state = self._detect(problem, state) if use_data else state
        second = self._update_second(problem, state)
        h_b, user_freedom = self.first_hop(
            state.moments, phases, second, state.h_b.mean, direct_gain, state.user_var, state.noise_var
        )
        channel = times_blocks(second.belief.mean, feeds(phases, h_b.mean, direct_gain))

        samples = state.y.shape[1] * (state.y.shape[2] if use_data else len(problem.pilot_slots))
        misfit = state.y - join_blocks(channel @ split_blocks(state.symbols.x.mean, phases.shape[1]))
        residual = frame_sum(abs2(misfit)) / samples
        freedom = (state.symbols.freedom + frame_sum(second.freedom) + frame_sum(user_freedom)) / samples
        # Scale Hb's variances so that they predict a residual of N0 times the degrees of freedom.
        independent = frame_sum(
            feed_errors(phases, h_b.var, state.moments.gram) * second.gram.diagonal()[:, : phases.shape[2]]
        )
        seen_share = (frame_sum(user_freedom) * state.noise_var / positive(independent)).clamp_max(1)
        noise_var = state.noise_var
        if use_data or _pilots_show_noise(problem):
            noise_var = problem.bound_noise(noise_from_residual(residual, freedom))
        too_early = control.iteration < (2 if use_data else tuned.WARM_UP + 2)  # The learned priors have yet to act.
        state = replace(
            state,
            residual=residual,
            change=relative_change(state.channel, channel) + float(too_early),
            second=second,
            h_b=h_b,
            channel=channel,
            user_freedom=user_freedom,
            seen_share=seen_share,
            noise_var=noise_var,
        )
        return self._learn_priors(problem, state) if use_data or control.iteration >= tuned.WARM_UP else state

    def _learn_priors(self, problem: Problem, state: HopState) -> HopState:
        known = state.y.shape[1] - state.modes.shape[1]
        energy, freedom = (
            abs2(state.second.belief.mean[:, known:]).sum(-1, keepdim=True),
            state.second.freedom[:, known:],
        )
        row_var = pad(learn_modes(energy, freedom, self.low_rank), (0, 0, known, 0), value=1.0)
        user_var = learn_variance(abs2(state.h_b.mean).sum(-2, keepdim=True), state.user_freedom)
        if _layout(problem)[1] is not None:
            # Beside a direct path, the reflected one may truly be weak.
            return replace(state, row_var=row_var * power_floor_factor(row_var), user_var=user_var)
        factor = power_floor_factor(row_var, user_var)
        return replace(state, row_var=row_var * factor, user_var=user_var * factor)

    def reobserved(self, problem: Problem, state: HopState) -> HopState:
        pilots, is_data = problem.spread_pilots()
        symbols, blocks = state.symbols.reobserved(problem, pilots, is_data), problem.phases.shape[1]
        y = _rotate(state.modes.mH, problem.y) * (state.y != 0).any(1, keepdim=True)
        moments = BlockMoments(split_blocks(y, blocks) @ split_blocks(symbols.x.mean, blocks).mH, symbols.gram)
        return replace(state, y=y, moments=moments, symbols=symbols)

    def solution(self, problem: Problem, state: HopState) -> Solution:
        (phases, direct_gain), blocks, symbols = _layout(problem), problem.phases.shape[1], state.symbols
        elements, belief = phases.shape[-1], state.second.belief
        channel = split_blocks(_rotate(state.modes, join_blocks(state.channel)), blocks)
        solution = Solution(
            symbols.x, channel, state.noise_var, problem.data_message(symbols.message), x_prior=symbols.prior
        )
        if not elements:
            return solution
        mean, var = _rotate(state.modes, belief.mean), _rotate(abs2(state.modes), belief.var)
        h_d = None if direct_gain is None else mean[..., elements:] * direct_gain
        solution = replace(solution, h_b=state.h_b, h_r=Belief(mean[..., :elements], var[..., :elements]), h_d=h_d)
        return with_unknown_symbols(problem, solution, symbols.freedom, state.pilot_error)
