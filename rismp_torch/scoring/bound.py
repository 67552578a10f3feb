"""The bound: the model linearised at the truth, with the supports known."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import conjugate_gradient, eigh
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    join_blocks,
    positive,
    rms,
    slot_phases,
    split_blocks,
    through_combiners,
    transmit,
    widen,
)
from rismp_torch.priors import Prior
from rismp_torch.problem.statistics import HopStatistics
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.metrics import Guess

_MAX_STEPS, _TOLERANCE = 1000, 1e-4


def _support_variance(values: Tensor) -> Tensor:
    """Return the prior variance of each entry, given the support: the mean power on it, and 0 off it."""
    support = values != 0
    return support * frame_sum(abs2(values)) / frame_sum(support).clamp_min(1)


def without_scale_errors(truth: Truth, e_r: Tensor, e_b: Tensor) -> tuple[Tensor, Tensor]:
    """Remove from the errors of Hr and Hb the scale of each element, or group, that y cannot show."""
    group = truth.response.group
    along_r, along_b = (
        torch.linalg.vecdot(hop, error) / positive(abs2(hop).sum(-1))
        for pair in ((truth.h_r.mT, e_r.mT), (truth.h_b, e_b))
        for hop, error in [(matrix.unflatten(1, (-1, group)).flatten(2) for matrix in pair)]
    )
    shift = ((along_r - along_b) / 2).repeat_interleave(group, 1)
    return e_r - truth.h_r * shift[:, None], e_b + truth.h_b * shift[..., None]


@dataclass(frozen=True)
class Coordinates:
    """One matrix's unknown parameters, as independent Gaussians. In this base class they are its entries.

    Attributes:
        true, variance: their true values and prior variances, (B, ...), with the matrix at unit power.
    """

    true: Tensor
    variance: Tensor

    def matrix(self, values: Tensor) -> Tensor:
        """Return the change of the matrix (B, rows, columns) for these changes of the coordinates."""
        return values

    def adjoint(self, matrix: Tensor) -> Tensor:
        """The adjoint of `matrix`."""
        return matrix

    def curvature(self, by_entry: Tensor) -> Tensor:
        """Return an approximate diagonal of JᴴJ in these coordinates, from that for the matrix's entries."""
        return by_entry


@dataclass(frozen=True)
class _InEigenbasis(Coordinates):
    """The entries of a matrix's deviation from its mean, along the eigenvectors of its covariance."""

    matrix_of: Callable[[Tensor], Tensor]
    coordinates_of: Callable[[Tensor], Tensor]

    def matrix(self, values: Tensor) -> Tensor:
        return self.matrix_of(widen(values)).to(values)

    def adjoint(self, matrix: Tensor) -> Tensor:
        return self.coordinates_of(widen(matrix)).to(matrix)

    def curvature(self, by_entry: Tensor) -> Tensor:
        return frame_mean(by_entry).expand_as(by_entry)


def _told(hop: Tensor, mean: Tensor | None, factors: Sequence[Tensor], by_user: bool = False) -> Coordinates:
    """Return the coordinates of a ``hop`` whose covariance has these ``factors``, as in `HopStatistics`."""
    deviation = hop if mean is None else hop - mean
    unit = rms(hop)
    if not factors:
        return Coordinates(deviation / unit, _support_variance(deviation / unit))
    values, bases = zip(*(eigh(factor.to(hop)) for factor in factors), strict=True)

    def turned(matrix: Tensor, bases: Sequence[Tensor]) -> Tensor:
        if by_user:
            return (bases[0] @ matrix.mT[..., None])[..., 0].mT
        return (
            bases[0] @ matrix @ bases[1].mT if bases[1:] else (matrix.flatten(1)[:, None] @ bases[0].mT).view_as(matrix)
        )

    variance = (
        values[0].mT if by_user else values[0][..., None] * values[1][:, None] if values[1:] else values[0].view_as(hop)
    )
    back = partial(turned, bases=[basis.mH for basis in bases])
    return _InEigenbasis(back(deviation) / unit, variance / unit.square(), partial(turned, bases=bases), back)


def informed_bound(truth: Truth, known: HopStatistics, signal: Prior, exact_rows: int, dtype: torch.dtype) -> Guess:
    """Return the `linearised_estimate` of a genie that is told the hops' statistics, in the truth's units."""
    h_r = _told(truth.h_r, known.h_r_mean, () if exact_rows else known.h_r_cov or ())
    h_r.variance[:, :exact_rows] = 0
    h_b = _told(truth.h_b, known.h_b_mean, () if known.h_b_cov is None else [known.h_b_cov], by_user=True)
    return linearised_estimate(truth, signal, (h_r, h_b), exact_rows, dtype)


def support_bound(
    truth: Truth, signal: Prior, exact_rows: int, dtype: torch.dtype, unknown: tuple[Tensor, Tensor] | None = None
) -> Guess:
    """Return the `linearised_estimate` of a genie that knows both supports.

    ``unknown`` is the part of Hr and of Hb that the genie does not know, if that is not all.
    """
    hidden = [
        part / rms(hop) for part, hop in zip(unknown or (truth.h_r, truth.h_b), (truth.h_r, truth.h_b), strict=True)
    ]
    h_r, h_b = (Coordinates(part, _support_variance(part)) for part in hidden)
    h_r.variance[:, :exact_rows] = 0
    return linearised_estimate(truth, signal, (h_r, h_b), exact_rows, dtype)


def linearised_estimate(
    truth: Truth, signal: Prior, hops: tuple[Coordinates, Coordinates], exact_rows: int, dtype: torch.dtype
) -> Guess:
    """Return the joint MMSE estimate of a genie that linearises the model at the truth, in the ``hops``' coordinates.

    Its error e solves (JᴴJ / N0 + Λ⁻¹) e = Jᴴ W / N0 − Λ⁻¹ θ, for the Jacobian J at the true θ, the prior
    variances Λ and the trial's own noise W. A constellation's symbols are taken as known. ``dtype`` is the real
    working precision.
    """
    h_d = truth.h_eff.new_zeros(truth.h_eff[:, 0].shape) if truth.h_d is None else truth.h_d
    x_variance = torch.zeros_like(truth.x.real)
    if signal.is_gaussian:
        x_variance[..., truth.data_slots] = 1

    # Both hops at unit power, so that single precision is enough at any physical scale.
    r_unit, b_unit = rms(truth.h_r), rms(truth.h_b)
    units = [r_unit, b_unit, torch.ones_like(r_unit), r_unit * b_unit]
    working = dtype.to_complex() if truth.y.is_complex() else dtype
    matrices = truth.h_r, truth.h_b, truth.x, h_d
    h_r, h_b, x, h_d = ((matrix / unit).to(working) for matrix, unit in zip(matrices, units, strict=True))
    unknowns = [*hops, Coordinates(x, x_variance), Coordinates(h_d, _support_variance(h_d))]
    surface = replace(truth.response, blocks=truth.response.blocks.to(working))
    leaving = surface.leaving(h_b)
    settings = truth.phases.shape[1]
    direct = truth.h_d is not None
    reflected = transmit(leaving, x)
    x_blocks = split_blocks(x, settings)
    noise_var = (truth.noise_var / units[3].square()).to(dtype)

    bases = None if truth.combiner_bases is None else truth.combiner_bases.to(working)

    def pack(parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.flatten(1).to(working if part.is_complex() else dtype) for part in parts], 1)

    def unpack(vector: Tensor) -> list[Tensor]:
        parts = vector.split([unknown.true[0].numel() for unknown in unknowns], 1)
        return [unknown.matrix(part.reshape(unknown.true.shape)) for part, unknown in zip(parts, unknowns, strict=True)]

    def jacobian(vector: Tensor) -> Tensor:
        e_r, e_b, e_x, e_d = unpack(vector)
        change = e_r @ reflected + h_r @ (transmit(surface.leaving(e_b), x) + transmit(leaving, e_x))
        return change + e_d @ x + h_d @ e_x if direct else change

    def adjoint(residual: Tensor) -> Tensor:
        residual = through_combiners(bases, residual)
        back = split_blocks(h_r.mH @ residual, settings)
        to_x, to_h_d = (h_d.mH @ residual, residual @ x.mH) if direct else (0, h_d)
        to_h_b = surface.arriving(back @ x_blocks.mH).sum(1)
        parts = residual @ reflected.mH, to_h_b, join_blocks(leaving.mH @ back) + to_x, to_h_d
        return pack(unknown.adjoint(part) for unknown, part in zip(unknowns, parts, strict=True))

    variance = pack(unknown.variance for unknown in unknowns)
    is_open = variance > 0
    ridge = torch.where(variance > 0, noise_var[:, 0] / variance, 0)
    gain = abs2(h_r).sum(-2)[..., None] * slot_phases(abs2(truth.phases).to(dtype), x.shape[-1])
    by_entry = (
        abs2(reflected).sum(-1)[:, None].expand_as(h_r),
        gain @ abs2(x).mT,
        abs2(h_b).mT @ gain + abs2(h_d).sum(-2)[..., None],
        abs2(x).sum(-1)[:, None].expand_as(h_d),
    )
    curvature = pack(unknown.curvature(part) for unknown, part in zip(unknowns, by_entry, strict=True))
    inverse_diagonal = torch.where(is_open & (curvature + ridge > 0), (curvature + ridge).reciprocal(), 0)
    error = conjugate_gradient(
        lambda vector: adjoint(jacobian(vector)) + ridge * vector,
        lambda vector: inverse_diagonal * vector,
        adjoint((truth.noise / units[3]).to(working)) - ridge * pack(unknown.true for unknown in unknowns),
        _MAX_STEPS,
        _TOLERANCE,
    )
    e_r, e_b, e_x, e_d = (part * unit for part, unit in zip(unpack(error), units, strict=True))
    if not exact_rows:
        e_r, e_b = without_scale_errors(truth, e_r, e_b)
    e_eff = e_r[:, None] @ truth.response.leaving(truth.h_b) + truth.h_r[:, None] @ truth.response.leaving(e_b)
    return Guess(
        x=truth.x + e_x if signal.is_gaussian else None,
        h_r=truth.h_r + e_r,
        h_b=truth.h_b + e_b,
        h_eff=truth.h_eff + e_eff + e_d[:, None],
        h_d=None if truth.h_d is None else truth.h_d + e_d,
    )
