"""`ScheduledEM`'s main model: EP on the cascaded channel, with EM for the symbols, the powers and the noise.

Its first iteration is ridge regression, and where the frame cannot show the hops it stays there. So one model serves
schedules of any length. It works in double precision: at a high SNR its variances are differences of large numbers.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.layers.cascade import (
    RankOneDenoiser,
    Schedule,
    ScheduleFit,
    fit_correlated_schedule,
    fit_schedule,
    held_out,
    observe_blocks,
)
from rismp_torch.layers.detection import Detector
from rismp_torch.numerics.linalg import eigh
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
from rismp_torch.receivers.blocks import Symbols, block_moments, detect_through
from rismp_torch.receivers.calibration import with_cascade, with_unknown_symbols
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.loop import Stage, State
from rismp_torch.receivers.scheduled import tuning as tuned


@dataclass(frozen=True)
class Powers:
    """The learned prior of C: each user's power, times the share of each mode.

    Attributes:
        users: (B, 1, 1, M).
        sample: each mode's share as the frame shows it, (B, 1, K, 1).
        own: the part of that which stands out from the noise.
        floor: the common share of the modes that do not, (B, 1, 1, 1).
    """

    users: Tensor
    sample: Tensor
    own: Tensor
    floor: Tensor

    @property
    def entries(self) -> Tensor:
        """The prior variance of C's entries, (B, 1, K, M)."""
        return self.own.maximum(self.floor) * self.users


@dataclass(frozen=True)
class CascadeState(State):
    """The messages of EP. Their rows are Hr's ``modes``, in which those are uncorrelated.

    Attributes:
        modes: (B, K, K).
        correlation: if it is known, the `eigh` of each user's correlation between the elements.
        from_blocks, to_blocks: the messages about G from y, and from the other settings.
        from_elements: the message about C from its rank.
        cascade: the posterior of C.
        channel: the posterior of G.
        pilot_error: the mean variance of C that the pilots alone left, (B, 1, 1).
    """

    schedule: Schedule
    modes: Tensor
    powers: Powers
    correlation: tuple[Tensor, Tensor] | None
    from_blocks: Belief
    to_blocks: Belief
    from_elements: Belief
    cascade: Belief
    channel: Belief
    symbols: Symbols
    pilot_error: Tensor
    noise_var: Tensor

    def fit(self) -> ScheduleFit:
        """Return the posterior of C from the messages on both sides of the schedule."""
        if self.correlation is None:
            return fit_schedule(self.schedule, self.from_blocks, self.from_elements)
        return fit_correlated_schedule(
            self.schedule, self.from_blocks, self.from_elements, self.powers.entries, self.correlation
        )

    def in_antennas(self, values: Tensor) -> Tensor:
        """Return ``values`` (B, ..., K, M) with the antennas as rows."""
        return self.modes[:, None] @ values


def _learn_modes(state: CascadeState) -> CascadeState:
    """Turn to the eigenvectors of the blocks' spatial covariance, which Hr gives to all users alike."""
    seen = state.schedule.project(state.from_blocks.mean)
    level = state.from_blocks.var.mean(2, keepdim=True)
    weighted = join_blocks(seen * positive(level).rsqrt())
    turn = eigh(weighted @ weighted.mH)[1]
    back, shares = turn.mH[:, None], abs2(turn).mT[:, None]

    def turned(message: Belief) -> Belief:
        return Belief(back @ message.mean, shares @ message.var)

    powers = replace(state.powers, sample=shares @ state.powers.sample, own=shares @ state.powers.own)
    messages = {name: turned(getattr(state, name)) for name in ("from_blocks", "from_elements", "cascade")}
    return replace(state, modes=state.modes @ turn, powers=powers, **messages)  # type: ignore[arg-type]


def _learn_powers(state: CascadeState, by_mode: bool, steps: int) -> CascadeState:
    """Maximise the evidence of the linear model by MacKay's update. It does not depend on EP's own progress."""
    schedule, powers, noise = state.schedule, state.powers, state.from_blocks.var
    energies = abs2(schedule.project(state.from_blocks.mean))

    def evidence(prior: Tensor) -> tuple[Tensor, Tensor]:
        """Return the energy that each entry's measurements show, and what ``prior`` expects; their ratio updates it."""
        precision = (schedule.gains * prior + noise).reciprocal()
        freedom = schedule.gains * prior * precision
        return (freedom * energies * precision).sum(1, keepdim=True), freedom.sum(1, keepdim=True)

    def growth(prior: Tensor, axis: int | tuple[int, int], held_back: float, weight: Tensor | float = 1.0) -> Tensor:
        seen, expected = (positive((each * weight).sum(axis, keepdim=True) + held_back) for each in evidence(prior))
        return seen / expected

    for _ in range(steps):
        powers = replace(powers, users=(powers.users * growth(powers.entries, 2, tuned.USER_PRIOR)).clamp_min(1e-20))
        if not by_mode:
            continue
        sample = powers.sample * growth(powers.sample * powers.users, 3, 0.0) + tuned.LEAST_VARIANCE**2
        # The modes were fitted to this frame, so noise spreads their powers. This undoes that (Gavish and Donoho).
        snr, antennas = schedule.gains * powers.users / noise, noise.shape[2]
        first, second = (positive(each.sum((1, 3), keepdim=True)) for each in (snr, snr.square()))
        own = ((sample - antennas / first).clamp_min(0).square() - 4 * antennas / second).clamp_min(0)
        own = positive(own).sqrt() * (own > 0)
        floor = (
            powers.floor * growth(powers.floor * powers.users, (2, 3), 0.0, (own == 0).to(own))
            + tuned.LEAST_VARIANCE**2
        )
        floor = floor.minimum((sample - own).amax(2, keepdim=True))
        scale = own.maximum(floor).mean(2, keepdim=True)
        powers = Powers(powers.users * scale, sample / scale, own / scale, floor / scale)
    return replace(state, powers=powers)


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
        (pilots, is_data), sizes, y = problem.spread_pilots(), problem.sizes, widen(problem.y)
        schedule = Schedule.of(widen(problem.schedule), problem.direct_path)
        known = problem.statistics
        one = y.real.new_ones(len(y), 1, sizes.antennas, sizes.users)
        channel = Belief(y.new_zeros(*schedule.phases.shape[:2], *one.shape[2:]), one * sizes.elements)
        cascade = Belief(y.new_zeros(len(y), sizes.elements, *one.shape[2:]), one)
        return CascadeState(
            residual=power(problem.y) * sizes.slots / sizes.pilots,
            change=torch.ones_like(problem.noise_var),
            schedule=schedule,
            modes=torch.eye(sizes.antennas, dtype=y.dtype, device=y.device).expand(len(y), -1, -1),
            powers=Powers(one[:, :, :1], one[..., :1], 0 * one[..., :1], one[:, :, :1, :1]),
            correlation=known.cascade_correlation(cascade.mean, sizes.users) if known and self.correlated else None,
            from_blocks=channel,
            to_blocks=channel,
            from_elements=cascade,
            cascade=cascade,
            channel=channel,
            symbols=Symbols.of_pilots(problem.x_prior, pilots, is_data, sizes.phase_blocks),
            pilot_error=torch.zeros_like(problem.noise_var),
            noise_var=problem.noise_var,
        )

    def _add_data(self, problem: Problem, state: CascadeState) -> CascadeState:
        return replace(
            state, residual=power(problem.y), pilot_error=frame_mean(state.cascade.var).to(problem.noise_var)
        )

    def _detect(self, problem: Problem, state: CascadeState, control: Control) -> CascadeState:
        # The channel's error counts as noise. In the Gram matrix, it would shrink the symbols and inflate the channel.
        error = frame_sum(state.channel.var).to(state.noise_var) / problem.sizes.antennas
        channel, noise_var = state.in_antennas(state.channel.mean), control.scaled("x_noise", state.noise_var + error)
        return replace(state, symbols=detect_through(self.detector, problem, state.symbols.prior, channel, noise_var))

    def _observe(self, problem: Problem, state: CascadeState, use_data: bool, control: Control) -> CascadeState:
        """Take in y, and learn the noise from what the blocks' channels leave of it."""
        sizes, x = problem.sizes, widen(state.symbols.x.mean)
        y = state.modes.mH @ widen(problem.y if use_data else problem.y * (1 - problem.spread_pilots()[1]))
        moments = block_moments(problem, y, x, widen(state.symbols.gram))
        message, channel, freedom = observe_blocks(
            moments, state.to_blocks, widen(control.scaled("noise", state.noise_var))
        )
        channel, x = problem.by_block(channel), split_blocks(x, sizes.phase_blocks)
        energy, samples = (
            frame_sum(abs2(y - join_blocks(channel @ x))),
            sizes.antennas * (sizes.slots if use_data else sizes.pilots),
        )
        # Uncertain symbols enter by their covariance, as in EM: counted as freedom, they may outnumber the antennas.
        spread = real_inner(channel.mH @ channel, state.symbols.gram - x @ x.mH).clamp_min(0) if use_data else 0
        noise_var = (energy + spread + tuned.NOISE_PRIOR * state.noise_var) / (samples - freedom + tuned.NOISE_PRIOR)
        return replace(
            state,
            from_blocks=message,
            residual=(energy / samples).to(state.residual),
            noise_var=problem.bound_noise(noise_var.to(state.noise_var)),
        )

    def _step(self, use_data: bool, problem: Problem, old: CascadeState, control: Control) -> CascadeState:
        is_first = not (use_data or control.iteration)
        state = self._observe(problem, self._detect(problem, old, control) if use_data else old, use_data, control)
        state = _learn_modes(state) if self.low_rank else state
        before, prior = state.cascade.mean, state.powers.entries
        state = _learn_powers(state, self.low_rank, tuned.POWER_STEPS * (3 if is_first else 1))
        # The message about C holds the prior, so it follows the powers as far as it still leans on them.
        cavity = state.from_elements
        var = (
            (cavity.var.reciprocal() - prior.reciprocal())
            .clamp_min(0)
            .add(state.powers.entries.reciprocal())
            .reciprocal()
        )
        state = replace(state, from_elements=Belief(cavity.mean * (var / cavity.var).clamp_max(1), var))

        message = state.fit().to_elements
        message = Belief(message.mean, control.scaled("cascade_noise", message.var))
        _, reply = self.denoiser(message, control.scaled("cascade_power", state.powers.entries))
        cavity, damping = state.from_elements, widen(control.damping)[:, None]
        deviation = damp(cavity.var.sqrt(), reply.var.sqrt(), damping)
        state = replace(state, from_elements=Belief(damp(cavity.mean, reply.mean, damping), deviation.square()))
        # Where the held-out settings are predicted worse than the message claims, it is widened to match.
        fit = state.fit()
        optimism = (
            frame_sum(fit.seen * state.powers.entries) / positive(frame_sum(fit.expected * state.powers.entries))
        ).clamp_min(1)
        var = torch.minimum(state.from_elements.var * optimism[:, None], state.powers.entries)
        state = replace(state, from_elements=Belief(state.from_elements.mean, var))

        fit, observed = state.fit(), state.from_blocks
        change = power(fit.cascade.mean - before) / positive(frame_mean(fit.cascade.var))
        change = torch.maximum(change.to(old.change), (state.noise_var / old.noise_var).log().square())
        return replace(
            state,
            change=change / (1 + (control.iteration / tuned.PATIENCE) ** 4) + float(control.iteration == 0),
            to_blocks=held_out(state.schedule, observed, fit),
            cascade=fit.cascade,
            channel=Belief(state.schedule.channels(observed.mean, fit.cascade.mean), observed.var * (1 - fit.spare)),
        )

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
        powers, strong = state.powers, (state.powers.own > state.powers.floor).to(state.powers.own).sum(2, keepdim=True)
        snr = positive((schedule.gains * powers.users / state.from_blocks.var).sum((1, 3), keepdim=True))
        turned = powers.users * (powers.own <= powers.floor) * strong / snr
        error = (state.cascade.var + turned).mean(2, keepdim=True).to(state.noise_var)
        cascade = state.in_antennas(state.cascade.mean).transpose(1, 2).to(dtype)
        solution = with_cascade(solution, cascade, error.expand(-1, -1, cascade.shape[2], -1))
        return with_unknown_symbols(problem, solution, symbols.freedom, state.pilot_error)
