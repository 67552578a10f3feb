"""Expectation propagation (EP) on the cascaded channel, with the powers and the noise learned on the way.

Its first iteration is ridge regression, and where the frame cannot show the hops it stays there. So one model serves
schedules of any length. It works in double precision: at a high SNR its variances are differences of large numbers.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.layers.schedule.cascade import (
    RankOneDenoiser,
    Schedule,
    ScheduleFit,
    fit_schedule,
    held_out,
    observe_blocks,
)
from rismp_torch.numerics.tensors import abs2, damp, frame_mean, frame_sum, positive, power, widen
from rismp_torch.priors import Belief
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.errors import with_cascade
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.driver import Fit, Model
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.models.cascade import tuning as tuned
from rismp_torch.receivers.models.cascade.powers import Modes, learn_user_powers, noise_growth


def _turned(matrix: Tensor, values: Tensor) -> Tensor:
    """Return ``matrix`` (B, K, K) times each of ``values`` (B, J, K, M). Broadcasting would copy it J times."""
    return torch.einsum("bik,bjkm->bjim", matrix, values).contiguous()


@dataclass(frozen=True)
class CascadeFit(Fit):
    """The messages of EP. Their rows are Hr's ``modes``, in which those are uncorrelated.

    Attributes:
        mode_shares, user_powers: their product is the prior variance of C's entries; (B, 1, K, 1) and (B, 1, 1, M).
        from_blocks, to_blocks: the messages about G from y, and from the other settings.
        from_elements: the message about C from its rank.
        measured: what the schedule sees of that message's mean, (B, S, K, M).
        cascade: the posterior of C.
        channel: the posterior of G.
        freedom: the degrees of freedom used, (B, 1, 1).
    """

    schedule: Schedule
    modes: Modes
    mode_shares: Tensor
    user_powers: Tensor
    from_blocks: Belief
    to_blocks: Belief
    from_elements: Belief
    measured: Tensor
    cascade: Belief
    channel: Belief
    noise_var: Tensor
    freedom: Tensor

    @property
    def prior_var(self) -> Tensor:
        """The prior variance of C's entries, (B, 1, K, M)."""
        return self.mode_shares * self.user_powers

    def fit(self, projected: Tensor) -> ScheduleFit:
        """Return the posterior of C from the messages on both sides of the schedule."""
        return fit_schedule(self.schedule, self.from_blocks, self.from_elements, projected, self.measured)

    def in_antennas(self, values: Tensor) -> Tensor:
        """Return ``values`` (B, ..., K, M) with the antennas as rows."""
        return _turned(self.modes.vectors, values)


def _modes(evidence: Evidence) -> Modes:
    return Modes.of(evidence.moments, evidence.problem.direct_path, evidence.problem.y.dtype)


def _in_new_modes(state: CascadeFit, modes: Modes) -> CascadeFit:
    """Return ``state`` with its messages turned to other ``modes``."""
    turn = modes.vectors.mH @ state.modes.vectors
    names = ("to_blocks", "from_elements", "cascade")
    turned: dict[str, Any] = {
        name: Belief(_turned(turn, belief.mean), _turned(abs2(turn), belief.var))
        for name in names
        for belief in [getattr(state, name)]
    }
    turned |= {"measured": _turned(turn, state.measured), "mode_shares": _turned(abs2(turn), state.mode_shares)}
    return replace(state, modes=modes, **turned)


def _damped(old: Belief, new: Belief, damping: Tensor) -> Belief:
    weight = widen(damping)[:, None]
    return Belief(damp(old.mean, new.mean, weight), damp(old.var.sqrt(), new.var.sqrt(), weight).square())


class CascadeModel(Model):
    """A cascade of rank one in each element. With ``low_rank``, the power in each of Hr's modes is learned too."""

    tolerance, damping = tuned.TOLERANCE, tuned.DAMPING

    def __init__(self, low_rank: bool = True, uses_data: bool = True) -> None:
        self.denoiser = RankOneDenoiser()
        self.low_rank = low_rank
        self.uses_data = uses_data

    def start(self, evidence: Evidence) -> CascadeFit:
        problem = evidence.problem
        sizes = evidence.problem.sizes
        moments = evidence.moments
        modes = _modes(evidence)
        one = torch.ones_like(moments.matched.real[:, :1])
        # Until the settings have said more, each block's channel is as strong as y is in that mode.
        strengths = abs2(modes.vectors.mH @ widen(problem.y)).mean(-1, keepdim=True)[:, None] / sizes.users
        channel = Belief(torch.zeros_like(moments.matched), one * strengths.maximum(widen(problem.noise_var)[:, None]))
        cascade = Belief(channel.mean.new_zeros(len(one), sizes.elements, *one.shape[2:]), one)
        return CascadeFit(
            residual=power(problem.y) * sizes.slots / sizes.pilots,
            change=torch.ones_like(problem.noise_var),
            evidence=evidence,
            schedule=Schedule.of(widen(problem.schedule), problem.direct_path),
            modes=modes,
            mode_shares=one[..., :1],
            user_powers=one[:, :, :1],
            from_blocks=channel,
            to_blocks=channel,
            from_elements=cascade,
            measured=cascade.mean[:, : problem.schedule.shape[1]],
            cascade=cascade,
            channel=channel,
            noise_var=problem.noise_var,
            freedom=torch.zeros_like(widen(problem.noise_var)),
        )

    def for_detection(self, state: CascadeFit, control: Control) -> tuple[Tensor, Tensor, Tensor]:
        if state.problem.valid is not None:
            return super().for_detection(state, control)
        # Count the channel's error as noise in each mode. Added to the Gram matrix, it would shrink the symbols.
        noise_var = control.scaled("x_noise", state.noise_var + state.channel.var[:, 0].sum(-1, keepdim=True))
        weights = noise_var.rsqrt()
        y = ((state.modes.vectors * weights.mT).mH @ widen(state.problem.y)).to(state.problem.y.dtype)
        return y, state.problem.by_block(state.channel.mean * weights[:, None]), torch.ones_like(state.noise_var)

    def _observe(self, state: CascadeFit, control: Control) -> CascadeFit:
        """Take in y, and learn the noise from what the blocks' channels leave of it."""
        evidence = state.evidence
        state = _in_new_modes(state, _modes(evidence)) if evidence.on_data and self.low_rank else state
        moments = replace(evidence.moments, matched=_turned(state.modes.vectors.mH, evidence.moments.matched))
        message, channel, freedom = observe_blocks(
            moments, state.to_blocks, widen(control.scaled("noise", state.noise_var))
        )
        if self.low_rank:
            freedom = freedom + state.modes.freedom(widen(state.noise_var))
        residual, noise_var = evidence.noise(state.in_antennas(channel), freedom, state.noise_var)
        noise_var = state.problem.bound_noise(noise_var)
        return replace(state, from_blocks=message, residual=residual, noise_var=noise_var, freedom=freedom)

    def _learn_prior(self, state: CascadeFit, energies: Tensor, by_mode: bool) -> CascadeFit:
        shares = state.modes.shares(widen(state.noise_var))[0] if by_mode else state.mode_shares
        powers = learn_user_powers(state.schedule, energies, state.from_blocks.var, shares, state.user_powers)
        # The message about C includes the prior, so replace the old prior's precision in it by the new one's.
        old = state.from_elements
        var = ((1 / old.var - 1 / state.prior_var).clamp_min(0) + 1 / (shares * powers)).reciprocal()
        kept = (var / old.var).clamp_max(1)
        message = Belief(old.mean * kept, var)
        measured = state.measured * kept
        return replace(state, mode_shares=shares, user_powers=powers, from_elements=message, measured=measured)

    def _first_prior(self, state: CascadeFit, energies: Tensor) -> CascadeFit:
        """Learn the noise together with the prior, since the residual alone would move it too slowly.

        The modes are left out: at too low a noise level, they would fit the noise and confirm that level.
        """
        problem = state.problem
        samples = problem.sizes.antennas * (state.evidence.slots - problem.direct_path * problem.sizes.users)
        for _ in range(tuned.FIRST_ROUNDS):
            state = self._learn_prior(state, energies, by_mode=False)
            observed = state.from_blocks
            growth = noise_growth(state.schedule, energies, observed.var, state.prior_var, samples)
            noise_var = problem.bound_noise(state.noise_var * growth.to(state.noise_var) ** tuned.NOISE_STEP)
            observed = Belief(observed.mean, observed.var * (noise_var / state.noise_var)[:, None])
            state = replace(state, from_blocks=observed, noise_var=noise_var)
        return state

    def _use_rank(self, state: CascadeFit, projected: Tensor, control: Control) -> CascadeFit:
        """Pass the schedule's message to each element's rank-one denoiser, and take its extrinsic message."""
        message = state.fit(projected).to_elements
        message = Belief(message.mean, control.scaled("cascade_noise", message.var))
        reply = self.denoiser(message, control.scaled("cascade_power", state.prior_var))[1]
        reply = _damped(state.from_elements, reply, control.damping)
        # Widen the message's variance if held-out settings are predicted worse than that variance implies.
        state = replace(state, from_elements=reply, measured=state.schedule.measure(reply.mean))
        fit = state.fit(projected)
        optimism = frame_sum(fit.seen * state.prior_var) / positive(frame_sum(fit.expected * state.prior_var))
        return replace(
            state,
            from_elements=Belief(reply.mean, (reply.var * optimism.clamp_min(1)[:, None]).minimum(state.prior_var)),
        )

    def update(self, old: CascadeFit, control: Control) -> CascadeFit:
        is_first = not (old.evidence.on_data or control.iteration)
        state = self._observe(old, control)
        projected = state.schedule.project(state.from_blocks.mean)
        energies = abs2(projected)
        state = self._learn_prior(self._first_prior(state, energies) if is_first else state, energies, self.low_rank)
        state = self._use_rank(state, projected, control)

        fit = state.fit(projected)
        change = power(fit.cascade.mean - state.cascade.mean) / positive(frame_mean(fit.cascade.var))
        change = torch.maximum(change.to(old.change), (state.noise_var / old.noise_var).log().square())
        to_blocks = held_out(fit)
        return replace(
            state,
            change=change + float(control.iteration == 0),
            to_blocks=to_blocks if is_first else _damped(state.to_blocks, to_blocks, control.damping),
            cascade=fit.cascade,
            channel=fit.channel,
        )

    def reobserved(self, state: CascadeFit) -> CascadeFit:
        schedule = Schedule.of(widen(state.problem.schedule), state.problem.direct_path)
        state = replace(state, schedule=schedule, measured=schedule.measure(state.from_elements.mean))
        return _in_new_modes(state, _modes(state.evidence))

    def report(self, state: CascadeFit) -> Solution:
        direct = state.schedule.direct(state.from_blocks.mean, state.cascade.mean)
        h_d = state.in_antennas(direct)[:, 0].to(state.problem.y.dtype) if state.problem.direct_path else None
        solution = state.evidence.solution(
            state.in_antennas(state.channel.mean), state.noise_var, h_d=h_d, freedom=state.freedom
        )
        # Noise rotates each strong mode a little towards each weak one, which adds to the error.
        turned = state.modes.shares(widen(state.noise_var))[1] * state.user_powers * self.low_rank
        error = (state.cascade.var + turned).mean(2, keepdim=True).to(state.noise_var)
        cascade = state.in_antennas(state.cascade.mean).transpose(1, 2).to(state.problem.y.dtype)
        return with_cascade(solution, cascade, error.expand(-1, -1, cascade.shape[2], -1))
