"""Errors that variational EM cannot see, because each of its steps takes the other unknowns as independent."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.layers.diffuse import posterior_variance
from rismp_torch.numerics.linalg import add_diagonal, diagonal, eigh, inverse, smaller_gram
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, split_blocks
from rismp_torch.priors import Belief
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.noise import explained_energy

_LEAST_POWER = 0.7  # Of a hop, whose power is 1 if the first guess at the noise is right.
_MIN_VARIANCE = 1e-5  # Of the mean; a mode or a user that is learned to be silent can still come back.
_LOCKED = 1.3  # The misfit along the channel over that across it, beyond chance. A right fit stays below 1.
_UNSURE = 0.02  # The symbols' mean variance from which EM is seen to lock on to wrong ones. Tuned on a low-rank Hr.


def learn_variance(energy: Tensor, freedom: Tensor) -> Tensor:
    """Return a prior's variances by MacKay's update, which has EM's fixed point and reaches it sooner."""
    var = energy / positive(freedom) + 1e-12
    return (var + _MIN_VARIANCE * frame_mean(var)).clamp_max(1e12)


def learn_modes(energy: Tensor, freedom: Tensor, low_rank: bool) -> Tensor:
    """`learn_variance` for the modes (B, K, 1) of Hr: each its own if ``low_rank``, or else one for all."""
    if not low_rank:
        energy, freedom = frame_sum(energy).expand_as(energy), frame_sum(freedom)
    return learn_variance(energy, freedom)


def power_floor_factor(*variances: Tensor) -> Tensor:
    """Return the factor (B, 1, 1) on each of these priors' ``variances`` that keeps their geometric mean from falling.

    Without it, a weak signal can be traded for noise until the errors, too, seem to be zero. Hops are lifted
    together because a scale moves freely between them.
    """
    mean = torch.stack([frame_mean(each) for each in variances]).log().mean(0).exp()
    return (_LEAST_POWER / mean).clamp_min(1)


def relative_error(hop: Belief) -> Tensor:
    """Return the NMSE (B, 1, 1) that the variances predict."""
    return frame_mean(hop.var) / positive(power(hop.mean) + frame_mean(hop.var))


def with_error(hop: Belief, least: Tensor) -> Belief:
    """Widen the variances, where needed, until they predict the NMSE ``least`` (B, 1, 1)."""
    wanted = power(hop.mean) * least / (1 - least).clamp_min(0.5)
    return Belief(hop.mean, hop.var * (wanted / positive(frame_mean(hop.var))).clamp_min(1))


def with_confusion(problem: Problem, solution: Solution, lost: Tensor) -> tuple[Solution, Tensor]:
    """Allow for users that the channel hardly tells apart: wrong symbols and a wrong channel then confirm each other.

    Returns the solution with wider variances of X, and the share (B, 1, 1) of the data's information that is ``lost``.
    """
    gram, (_, is_data) = solution.channel.mH @ solution.channel / solution.noise_var[:, None], problem.spread_pilots()
    # What a linear detector leaves, beyond what it would if the users did not interfere.
    overlap = frame_mean(diagonal(inverse(add_diagonal(gram, 1.0))).nan_to_num(0) - 1 / (1 + diagonal(gram))).clamp_min(
        0
    )
    confused = overlap * (frame_mean(solution.x.var) / _UNSURE).clamp_max(1)
    x = Belief(solution.x.mean, torch.maximum(solution.x.var, is_data * confused * overlap))
    # A symbol that stays unknown says no more about the channel than its power.
    unknown = (frame_mean(x.var) / is_data.mean()).clamp_max(1)
    return replace(solution, x=x), lost.maximum(confused).maximum(unknown)


def is_locked(problem: Problem, solution: Solution) -> Tensor:
    """Tell (B, 1, 1) whether a joint fit has settled on wrong symbols, as far as K > M antennas can show it.

    The misfit then lies along each block's channel. Noise, whatever its level, lies across it just as much.
    """
    sizes, residual = problem.sizes, problem.residual(solution)
    if sizes.antennas <= sizes.users:
        return torch.zeros_like(solution.noise_var, dtype=torch.bool)
    along, used = explained_energy(split_blocks(residual, sizes.phase_blocks).mH, solution.channel.mH)
    spare = residual[0].numel() - used
    across = ((frame_sum(abs2(residual)) - along) / spare).maximum(problem.noise_min)
    return along > _LOCKED * across * used * (1 + 4 * (1 / used + 1 / spare).sqrt())


def with_block_ranks(h_b: Belief, h_r: Tensor, symbol_gram: Tensor, user_var: Tensor, noise_var: Tensor) -> Belief:
    """Widen Hb's variances where blocks with fewer pilots than users, through few modes of Hr, give few equations."""
    elements, deviation = h_b.mean.shape[1], user_var.sqrt()[:, None]
    h_r = h_r[..., :elements]
    modes = eigh(smaller_gram(h_r))[0]
    gains = modes[..., None] * eigh(symbol_gram * (deviation * deviation.mT))[0].flatten(1)[:, None] / noise_var
    share = posterior_variance(torch.ones_like(noise_var), gains.flatten(1)[:, None], h_b.mean[0].numel())
    return Belief(h_b.mean, h_b.var * (share / positive(frame_mean(h_b.var / user_var))).clamp_min(1))


def with_shared_equations(
    h_b: Belief, row_freedom: Tensor, user_freedom: Tensor, equations: int, columns: int
) -> Belief:
    """Widen Hb's variances: only the equations that fitting Hr's rows leaves over say anything about Hb.

    ``row_freedom`` (B, K, 1) and ``user_freedom`` (B, 1, M) count the values fitted, and each row of Hr has so
    many ``equations`` and ``columns``.
    """
    users = h_b.mean.shape[2]
    left = frame_sum(row_freedom / min(columns, equations) * (equations - row_freedom).clamp_min(0))
    # One of each element's M values is the scale, which belongs to Hr.
    load = frame_sum(user_freedom) * (1 - 1 / users) / positive(left)
    whole = abs2(h_b.mean).mean(1, keepdim=True) + h_b.var
    unresolved = whole * (1 - 1 / load.clamp_min(1))
    return Belief(h_b.mean, (h_b.var / (1 - load).clamp_min(1e-3) + unresolved).minimum(whole))
