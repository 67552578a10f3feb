"""Any receiver under noise that enters at the surface: an active surface's own, or interference that it reflects.

At the antennas it has the covariance s Hr E[Θ Θᴴ] Hrᴴ. That is fitted to what a run leaves, and y is whitened.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.impairments import Effect, Leftover
from rismp_torch.impairments.registry import SURFACE_NOISE
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, widen
from rismp_torch.problem import Estimate, Problem
from rismp_torch.receivers.base import Callback, Receiver

_ROUNDS = 2  # The second has an Hr that the noise has not bent.
_LOST = 2  # Times the residual of the run before, from which a run is discarded.
_RATIOS = 101  # Of the surface's noise to the antennas' that are tried, a dB apart from −20 dB.


def _fitted(problem: Problem, found: Estimate) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the modes (B, K, K), the noise in each over the antennas' (B, K, 1), that noise and s, each (B, 1, 1)."""
    left = Leftover.of_estimate(problem, Effect(), found)
    assert left.hops is not None
    surface, count = problem.surface, len(problem.band or [0])
    gains = (
        abs2(problem.phases).mean(1) if surface is None else abs2(surface.blocks[:, :, 0]).sum(-1).mean(1).flatten(1)
    )
    routes = widen(left.hops[0]) * (gains.repeat(1, count)[:, None] / count).sqrt()
    strengths, modes = eigh(routes @ routes.mH)
    usual = positive(frame_mean(strengths))
    energies = abs2(modes.mH @ widen(left.residual)).mean(2, keepdim=True)
    ratios = 10 ** (torch.arange(_RATIOS, device=usual.device, dtype=usual.dtype) / 10 - 2) / usual
    shapes = 1 + strengths[..., None] * ratios
    levels = problem.bound_noise((energies / shapes).mean(1, keepdim=True))
    best = ((shapes * levels).log() + energies / (shapes * levels)).sum(1, keepdim=True).argmin(2, keepdim=True)
    shape, level, ratio = (torch.take_along_dim(each, best, 2) for each in (shapes, levels, ratios))
    return modes, shape, level, level * ratio


def _coloured(found: Estimate, matrix: Tensor) -> Estimate:
    """Return ``found`` with its antennas mixed by ``matrix`` (B, K, K), and its errors the same share of the whole."""
    assert found.h_r is not None
    matrix = matrix.to(found.h_r)
    growth = (power(matrix @ found.h_r) / positive(power(found.h_r))).flatten()

    def mixed(name: str, values: Tensor) -> Tensor:
        if name == "h_r_gains" and values.shape[-1] == 1:
            return values * matrix[:, :1, :1]
        if name in ("h_r_var", "own_cascade_var"):
            return values * growth.view(-1, *[1] * (values.ndim - 1))
        axis = {"h_r": 1, "h_d": 1, "own_cascade": 1, "h_eff": -2, "h_r_gains": -1}.get(name)
        return (
            values
            if axis is None
            else torch.einsum("bkj,bj...->bk...", matrix, values.movedim(axis, 1)).movedim(1, axis)
        )

    return found.mapped(mixed)


class UnderSurfaceNoise(Receiver):
    """``receiver``, on frames that are whitened.

    That would spoil the plane waves at an array of known shape, which gain more. All its modes get the highest level.
    """

    def __init__(self, receiver: Receiver) -> None:
        super().__init__()
        self.receiver, self.keeps_graph = receiver, receiver.keeps_graph

    def forward(self, problem: Problem, callback: Callback | None = None) -> Estimate:
        by_antenna = problem.valid is not None and bool((problem.valid.any(1) != problem.valid.all(1)).any())
        if by_antenna or problem.sizes.known_rows or problem.statistics is not None or problem.doppler is not None:
            raise InputError(
                f"{SURFACE_NOISE} mixes the antennas, so it takes no known_rows, statistics or lost samples"
            )
        found = self.receiver(problem, callback)
        if found.h_r is None:
            raise InputError(f"{SURFACE_NOISE} needs a receiver that finds the hops, and a schedule of phases")
        for _ in range(_ROUNDS):
            modes, shape, level, _ = _fitted(problem, found)
            shape = shape.amax(1, keepdim=True).expand_as(shape) if problem.bs_shape else shape
            y = modes @ (shape.rsqrt() * (modes.mH @ widen(problem.y)))
            scale = (problem.signal_power / (power(y) - level).maximum(1e-3 * power(y))).sqrt()
            noise = (level * scale.square()).to(problem.noise_var)
            levels = {
                "noise_var": noise,
                "noise_min": noise,
                "noise_max": power(y * scale).to(noise).maximum(noise),
            }
            again = self.receiver(replace(problem, y=(y * scale).to(problem.y), cells=None, **levels))  # type: ignore[arg-type]
            units, steps = problem.units, found.iterations + again.iterations
            again = replace(
                _coloured(again, modes * (shape.sqrt() / scale).mT @ modes.mH),
                noise_var=(level * units.y.square()).flatten().to(again.noise_var),
            )
            # A run that leaves far more of y than the last has taken the signal for noise.
            left = [power(Leftover.of_estimate(problem, Effect(), each).residual) for each in (again, found)]
            lost = (left[0] > _LOST * left[1]).flatten().nonzero()[:, 0]
            found = replace(again.with_frames(lost, found.of_frames(lost)) if len(lost) else again, iterations=steps)
        # Hr's scale has moved since s was fitted.
        variance = _fitted(problem, found)[3] * (units.h_b * units.x).square()
        return replace(found, impairments={SURFACE_NOISE: variance.flatten().to(found.noise_var)})
