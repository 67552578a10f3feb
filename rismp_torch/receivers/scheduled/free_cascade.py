"""Joint recovery under a schedule that is too short for the hops: EM on the cascaded channel itself.

Hops with more unknowns than the blocks' channels have entries constrain nothing, and variational EM on them only
shrinks the fit. With the cascade's entries taken as independent, the channel's step is exact.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.layers.detection import Detector
from rismp_torch.layers.parafac import BlockMoments, Gram, SecondHop, SecondHopStep, factor_cascade, times_blocks
from rismp_torch.numerics.linalg import eigh, whitener
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    join_blocks,
    positive,
    power,
    real_inner,
    relative_change,
    split_blocks,
)
from rismp_torch.priors import Belief, Message, Prior
from rismp_torch.problem import Problem, Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.blocks import detect_blocks
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.known_rows import flat_belief, no_message
from rismp_torch.receivers.loop import Stage, State
from rismp_torch.receivers.scheduled.variances import learn_modes, learn_variance, power_floor_factor, with_confusion

_FEWEST_SPARE = 3  # Samples that the channel cannot fit, without which the noise is not learned.


def hops_are_free(problem: Problem) -> bool:
    """Tell whether two hops could give the blocks of a schedule any channels at all."""
    sizes = problem.sizes
    unknowns = sizes.elements * (sizes.antennas + sizes.users - 1)
    entries = sizes.antennas * sizes.users * (sizes.phase_blocks - problem.direct_path)
    return sizes.phase_blocks > 1 and not sizes.known_rows and unknowns >= entries


@dataclass(frozen=True)
class FreeState(State):
    """The cascade in the R directions of the surface that the schedule spans, and in the eigenbasis of Y Yᴴ.

    Attributes:
        y, modes: y in that basis, (B, K, T), and the basis, (B, K, K).
        directions: orthonormal, (B, N, R); a direct path is one more row.
        feeds: what each block sends into each direction for each user, at the users' amplitudes, (B, P, R M, M).
        weights: the belief about the cascade (B, K, R M), with those amplitudes taken out.
        row_var, user_var: the learned prior variances, (B, K, 1) and (B, 1, M).
        channel: (B, P, K, M), in that basis.
        start_error: the weights' mean variance that the pilots alone left, (B, 1, 1).
    """

    y: Tensor
    modes: Tensor
    directions: Tensor
    feeds: Tensor
    weights: SecondHop
    row_var: Tensor
    user_var: Tensor
    channel: Tensor
    x: Belief
    x_message: Message
    x_prior: Prior
    start_error: Tensor
    noise_var: Tensor


def _settings(problem: Problem) -> Tensor:
    """Return the phases (B, P, N), and one more column for a direct path as strong as the reflected one."""
    phases = problem.phases
    direct = torch.full_like(phases[..., : int(problem.direct_path)], phases.shape[2] ** 0.5)
    return torch.cat([phases, direct], -1)


def _feeds(problem: Problem, directions: Tensor, user_var: Tensor) -> Tensor:
    amplitudes = torch.diag_embed(user_var.sqrt())[:, None]
    return ((_settings(problem) @ directions)[..., None, None] * amplitudes).flatten(2, 3)


class FreeCascade(Receiver):
    """What `ScheduledEM` runs where `hops_are_free`, with its settings."""

    def __init__(self, linear: SecondHopStep, detector: Detector, max_iterations: int, low_rank: bool) -> None:
        super().__init__()
        self.linear, self.detector = linear, detector
        self.max_iterations, self.low_rank = max_iterations, low_rank

    def stages(self, problem: Problem) -> list[Stage]:
        pilots = Stage(self._start, partial(self._step, False), self.max_iterations, tolerance=1e-2)
        if not problem.data_slots:
            return [pilots]
        everything = Stage(self._add_data, partial(self._step, True), self.max_iterations, tolerance=1e-3)
        return [replace(pilots, provisional=True), everything]

    def _start(self, problem: Problem, previous: None) -> FreeState:
        (x, is_data), settings, sizes = problem.spread_pilots(), _settings(problem), problem.sizes
        modes, directions = eigh(problem.y @ problem.y.mH)[1], settings.mH @ whitener(*eigh(settings @ settings.mH))
        row_var, user_var = torch.ones_like(modes.real[..., :1]), torch.ones_like(x.real[..., :1]).mT
        feeds = _feeds(problem, directions, user_var)
        return FreeState(
            residual=power(problem.y),
            change=torch.ones_like(problem.noise_var),
            y=modes.mH @ problem.y,
            modes=modes,
            directions=directions,
            feeds=feeds,
            weights=SecondHop(flat_belief(x, sizes.antennas, feeds.shape[2]), Gram(), 0 * row_var),
            row_var=row_var,
            user_var=user_var,
            channel=x.new_zeros(len(x), sizes.phase_blocks, sizes.antennas, sizes.users),
            x=Belief(x, is_data.expand_as(x)),
            x_message=no_message(x, sizes.users, sizes.slots),
            x_prior=problem.x_prior,
            start_error=torch.zeros_like(problem.noise_var),
            noise_var=problem.noise_var,
        )

    def _add_data(self, problem: Problem, state: FreeState) -> FreeState:
        return replace(state, residual=power(problem.y), start_error=frame_mean(state.weights.belief.var))

    def _learn_priors(self, state: FreeState) -> tuple[Tensor, Tensor]:
        belief, users = state.weights.belief, state.user_var.shape[2]
        energy = abs2(belief.mean).unflatten(-1, (-1, users))
        freedom = (1 - belief.var / state.row_var).clamp_min(0).unflatten(-1, (-1, users))
        row_var = learn_modes(energy.sum((2, 3))[..., None], freedom.sum((2, 3))[..., None], self.low_rank)
        row_var = row_var * power_floor_factor(row_var)
        relative = (energy / row_var[..., None]).sum((1, 2))[:, None]
        user_var = learn_variance(state.user_var * relative, freedom.sum((1, 2))[:, None])
        return row_var, user_var / frame_mean(user_var)

    def _step(self, use_data: bool, problem: Problem, state: FreeState, control: Control) -> FreeState:
        (pilots, is_data), sizes, blocks = problem.spread_pilots(), problem.sizes, problem.phases.shape[1]
        y, x, message = state.y if use_data else state.y * (1 - is_data), state.x, state.x_message
        y_blocks, x_gram = split_blocks(y, blocks), split_blocks(pilots, blocks) @ split_blocks(pilots, blocks).mH
        x_prior = state.x_prior
        if use_data:
            precision = state.noise_var.reciprocal()[:, None]
            gram, matched = state.feeds.mH @ state.weights.gram.times(state.feeds), state.channel.mH @ y_blocks
            found = detect_blocks(
                self.detector, problem, x_prior, gram * precision, matched * precision, pilots, is_data[None]
            )
            x, message, x_gram, x_prior = found.x, found.message, found.gram, found.prior
        row_var, user_var = state.row_var, state.user_var
        if use_data or control.iteration:
            row_var, user_var = self._learn_priors(state)
        feeds, x_blocks = _feeds(problem, state.directions, user_var), split_blocks(x.mean, blocks)
        no_error = torch.zeros_like(feeds.real[:, 0, :, 0])
        weights = self.linear(BlockMoments(y_blocks @ x_blocks.mH, x_gram), feeds, no_error, row_var, state.noise_var)
        channel = times_blocks(weights.belief.mean, feeds)

        samples = sizes.antennas * (sizes.slots if use_data else sizes.pilots)
        residual = frame_sum(abs2(y - join_blocks(channel @ x_blocks))) / samples
        noise_var = state.noise_var
        if samples - channel[0].numel() >= _FEWEST_SPARE:
            # EM's own update: counting symbols as fitted values is unstable if they outnumber the antennas.
            spread = real_inner(channel.mH @ channel, x_gram - x_blocks @ x_blocks.mH).clamp_min(0).to(residual.dtype)
            noise_var = problem.bound_noise((residual * samples + spread) / (samples - frame_sum(weights.freedom)))
        return replace(
            state,
            residual=residual,
            change=relative_change(state.channel, channel) + float(control.iteration < 2),
            feeds=feeds,
            weights=weights,
            row_var=row_var,
            user_var=user_var,
            channel=channel,
            x=x,
            x_message=message,
            x_prior=x_prior,
            noise_var=noise_var,
        )

    def solution(self, problem: Problem, state: FreeState) -> Solution:
        (_, blocks, elements), users = problem.phases.shape, state.user_var.shape[2]
        channel = split_blocks(state.modes @ join_blocks(state.channel), blocks)
        solution = Solution(
            state.x, channel, state.noise_var, problem.data_message(state.x_message), x_prior=state.x_prior
        )
        belief, lost = state.weights.belief, torch.zeros_like(state.noise_var)
        if problem.data_slots:
            solution, lost = with_confusion(problem, solution, lost)
        var = belief.var * (lost * state.start_error / positive(frame_mean(belief.var))).clamp_min(1)
        whole = state.directions[:, None] @ (state.modes @ belief.mean).unflatten(-1, (-1, users))
        whole = whole * state.user_var.sqrt()[:, None]
        cascade, reach = whole[:, :, :elements], abs2(state.directions[:, :elements])
        h_r, h_b = factor_cascade(cascade)

        # Each element's error: outside the schedule's span, inside it, and what two hops cannot hold.
        unseen = (1 - reach.sum(-1, keepdim=True)).clamp_min(0) * frame_mean(state.row_var)
        seen = reach @ (var.mean(1).unflatten(-1, (-1, users)) * state.user_var).mean(-1, keepdim=True)
        energy = abs2(h_r).mean(1)[..., None] * abs2(h_b).mean(2, keepdim=True)
        error = unseen + seen + (abs2(cascade).mean((1, 3))[..., None] - energy).clamp_min(0)
        # The hops share it equally, at equal powers.
        balance = (positive(abs2(h_b).mean(2, keepdim=True)) / positive(abs2(h_r).mean(1)[..., None])) ** 0.25
        hop_var = error / positive((energy + error).sqrt() + energy.sqrt())
        return replace(
            solution,
            h_r=Belief(h_r * balance.mT, hop_var.mT.expand_as(h_r).contiguous()),
            h_b=Belief(h_b / balance, hop_var.expand_as(h_b).contiguous()),
            h_d=whole[:, :, -1] * elements**0.5 if problem.direct_path else None,
            cascade=cascade,
        )
