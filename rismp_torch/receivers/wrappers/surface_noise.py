"""Any receiver under noise that enters at the surface: an active surface's own, or interference that it reflects.

At the antennas it has the covariance s Hr E[Θ Θᴴ] Hrᴴ. That is fitted to what a run leaves, and y is whitened.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.impairments.registry import SURFACE_NOISE
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, widen
from rismp_torch.priors.base import Belief
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.normalise import signal_unit
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.units import Units
from rismp_torch.receivers.calibration.left_out import noise_left_out
from rismp_torch.receivers.choice import pick
from rismp_torch.receivers.progress import Run, Tally
from rismp_torch.receivers.rerun import again, in_units

_ROUNDS = 2  # Of whitening. The second uses an Hr that the coloured noise has not biased.
_LOST = 2  # Discard a run that leaves this many times the residual of the run before.
_RATIOS = 101  # The ratios of the surface's noise to the antennas' that are tried, 1 dB apart from −20 dB.


def _fitted(problem: Problem, answer: Answer) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the modes (B, K, K), the noise in each over the antennas' (B, K, 1), that noise and s, each (B, 1, 1)."""
    assert answer.h_r is not None
    surface = problem.surface
    count = problem.subcarrier_count
    gains = (
        abs2(problem.phases).mean(1) if surface is None else abs2(surface.blocks[:, :, 0]).sum(-1).mean(1).flatten(1)
    )
    routes = widen(answer.h_r.mean) * (gains.repeat(1, count)[:, None] / count).sqrt()
    strengths, modes = eigh(routes @ routes.mH)
    usual = positive(frame_mean(strengths))
    energies = abs2(modes.mH @ widen(problem.residual(answer))).mean(2, keepdim=True)
    ratios = 10 ** (torch.arange(_RATIOS, device=usual.device, dtype=usual.dtype) / 10 - 2) / usual
    shapes = 1 + strengths[..., None] * ratios
    levels = problem.bound_noise((energies / shapes).mean(1, keepdim=True))
    best = ((shapes * levels).log() + energies / (shapes * levels)).sum(1, keepdim=True).argmin(2, keepdim=True)
    shape, level, ratio = (torch.take_along_dim(grid, best, 2) for grid in (shapes, levels, ratios))
    return modes, shape, level, level * ratio


def _coloured(answer: Answer, matrix: Tensor) -> Answer:
    """Return ``answer`` with its antennas mixed by ``matrix`` (B, K, K), and its errors the same share of the whole."""
    assert answer.h_r is not None
    matrix = matrix.to(answer.h_r.mean)
    h_r = matrix @ answer.h_r.mean
    growth = power(h_r) / positive(power(answer.h_r.mean))
    if (paths := answer.paths) is not None:
        gains = paths.h_r_gains
        paths = replace(paths, h_r_gains=gains * matrix[:, :1, :1] if gains.shape[2] == 1 else gains @ matrix.mT)
    return replace(
        answer,
        h_r=Belief(h_r, answer.h_r.var * growth),
        h_d=map_frames(matrix.matmul, answer.h_d),
        channel=matrix[:, None] @ answer.channel,
        cascade=map_frames(lambda cascade: torch.einsum("bkj,bjnm->bknm", matrix, cascade), answer.cascade),
        cascade_var=map_frames(growth[:, None].mul, answer.cascade_var),
        paths=paths,
        specular=map_frames(matrix[:, None].matmul, answer.specular),
    )


def under_surface_noise(run: Run, problem: Problem, tally: Tally) -> Answer:
    """Return ``run``'s answer to the frames after whitening them.

    Whitening would distort the plane waves at an array of known shape, which are worth more. So with ``bs_shape``, all
    modes get the highest noise level.
    """
    if problem.has_holes.any() or problem.sizes.known_rows or problem.statistics or problem.doppler is not None:
        raise InputError(
            f"{SURFACE_NOISE} mixes the antennas, so it takes no known_rows, statistics, doppler or lost samples; "
            "leave those out, or leave it out of impairments"
        )
    answer = run(problem, tally)
    # A noise level that is told is the antennas' alone. At that level, a fit with many unknowns absorbs the rest.
    if (shown := noise_left_out(*answer.as_fitted(problem))) is not None:
        answer = again(
            answer, shown > 0, lambda _, some, level, its: run(some.at_noise(level), its), problem, shown, tally
        )
    if answer.h_r is None:
        raise InputError(
            f"{SURFACE_NOISE} needs a schedule of phases and a receiver that finds the hops, such as algorithm=auto"
        )
    tally = tally.holding(problem, answer)
    for _ in range(_ROUNDS):
        modes, shape, level, _ = _fitted(problem, answer)
        shape = shape.amax(1, keepdim=True).expand_as(shape) if problem.bs_shape else shape
        y = (modes @ (shape.rsqrt() * (modes.mH @ widen(problem.y)))).to(problem.y)
        level = level.to(problem.noise_var)
        white = replace(problem.at_noise(level), y=y, cells=None, noise_max=power(y).maximum(level))
        new = in_units(run, white, tally, Units.of(signal_unit(power(y), level, problem.signal_power)))
        new = replace(_coloured(new, modes * shape.sqrt().mT @ modes.mH), noise_var=level)
        # A run that leaves far more of y than the last has taken the signal for noise.
        answer = pick(answer, new, power(problem.residual(new)) <= _LOST * power(problem.residual(answer)))
    # Hr's scale has moved since s was fitted.
    variance = _fitted(problem, answer)[3] * (problem.units.h_b * problem.units.x).square()
    return replace(answer, impairments={SURFACE_NOISE: variance.flatten().to(answer.noise_var)})
