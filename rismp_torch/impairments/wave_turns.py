"""First values for the users' carrier offsets behind a large surface, which has far fewer settings than elements.

`Alignment` needs about as many settings as elements. But if the hops are a few paths, a user's channel in one spatial
mode of y follows, from setting to setting, the surface's response to a few plane waves. An offset turns that sequence,
and no wave matches it any more. So the offset and the strongest wave are searched together.
"""

import math

import torch
from torch import Tensor

from rismp_torch.impairments.base import Air
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import abs2, positive
from rismp_torch.numerics.waves import offsets, scan, turn
from rismp_torch.problem.checks import surface_shapes
from rismp_torch.problem.design import MOST_SETTINGS, PilotFit
from rismp_torch.problem.problem import Problem

_MODES = 4  # The strongest spatial modes of y that are searched.
_SUBCARRIERS = 4  # More would cost time in proportion, and the match is sharp already.
_REACH, _STEPS_PER_CYCLE = 6, 4  # The grid of offsets, in cycles a frame to either side of the first guess.
_FEWEST_SETTINGS = 12  # With fewer, that grid would wrap round.
_BEYOND_CHANCE = 15.0  # Nats. Without any wave, the grid's best offset gains 4.5, with a deviation of 3.


def _responses(problem: Problem, weights: Tensor) -> Tensor:
    """Return what each wave, and a direct path, gives under the settings, (B, P, waves), each of unit norm."""
    shapes = surface_shapes(problem.ris_shape)
    surfaces = problem.schedule.split([math.prod(shape) for shape in shapes], 2)
    responses = torch.cat([*map(scan, surfaces, shapes), torch.ones_like(surfaces[0][..., :1])], 2) * weights
    return responses * positive(abs2(responses).sum(1, keepdim=True)).rsqrt()


def offsets_from_waves(problem: Problem, guess: Tensor) -> Tensor:
    """Return each user's offset (B, M, 1), in cycles a slot. It stays at ``guess`` unless another is clearly better."""
    air = Air.of(problem)
    settings = problem.schedule.shape[1]
    has_even_blocks = problem.surface is None and problem.settings is None
    if problem.ris_shape is None or not has_even_blocks or not _FEWEST_SETTINGS <= settings <= MOST_SETTINGS:
        return guess
    modes = eigh(problem.y @ problem.y.mH)[1][..., -_MODES:]
    fit = PilotFit(problem)
    places = [0] if problem.band is None else list(problem.band.pilot_places[:_SUBCARRIERS])
    channels = fit.channels(modes.mH @ problem.y)[:, places] * fit.weights[:, None, ..., None]
    channels = channels.to(problem.y.dtype).permute(0, 4, 3, 1, 2)  # (B, M, modes, F, P)
    channels = channels * positive(abs2(channels).sum((3, 4), keepdim=True)).rsqrt()
    responses = _responses(problem, fit.weights.to(guess)).conj()[:, None]

    middle = _REACH * _STEPS_PER_CYCLE
    grid = guess + offsets(2 * middle + 1, guess) / (_STEPS_PER_CYCLE * air.slots)
    undoing = turn(-math.tau * grid[..., None] * offsets(settings, guess) * (air.slots / settings))
    nats = torch.zeros_like(grid)
    for user in range(channels.shape[1]):
        for in_mode in channels[:, user].unbind(1):
            share = abs2((in_mode[:, :, None] * undoing[:, user, None]) @ responses).sum(1).amax(2)
            nats[:, user] -= (settings - 1) * (1 - share).clamp_min(1e-6).log()
    most, best = nats.max(2, keepdim=True)
    return grid.gather(2, best).where(most - nats[..., middle, None] > _BEYOND_CHANCE, guess)
