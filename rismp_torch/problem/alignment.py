"""The scale and the rotation at which a frame's data lie on their constellation. The pilots need not share them."""

import math

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, row_and_column_power, widen
from rismp_torch.numerics.waves import turn
from rismp_torch.priors import Constellation, Message
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Problem

_SYMBOLS = 1024  # The fit uses at most this many of a frame's symbols, the most reliable ones.
_EVIDENCE = 12.0  # Nats by which another scale must be better than the one in use.
_RANGE = 0.3  # The search covers scales within a factor exp(±0.3) of the one that the data's power suggests.


def data_amplitude(problem: Problem, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """Return the data's amplitude (B, 1, 1), from y's power in data and pilot slots, and its relative deviation."""
    every_slot = widen(row_and_column_power(problem.y)[1])
    levels, spreads = [], []
    for slots in (problem.data_slots, list(problem.pilot_slots)):
        by_slot = every_slot[..., slots]
        level = (by_slot.mean(-1, keepdim=True) - noise_var).maximum(0.05 * by_slot.mean(-1, keepdim=True))
        levels.append(positive(level))
        spreads.append(by_slot.var(-1, correction=0, keepdim=True) / (len(slots) * positive(level).square()))
    return (power(problem.pilots) * levels[0] / levels[1]).sqrt(), (spreads[0] + spreads[1]).sqrt() / 2


def pilots_disagree(problem: Problem, answer: Answer) -> Tensor:
    """Tell (B, 1, 1) whether the fit of y needs another gain on the pilots than on the data."""
    fit = problem.y - problem.residual(answer)
    gains, spreads = [], []
    for slots in (problem.data_slots, list(problem.pilot_slots)):
        part = widen(fit[..., slots])
        energy = positive(frame_sum(abs2(part)))
        gains.append(frame_sum(problem.y[..., slots] * part.conj()) / energy)
        spreads.append(answer.noise_var / energy)
    return abs2(gains[0] - gains[1]) > 16 * (spreads[0] + spreads[1]) + 1e-5


def _symmetry(points: Tensor) -> int:
    """Return the order of the constellation's rotational symmetry: 4 for square QAM, and 8 for 8-PSK."""
    orders = (order for order in (64, 32, 16, 8, 4, 2) if len(points) % order == 0)
    turned = ((order, points * complex(math.cos(math.tau / order), math.sin(math.tau / order))) for order in orders)
    return next((order for order, rotated in turned if abs2(rotated[:, None] - points).amin(1).max() < 1e-8), 1)


def fit_unit(soft: Tensor, var: Tensor, prior: Constellation, usual: Tensor, rotate: bool) -> Tensor:
    """Return the complex factor c for which ``soft`` (symbols,) is c times the constellation, plus noise of ``var``.

    It is ``usual`` unless another is clearly better. Of rotations that the symmetry makes equal, it is the smallest.
    """
    points = prior.points(soft)
    best = var.argsort(stable=True)[:_SYMBOLS]
    soft, var = soft[best], var[best]
    size = (abs2(soft).mean() - var.mean()).clamp_min(0.1 * abs2(soft).mean()).sqrt()
    sector = math.tau / _symmetry(points)

    def evidence(units: Tensor, blur: float, count: int) -> Tensor:
        some = soft[:count]
        spread = var[:count] + blur * size.square()
        return torch.stack(
            [(-abs2(some[:, None] - unit * points) / spread[:, None]).logsumexp(-1).sum() for unit in units]
        )

    def refine(unit: Tensor, blur: float) -> Tensor:
        for step in range(12):
            precision = abs2(unit) / (var + blur * size.square() / 2**step)
            belief = prior(Message(precision[None, None], (precision * soft / unit)[None, None]))
            unit = (precision * soft * belief.mean.conj()).sum() / positive(
                (precision * (abs2(belief.mean) + belief.var)).sum()
            )
        return unit if rotate else unit.real.to(unit.dtype)

    # Search a grid of scales and angles, finer for a denser constellation. Its step is added to the symbols' noise.
    pitch = 0.5 / len(points) ** 0.5
    scales = size * torch.arange(-_RANGE, _RANGE + pitch / 2, pitch, device=soft.device).exp()
    angles = torch.arange(
        0, sector if rotate else pitch / 2, min(pitch, sector / 4), device=soft.device, dtype=size.dtype
    )
    grid = (scales[:, None] * turn(angles)).flatten()
    unit = refine(grid[evidence(grid, pitch**2, _SYMBOLS // 4).argmax()], pitch**2)
    # Exactly half a sector is a tie. Take the negative rotation, which puts QPSK's first point on the real axis.
    unit = unit * turn(-sector * (unit.angle() / sector + 0.55).floor())
    candidates = torch.stack([usual.to(unit.dtype), unit.abs().to(unit.dtype), unit])
    costs = torch.tensor([0, _EVIDENCE, 2 * _EVIDENCE], device=soft.device)
    return candidates[(evidence(candidates, 1e-6, _SYMBOLS) - costs).argmax()]
