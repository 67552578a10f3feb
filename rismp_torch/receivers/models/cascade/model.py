"""`ScheduledEM`'s main model: EP on the cascaded channel, with EM for the symbols, the powers and the noise.

Its first iteration is ridge regression, and where the frame cannot show the hops it stays there. So one model serves
schedules of any length. It works in double precision: at a high SNR its variances are differences of large numbers.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rismp_torch.layers.parafac import BlockMoments
from rismp_torch.layers.schedule.cascade import (
    RankOneDenoiser,
    Schedule,
    ScheduleFit,
    fit_correlated_schedule,
    fit_schedule,
    held_out,
    observe_blocks,
)
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.numerics.tensors import (
    abs2,
    damp,
    frame_mean,
    frame_sum,
    join_blocks,
    positive,
    power,
    real_inner,
    split_blocks,
    widen,
)
from rismp_torch.priors import Belief
from rismp_torch.problem import Problem, Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.calibration import with_cascade, with_unknown_symbols
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.detection import Symbols, detect_through
from rismp_torch.receivers.loop import Stage, State
from rismp_torch.receivers.models.cascade import tuning as tuned
from rismp_torch.receivers.models.cascade.powers import Modes, learn_user_powers, noise_growth


@dataclass(frozen=True)
class CascadeState(State):
    """The messages of EP. Their rows are Hr's ``modes``, in which those are uncorrelated.

    Attributes:
        mode_shares, user_powers: their product is the prior variance of C's entries; (B, 1, K, 1) and (B, 1, 1, M).
        correlation: if it is known, the `eigh` of each user's correlation between the elements.
        from_blocks, to_blocks: the messages about G from y, and from the other settings.
        from_elements: the message about C from its rank.
        cascade: the posterior of C.
        channel: the posterior of G.
        pilot_error: the mean variance of C that the pilots alone left, (B, 1, 1).
    """

    schedule: Schedule
    modes: Modes
    mode_shares: Tensor
    user_powers: Tensor
    correlation: tuple[Tensor, Tensor] | None
    from_blocks: Belief
    to_blocks: Belief
    from_elements: Belief
    cascade: Belief
    channel: Belief
    symbols: Symbols
    pilot_error: Tensor
    noise_var: Tensor

    @property
    def prior_var(self) -> Tensor:
        """The prior variance of C's entries, (B, 1, K, M)."""
        return self.mode_shares * self.user_powers

    def fit(self) -> ScheduleFit:
        """Return the posterior of C from the messages on both sides of the schedule."""
        if self.correlation is None:
            return fit_schedule(self.schedule, self.from_blocks, self.from_elements)
        return fit_correlated_schedule(
            self.schedule, self.from_blocks, self.from_elements, self.prior_var, self.correlation
        )

    def in_antennas(self, values: Tensor) -> Tensor:
        """Return ``values`` (B, ..., K, M) with the antennas as rows."""
        return self.modes.vectors[:, None] @ values


def _moments(problem: Problem, symbols: Symbols) -> BlockMoments:
    """Return the moments under each of the schedule's settings."""
    y, x = (split_blocks(each, problem.sizes.phase_blocks) for each in (problem.y, symbols.x.mean))
    # Rounding in X Xᴴ would pass for information on users that a block does not tell apart.
    gram = widen(x) @ widen(x).mH + (symbols.gram - x @ x.mH)
    return BlockMoments(problem.by_setting(widen(y) @ widen(x).mH), problem.by_setting(gram))


def _in_new_modes(state: CascadeState, modes: Modes) -> CascadeState:
    """Return ``state`` with its messages turned to other ``modes``."""
    turn = (modes.vectors.mH @ state.modes.vectors)[:, None]
    names = ("to_blocks", "from_elements", "cascade")
    turned: dict[str, Any] = {
        name: Belief(turn @ each.mean, abs2(turn) @ each.var) for name in names for each in [getattr(state, name)]
    }
    return replace(state, modes=modes, mode_shares=abs2(turn) @ state.mode_shares, **turned)


def _damped(old: Belief, new: Belief, damping: Tensor) -> Belief:
    weight = widen(damping)[:, None]
    return Belief(damp(old.mean, new.mean, weight), damp(old.var.sqrt(), new.var.sqrt(), weight).square())


class CascadeEP(Receiver):
    """The model that `ScheduledEM` runs on a schedule, with its ``detector`` and its settings.

    Without ``on_data``, the channel comes from the pilots alone. ``correlated`` uses the problem's statistics.
    """

    def __init__(
        self, detector: Detector, max_iterations: int, low_rank: bool, on_data: bool, correlated: bool
    ) -> None:
        super().__init__()
        self.detector, self.denoiser = detector, RankOneDenoiser()
        self.max_iterations, self.low_rank = max_iterations, low_rank
        self.on_data, self.correlated = on_data, correlated

    def stages(self, problem: Problem) -> list[Stage]:
        pilots = Stage(self._start, partial(self._step, False), self.max_iterations, 0, tuned.TOLERANCE, tuned.DAMPING)
        if not (problem.data_slots and self.on_data):
            return [pilots]
        return [
            replace(pilots, provisional=True),
            replace(pilots, enter=self._add_data, step=partial(self._step, True)),
        ]

    def _start(self, problem: Problem, previous: None) -> CascadeState:
        (pilots, is_data), sizes, known = problem.spread_pilots(), problem.sizes, problem.statistics
        schedule = Schedule.of(widen(problem.schedule), problem.direct_path)
        symbols = Symbols.of_pilots(problem.x_prior, pilots, is_data, sizes.phase_blocks)
        moments = _moments(problem, symbols)
        modes, one = (
            Modes.of(moments, problem.direct_path, problem.y.dtype),
            torch.ones_like(moments.matched.real[:, :1]),
        )
        # Until the settings have said more, each block's channel is as strong as y is in that mode.
        strengths = abs2(modes.vectors.mH @ widen(problem.y)).mean(-1, keepdim=True)[:, None] / sizes.users
        channel = Belief(torch.zeros_like(moments.matched), one * strengths.maximum(widen(problem.noise_var)[:, None]))
        cascade = Belief(channel.mean.new_zeros(len(one), sizes.elements, *one.shape[2:]), one)
        return CascadeState(
            residual=power(problem.y) * sizes.slots / sizes.pilots,
            change=torch.ones_like(problem.noise_var),
            schedule=schedule,
            modes=modes,
            mode_shares=one[..., :1],
            user_powers=one[:, :, :1],
            correlation=known.cascade_correlation(cascade.mean, sizes.users) if known and self.correlated else None,
            from_blocks=channel,
            to_blocks=channel,
            from_elements=cascade,
            cascade=cascade,
            channel=channel,
            symbols=symbols,
            pilot_error=torch.zeros_like(problem.noise_var),
            noise_var=problem.noise_var,
        )

    def _add_data(self, problem: Problem, state: CascadeState) -> CascadeState:
        return replace(
            state, residual=power(problem.y), pilot_error=frame_mean(state.cascade.var).to(problem.noise_var)
        )

    def _detect(self, problem: Problem, state: CascadeState, control: Control) -> CascadeState:
        # The channel's error counts as noise, in each mode. In the Gram matrix, it would shrink the symbols.
        noise_var = control.scaled("x_noise", state.noise_var + state.channel.var[:, 0].sum(-1, keepdim=True))
        weights = noise_var.rsqrt()
        y = ((state.modes.vectors * weights.mT).mH @ widen(problem.y)).to(problem.y.dtype)
        channel, one = state.channel.mean * weights[:, None], torch.ones_like(state.noise_var)
        return replace(
            state, symbols=detect_through(self.detector, replace(problem, y=y), state.symbols.prior, channel, one)
        )

    def _observe(self, problem: Problem, state: CascadeState, use_data: bool, control: Control) -> CascadeState:
        """Take in y, and learn the noise from what the blocks' channels leave of it."""
        sizes, x, moments = problem.sizes, widen(state.symbols.x.mean), _moments(problem, state.symbols)
        state = (
            _in_new_modes(state, Modes.of(moments, problem.direct_path, problem.y.dtype))
            if use_data and self.low_rank
            else state
        )
        y = state.modes.vectors.mH @ widen(problem.y if use_data else problem.y * (1 - problem.spread_pilots()[1]))
        moments = replace(moments, matched=state.modes.vectors.mH[:, None] @ moments.matched)
        message, channel, freedom = observe_blocks(
            moments, state.to_blocks, widen(control.scaled("noise", state.noise_var))
        )
        if self.low_rank:
            freedom = freedom + state.modes.freedom(widen(state.noise_var))
        channel, x = problem.by_block(channel), split_blocks(x, sizes.phase_blocks)
        energy, samples = (
            frame_sum(abs2(y - join_blocks(channel @ x))),
            sizes.antennas * (sizes.slots if use_data else sizes.pilots),
        )
        # Uncertain symbols enter by their covariance, as in EM: counted as freedom, they may outnumber the antennas.
        spread = real_inner(channel.mH @ channel, state.symbols.gram - x @ x.mH).clamp_min(0) if use_data else 0
        noise_var = (energy + spread + tuned.NOISE_PRIOR * state.noise_var) / (samples - freedom).clamp_min(
            tuned.NOISE_PRIOR / 2
        )
        return replace(
            state,
            from_blocks=message,
            residual=(energy / samples).to(state.residual),
            noise_var=problem.bound_noise(noise_var.to(state.noise_var)),
        )

    def _learn_prior(self, state: CascadeState, by_mode: bool) -> CascadeState:
        shares = state.modes.shares(widen(state.noise_var))[0] if by_mode else state.mode_shares
        powers = learn_user_powers(state.schedule, state.from_blocks, shares, state.user_powers)
        # The message about C holds the prior, so it follows the powers as far as it still leans on them.
        old = state.from_elements
        var = ((1 / old.var - 1 / state.prior_var).clamp_min(0) + 1 / (shares * powers)).reciprocal()
        message = Belief(old.mean * (var / old.var).clamp_max(1), var)
        return replace(state, mode_shares=shares, user_powers=powers, from_elements=message)

    def _first_prior(self, problem: Problem, state: CascadeState) -> CascadeState:
        """Learn the noise together with the prior, since the residual alone would move it too slowly.

        The modes are left out: at too low a noise level, they would fit the noise and confirm that level.
        """
        samples = problem.sizes.antennas * (problem.sizes.pilots - problem.direct_path * problem.sizes.users)
        for _ in range(tuned.FIRST_ROUNDS):
            state = self._learn_prior(state, by_mode=False)
            observed, growth = (
                state.from_blocks,
                noise_growth(state.schedule, state.from_blocks, state.prior_var, samples),
            )
            noise_var = problem.bound_noise(state.noise_var * growth.to(state.noise_var) ** tuned.NOISE_STEP)
            observed = Belief(observed.mean, observed.var * (noise_var / state.noise_var)[:, None])
            state = replace(state, from_blocks=observed, noise_var=noise_var)
        return state

    def _use_rank(self, state: CascadeState, control: Control) -> CascadeState:
        """Pass the schedule's message to each element, and take the reply."""
        message = state.fit().to_elements
        message = Belief(message.mean, control.scaled("cascade_noise", message.var))
        reply = self.denoiser(message, control.scaled("cascade_power", state.prior_var))[1]
        reply = _damped(state.from_elements, reply, control.damping)
        # If settings that are held out are predicted worse than the reply claims, it is widened to match.
        fit = replace(state, from_elements=reply).fit()
        optimism = frame_sum(fit.seen * state.prior_var) / positive(frame_sum(fit.expected * state.prior_var))
        return replace(
            state,
            from_elements=Belief(reply.mean, (reply.var * optimism.clamp_min(1)[:, None]).minimum(state.prior_var)),
        )

    def _step(self, use_data: bool, problem: Problem, old: CascadeState, control: Control) -> CascadeState:
        is_first = not (use_data or control.iteration)
        state = self._observe(problem, self._detect(problem, old, control) if use_data else old, use_data, control)
        state = self._learn_prior(self._first_prior(problem, state) if is_first else state, self.low_rank)
        state = self._use_rank(state, control)

        fit, observed = state.fit(), state.from_blocks
        change = power(fit.cascade.mean - state.cascade.mean) / positive(frame_mean(fit.cascade.var))
        change = torch.maximum(change.to(old.change), (state.noise_var / old.noise_var).log().square())
        to_blocks = held_out(state.schedule, observed, fit)
        return replace(
            state,
            change=change / (1 + (control.iteration / tuned.PATIENCE) ** 4) + float(control.iteration == 0),
            to_blocks=to_blocks if is_first else _damped(state.to_blocks, to_blocks, control.damping),
            cascade=fit.cascade,
            channel=Belief(state.schedule.channels(observed.mean, fit.cascade.mean), observed.var * (1 - fit.spare)),
        )

    def reobserved(self, problem: Problem, state: CascadeState) -> CascadeState:
        symbols = state.symbols.reobserved(problem, *problem.spread_pilots())
        state = replace(state, symbols=symbols, schedule=Schedule.of(widen(problem.schedule), problem.direct_path))
        return _in_new_modes(state, Modes.of(_moments(problem, symbols), problem.direct_path, problem.y.dtype))

    def final_solution(self, problem: Problem, state: CascadeState) -> Solution:
        if problem.data_slots and not self.on_data:
            state = self._detect(problem, state, Control(0, state.change, state.change))
        return self.solution(problem, state)

    def solution(self, problem: Problem, state: CascadeState) -> Solution:
        dtype, symbols, schedule = problem.y.dtype, state.symbols, state.schedule
        direct = schedule.direct(state.from_blocks.mean, state.cascade.mean)
        solution = Solution(
            symbols.x,
            problem.by_block(state.in_antennas(state.channel.mean)).to(dtype),
            state.noise_var,
            problem.data_message(symbols.message),
            h_d=state.in_antennas(direct)[:, 0].to(dtype) if problem.direct_path else None,
            x_prior=symbols.prior,
        )
        # Noise has turned each mode that stands out a little towards each that does not.
        turned = state.modes.shares(widen(state.noise_var))[1] * state.user_powers * self.low_rank
        error = (state.cascade.var + turned).mean(2, keepdim=True).to(state.noise_var)
        cascade = state.in_antennas(state.cascade.mean).transpose(1, 2).to(dtype)
        solution = with_cascade(solution, cascade, error.expand(-1, -1, cascade.shape[2], -1))
        return with_unknown_symbols(problem, solution, symbols.freedom, state.pilot_error)
