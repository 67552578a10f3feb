"""Variances and status under a schedule.

A receiver's own variances hold if its model does. Here they are tested against what that model has not used: the
blocks' own channels, the pilots beside the decided symbols, and the estimate of a more general model.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.layers.paths.diffuse import error_growth
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, inverse
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    join_blocks,
    positive,
    power,
    split_blocks,
    to_device,
)
from rismp_torch.priors import Belief
from rismp_torch.problem.description import departure
from rismp_torch.problem.noise import explained_energy
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import AnySolution, Solution

_FEWEST_SAMPLES = 30  # The fewest spare samples from which the noise level is estimated.
_NOISE_DOUBT = 0.05  # The share by which a noise level may be off without it mattering.
_MISMATCH = 2.0  # A residual this many times the noise and the predicted errors: the blocks do not follow the schedule.
_MAX_OPTIMISM = 4.0  # If the variances must be widened by more, symbols are likely wrong too: a poor fit.
_CHANCE_FIT = 4.0  # A reflection that is fitted to pure noise seldom has more than this many times the noise level.
_LOCKED = 1.3  # Wrong symbols leave this much more residual along the channel than across it. Right ones: below 1.
_UNSURE = 0.02  # The symbols' mean variance from which EM is seen to lock on to wrong ones. Tuned on a low-rank Hr.


def with_unknown_symbols(problem: Problem, solution: Solution, freedom: Tensor, pilot_error: Tensor) -> Solution:
    """Allow for data that EM has taken as evidence on the channel, though their symbols were fitted to it.

    X's variances are widened where users are hard to tell apart. The cascade's error is at least ``pilot_error``
    times the share of the data's information that the symbols' ``freedom`` and errors take. Both are (B, 1, 1).
    """
    if not problem.data_slots:
        return solution
    gram = solution.channel.mH @ solution.channel / solution.noise_var[:, None]
    _, is_data = problem.spread_pilots()
    # What a linear detector leaves, beyond what it would if the users did not interfere.
    overlap = diagonal(inverse(add_diagonal(gram, 1.0))).nan_to_num(0) - 1 / (1 + diagonal(gram))
    overlap = frame_mean(overlap).clamp_min(0)
    confused = overlap * (frame_mean(solution.x.var) / _UNSURE).clamp_max(1)
    x = Belief(solution.x.mean, torch.maximum(solution.x.var, is_data * confused * overlap))
    # A symbol that stays unknown says no more about the channel than its power.
    unknown = (frame_mean(x.var) / is_data.mean()).clamp_max(1)
    rows = join_blocks(solution.channel)
    absorbed = 1 - 1 / error_growth(eigh(rows @ rows.mH)[0][:, None], freedom / len(problem.data_slots))
    least = absorbed.maximum(confused).maximum(unknown) * pilot_error
    return replace(solution, x=x).widened((least / positive(solution.predicted_error())).clamp_min(1))


def is_locked(problem: Problem, solution: Solution) -> Tensor:
    """Tell (B, 1, 1) whether a joint fit has settled on wrong symbols, as far as K > M antennas can show it.

    The residual then lies in the span of each block's channel. Noise, whatever its level, is as strong outside it.
    """
    sizes = problem.sizes
    residual = problem.residual(solution)
    if sizes.antennas <= sizes.users:
        return torch.zeros_like(solution.noise_var, dtype=torch.bool)
    along, used = explained_energy(split_blocks(residual, sizes.phase_blocks).mH, solution.channel.mH)
    spare = residual[0].numel() - used
    across = ((frame_sum(abs2(residual)) - along) / spare).maximum(problem.noise_min)
    return along > _LOCKED * across * used * (1 + 4 * (1 / used + 1 / spare).sqrt())


def without_chance_fits(problem: Problem, solution: Solution) -> Solution:
    """Shrink each user's reflection where noise alone could have given it.

    A power that is learned from noise is never quite zero, and the estimate under it would be worse than none.
    """
    if solution.h_b is None or problem.statistics is not None or problem.band or problem.doppler is not None:
        return solution
    channel = solution.channel
    sent = abs2(split_blocks(solution.x.mean, problem.sizes.phase_blocks)).sum(3)[:, :, None]
    if problem.direct_path:
        channel = channel - (channel * sent).sum(1, keepdim=True) / positive(sent.sum(1, keepdim=True))
    shown = (abs2(channel) * sent).sum((1, 2))[:, None] / problem.bound_noise(solution.noise_var)
    return solution.shrunk(1 - 1 / (1 + (shown / _CHANCE_FIT).square()))


def against_the_blocks(problem: Problem, solution: Solution) -> Solution:
    """Widen the variances to the error that the pilots show, and mark the frames whose model does not fit.

    Wrong symbols can fit a wrong channel, but the pilots cannot. An unfinished fit leaves them unexplained too.
    """
    sizes = problem.sizes
    if solution.h_r is None or solution.h_b is None:
        return solution
    residual = problem.residual(solution)
    noise_var = problem.bound_noise(solution.noise_var)
    in_blocks, x_blocks = (split_blocks(signal, sizes.phase_blocks) for signal in (residual, solution.x.mean))
    energy, used = explained_energy(in_blocks, x_blocks, problem.settings)
    # Where the blocks have slots to spare, those show the noise even if the level given is too low.
    spare = residual[0].numel() - used
    level = ((frame_sum(abs2(residual)) - energy) / spare.clamp_min(1) * (spare >= _FEWEST_SAMPLES)).maximum(noise_var)
    error = frame_mean(solution.cascade_error()) * problem.signal_power
    on_pilots = power(residual[..., to_device(problem.pilot_slots, residual.device)])
    excess = on_pilots - level * (1 + _NOISE_DOUBT + 4 / (sizes.antennas * sizes.pilots) ** 0.5)
    optimism = (excess / positive(error * power(problem.pilots))).clamp(1, 1e6).to(noise_var.dtype)

    # If a free channel in each block explains much of the residual, the surface did not follow this schedule.
    symbol_errors = frame_mean(solution.x.var).square() * frame_sum(abs2(problem.y))
    allowed = _MISMATCH * (level * (used + 3 * used.sqrt()) + symbol_errors)
    poor = (energy > allowed + error * power(solution.x.mean) * residual[0].numel()) | (optimism > _MAX_OPTIMISM)
    return replace(solution.widened(optimism), poor_fit=poor if solution.poor_fit is None else poor | solution.poor_fit)


def with_departure(problem: Problem, solution: AnySolution) -> AnySolution:
    """Widen the variances of a cascade that lies farther from any product of two hops than they allow.

    Whatever has caused that, it has also put errors along the hops, which do not show.
    """
    antennas, users = problem.sizes.antennas, problem.sizes.users
    if solution.cascade is None or min(antennas, users) == 1:
        return solution
    shown = (1 - 1 / antennas) * (1 - 1 / users)
    excess = departure(problem, solution) / positive(solution.predicted_error()) - 1
    return solution.widened(1 + excess.clamp_min(0) / shown)
