"""The cheapest model under a schedule: variational alternating least squares on two white Gaussian hops.

Two steps take three N × N Cholesky factors, in the working precision. That is enough for a well-posed frame.
`is_enough` tells which frames are not, and `ScheduledEM` passes those on to its heavier models.

A direct path is M further columns of Hr, of elements that never switch and each hear one user. So D is N or N + M.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.schedule.normal_equations import AnyPilots, CoupledElements, EqualPilots, GivenHb
from rismp_torch.numerics.linalg import add_diagonal, conjugate_gradient, diagonal, eigenvalues, inverse, smaller_gram
from rismp_torch.numerics.tensors import (
    abs2,
    frame_mean,
    frame_sum,
    positive,
    power,
    real_inner,
    row_power,
    slot_phases,
    split_blocks,
)
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.errors import hops_with_error
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.driver import Fit, Model
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.models.linear import columns_of

MOST_ITERATIONS = 30
"""Alternating is slow where the hops' errors are coupled. After so many iterations, Newton's method is faster."""

_MOST_LOAD = 0.6  # The hops' unknowns over the samples. Above it, alternating ends 0.2 dB or more behind.
_MOST_ELEMENTS = 1024  # Beyond, the N × N factors cost more than expectation propagation does.
_LEAST_NOISE = 1e-2  # The least noise share of y, in units of √eps. Below it, the normal equations lose digits.
_MOST_MISSED = 0.09  # The share of the error that better priors could remove. Below it, learning them loses as much.
_MOST_ERROR = 0.3  # The error over the estimate's power, above which it hides Hr's weak modes from that test.
_OVER_RELAXATION = 1.25  # On Hb's step. Hr follows Hb part of the way, so the plain step always falls short.
_SLOWEST_RATE = 0.9  # The cap on the estimated rate of convergence, since steps at the rounding level never shrink.
_ORTHOGONAL = 1.1  # The energy of the settings' Gram matrix over that of its diagonal. Random settings give 1 + N / P.
_SAME_PILOTS = 1e-8  # The variance of X Xᴴ over the settings, up to which all settings count as having the same.


def _equations(evidence: Evidence, same_pilots: bool) -> EqualPilots:
    """Return the hops' equations in the cheapest form that holds for these symbols."""
    problem = evidence.problem
    x = evidence.symbols.x.mean
    direct = problem.direct_path * problem.sizes.users
    own = problem.schedule if problem.surface is None else problem.surface.blocks.flatten(2)
    phases = pad(own, (0, direct), value=1.0)
    grams = problem.by_setting(evidence.symbols.gram)
    blocks = problem.phases.shape[1]
    by_setting = problem.by_setting(split_blocks(evidence.y, blocks) @ split_blocks(x, blocks).mH)
    sums = EqualPilots.sums(phases, grams, by_setting)
    if problem.surface is None and same_pilots and not evidence.on_data:
        return EqualPilots(*sums)
    if problem.surface is None and (evidence.on_data or x.shape[2] > grams.shape[1] * grams.shape[2]):
        return AnyPilots(*sums, *AnyPilots.columns(phases, grams))
    by_slot = slot_phases(problem.by_block(phases[:, :, None])[:, :, 0], x.shape[2]).contiguous()
    if problem.surface is None or problem.surface.coupling is None:
        return AnyPilots(*sums, x, by_slot)
    return CoupledElements(*sums, x, by_slot, pad(problem.surface.coupling, (0, direct, 0, direct)), evidence.y)


@dataclass(frozen=True)
class AlternatingFit(Fit):
    """The posterior of each hop, given the other's. Hb's entries have the power 1.

    Attributes:
        h_r_equations: as `EqualPilots.for_h_r` gives them for ``h_b``.
        h_r, h_b: (B, K, D) and (B, D, M). With a direct path, ``h_b`` ends in an identity.
        h_r_var: of each column's entries, (B, D, 1).
        h_b_spread: the covariance of a user's column of Hb, for unit noise and unit energy of its symbols, (B, N, N).
        h_r_powers: the prior variance of each column's entries, (B, D, 1).
        h_r_freedom, h_b_freedom: the degrees of freedom that each hop uses, (B, 1, 1).
        moved: Hb's last squared step over its error, (B, 1, 1).
    """

    sums: EqualPilots
    h_r_equations: GivenHb
    h_r: Tensor
    h_b: Tensor
    h_r_var: Tensor
    h_b_spread: Tensor
    h_r_powers: Tensor
    h_r_freedom: Tensor
    h_b_freedom: Tensor
    moved: Tensor
    noise_var: Tensor

    @property
    def h_b_var(self) -> Tensor:
        """The error variance of Hb's entries at the mean energy of the symbols, (B, N, 1)."""
        return diagonal(self.h_b_spread)[..., None] * self.noise_var / frame_mean(diagonal(self.sums.user_gram))


def _strongest_directions(matrices: Tensor) -> Tensor:
    """Return the first right singular vector (..., M) of each of ``matrices`` (..., K, M), by power iteration."""
    gram = matrices.mH @ matrices
    vector = torch.take_along_dim(gram, diagonal(gram).argmax(-1)[..., None, None], -2)[..., 0, :]
    for _ in range(4):
        vector = vector * positive(abs2(vector).mean(-1, keepdim=True)).rsqrt()
        vector = (vector[..., None] * gram).sum(-2)
    return vector * positive(abs2(vector).mean(-1, keepdim=True)).rsqrt()


def suits(problem: Problem) -> bool:
    """Tell whether frames of these sizes can be well-posed, behind elements that are at most weakly coupled."""
    sizes = problem.sizes
    columns = min(columns_of(problem), sizes.pilots)
    unknowns = sizes.elements * (sizes.antennas + sizes.users - 1) + problem.direct_path * sizes.antennas * sizes.users
    # A real coupled element can start with the wrong sign, and no small step leads from there to the right one.
    follows_coupling = problem.y.is_complex() and not problem.data_slots
    is_diagonal = problem.surface is None or (problem.surface.coupling is not None and follows_coupling)
    return is_diagonal and unknowns <= _MOST_LOAD * sizes.antennas * columns and sizes.elements <= _MOST_ELEMENTS


def has_same_pilots(problem: Problem) -> Tensor:
    """Tell (B, 1, 1) whether the pilots' X Xᴴ is the same under all settings, as for orthogonal pilots."""
    x = split_blocks(problem.spread_pilots()[0], problem.phases.shape[1])
    grams = problem.by_setting(x @ x.mH)
    return power(grams - grams[:, :1]) <= _SAME_PILOTS * power(grams)


def _missed_share(powers: Tensor, error: Tensor, scatter: float) -> Tensor:
    """Return the share (B, 1, 1) of a hop's ``error`` that a prior for each of its ``powers`` (B, n, 1) would remove.

    Chance alone spreads measured powers, by the relative variance ``scatter``. That part is no gain.
    """
    mean = frame_mean(powers)
    by_chance = scatter * error * mean.square() / (mean + error) ** 3
    return frame_mean(error / (powers + error)) - error / (mean + error) - by_chance


def is_enough(fit: AlternatingFit, solution: Solution, same_pilots: bool) -> Tensor:
    """Tell (B, 1, 1) whether no heavier model could gain on a ``fit`` that has converged, and on its ``solution``."""
    sizes = fit.problem.sizes
    h_r, h_b = fit.h_r[..., : sizes.elements], fit.h_b[:, : sizes.elements]
    short, long = sorted(h_r.shape[1:])
    modes = eigenvalues(smaller_gram(h_r))[..., None] / long
    of_modes = _missed_share(modes, frame_mean(fit.h_r_var[:, : sizes.elements]), short / long)
    of_users = _missed_share(row_power(h_b.mT), frame_mean(fit.h_b_var), 1 / sizes.elements)
    missed = of_modes.maximum(of_users)
    is_precise = fit.noise_var > _LEAST_NOISE * torch.finfo(modes.dtype).eps ** 0.5 * power(fit.problem.y)
    # Training that is not orthogonal ties the hops' errors together, the more so the fewer beams Hr fills.
    overlaps = abs2(fit.sums.overlap)
    is_orthogonal = same_pilots & (overlaps.sum((1, 2)) < _ORTHOGONAL * diagonal(overlaps).sum(1))[:, None, None]
    beams = frame_sum(modes).square() / positive(frame_sum(modes.square()))
    samples = beams * fit.evidence.slots.clamp_max(columns_of(fit.problem))
    is_light = (sizes.elements * (beams + sizes.users - 1) <= _MOST_LOAD * samples) | is_orthogonal
    is_good = solution.predicted_error() < _MOST_ERROR * solution.cascade_power()
    return is_precise & is_light & is_good & (missed < _MOST_MISSED)


class AlternatingModel(Model):
    """White Gaussian hops and any direct path. ``same_pilots`` is what `has_same_pilots` says of all frames."""

    tolerance = 1e-2

    def __init__(self, same_pilots: bool, uses_data: bool = True) -> None:
        self.same_pilots = same_pilots
        self.uses_data = uses_data

    def start(self, evidence: Evidence) -> AlternatingFit:
        """Each element's row of Hb starts as the strongest direction of a ridge estimate of its cascade."""
        sizes = evidence.problem.sizes
        sums = _equations(evidence, self.same_pilots)
        energy = frame_mean(diagonal(sums.user_gram))
        # The estimate takes all settings to have the same pilots. What differs between them is noise to it.
        ridge = evidence.problem.noise_var / energy + sizes.elements * sums.unevenness()
        whitened = sums.matched.flatten(1, 2) @ inverse(add_diagonal(sums.user_gram, 1e-3 * energy[:, 0]))
        gains = inverse(add_diagonal(sums.overlap_conj, ridge[:, 0]))[:, : sizes.elements]
        cascade = (gains @ whitened.view_as(sums.matched).flatten(2)).unflatten(2, sums.matched.shape[2:])
        direct = torch.eye(sizes.users, dtype=cascade.dtype, device=cascade.device).expand(len(cascade), -1, -1)
        h_b = torch.cat([_strongest_directions(cascade), direct[:, : evidence.problem.direct_path * sizes.users]], 1)
        zero = torch.zeros_like(evidence.problem.noise_var)
        ones = torch.ones_like(h_b.real[..., :1])
        return AlternatingFit(
            residual=power(evidence.problem.y) * sizes.slots / sizes.pilots,
            change=zero + 1,
            evidence=evidence,
            sums=sums,
            h_r_equations=sums.for_h_r(h_b),
            h_r=torch.zeros_like(sums.matched[..., 0].mT),
            h_b=h_b,
            h_r_var=ones,
            h_b_spread=torch.zeros_like(sums.overlap[:, : sizes.elements, : sizes.elements]),
            h_r_powers=pad(ones[:, : sizes.elements], (0, 0, 0, h_b.shape[1] - sizes.elements), value=sizes.elements),
            h_r_freedom=zero,
            h_b_freedom=zero,
            moved=zero,
            noise_var=evidence.problem.noise_var,
        )

    def _fit_h_r(self, fit: AlternatingFit) -> tuple[AlternatingFit, Tensor]:
        """Return the fit with Hr's posterior given Hb's, and E[Hrᴴ Hr] (B, D, D)."""
        sums = fit.sums
        sizes = fit.problem.sizes
        direct = fit.h_b.shape[1] - sizes.elements
        errors = pad(fit.h_b_spread * (sizes.users * fit.noise_var), (0, direct, 0, direct))
        curvature = torch.addcmul(fit.h_r_equations.gram, sums.overlap, errors)
        spread = inverse(add_diagonal(curvature, (fit.noise_var / fit.h_r_powers)[..., 0]))
        h_r = fit.h_r_equations.target @ spread
        var = diagonal(spread)[..., None] * fit.noise_var
        energies = row_power(h_r.mT) + var
        # The elements share one power, and each user's direct path has its own.
        reflected = frame_mean(energies[:, : sizes.elements]).expand(-1, sizes.elements, -1)
        fit = replace(
            fit,
            h_r=h_r,
            h_r_var=var,
            h_r_powers=torch.cat([reflected, energies[:, sizes.elements :]], 1),
            h_r_freedom=sizes.antennas * frame_sum(1 - var / fit.h_r_powers),
        )
        return fit, torch.baddbmm(spread * (sizes.antennas * fit.noise_var), h_r.mH, h_r)

    def _fit_h_b(self, fit: AlternatingFit, h_r_gram: Tensor, control: Control) -> AlternatingFit:
        """Solve for Hb. The equations for equal pilots at equal energies precondition those for any others."""
        sizes = fit.problem.sizes
        elements = slice(sizes.elements)
        direct = fit.h_b.shape[1] - sizes.elements
        energy = frame_mean(diagonal(fit.sums.user_gram))
        # Hr's energies change little in one step, so this factor serves for two, unless the scales are moving.
        if control.iteration % 2 == 0 or isinstance(fit.sums, CoupledElements):
            seen = (h_r_gram * fit.sums.overlap_conj)[:, elements, elements]
            fit = replace(fit, h_b_spread=inverse(add_diagonal(seen, (fit.noise_var / energy)[:, 0])))
        by_user = inverse(add_diagonal(fit.sums.user_gram, 1e-3 * energy[:, 0]))

        residual = fit.sums.h_b_residual(fit.h_r, h_r_gram, fit.h_r_equations)
        move = conjugate_gradient(
            lambda rows: fit.sums.curvature(h_r_gram, pad(rows, (0, 0, 0, direct)))[:, elements] + fit.noise_var * rows,
            lambda rows: fit.h_b_spread @ rows @ by_user,
            (residual - fit.noise_var * fit.h_b)[:, elements],
            fit.sums.steps,
        )
        h_b = fit.h_b + pad(_OVER_RELAXATION * move, (0, 0, 0, direct))
        # Each element's scale has been counted in Hr.
        freedom = (sizes.users - 1) * frame_sum(1 - fit.h_b_var)
        factors = torch.ones_like(h_b[..., :1])
        if control.iteration and isinstance(fit.sums, CoupledElements):
            along = torch.linalg.vecdot(fit.h_b, residual)
            factors = fit.sums.scale_step(fit.h_r, h_r_gram, fit.h_r_equations, along, fit.noise_var).exp()
        return _with_scales(replace(fit, h_b=h_b, h_b_freedom=freedom), factors)

    def _noise(self, fit: AlternatingFit) -> tuple[Tensor, Tensor]:
        """Return the mean squared residual, from the sums and without forming the fit; and the noise that it shows."""
        evidence = fit.evidence
        given = fit.h_r_equations
        explained = real_inner(fit.h_r, 2 * given.target - fit.h_r @ given.gram).to(fit.noise_var)
        energy = positive(power(evidence.y) * evidence.y[0].numel() - explained)
        samples = evidence.slots * fit.h_r.shape[1]
        return energy / samples, energy / (samples - fit.h_r_freedom - fit.h_b_freedom).clamp_min(1)

    def entered(self, fit: AlternatingFit, on_data: bool) -> AlternatingFit:
        # The frames of one stage must hold their equations in one form.
        if not on_data:
            return fit
        old = fit.sums
        sums = AnyPilots(old.phases, old.grams, old.matched, old.overlap, *AnyPilots.columns(old.phases, old.grams))
        return replace(fit, sums=sums, h_r_equations=sums.for_h_r(fit.h_b))

    def update(self, old: AlternatingFit, control: Control) -> AlternatingFit:
        fit = old
        if old.evidence.on_data:
            sums = _equations(old.evidence, self.same_pilots)
            fit = replace(old, sums=sums, h_r_equations=sums.for_h_r(old.h_b))
        if control.iteration == 1 and isinstance(fit.sums, CoupledElements):
            fit = _with_scales(fit, fit.sums.phases_of_scales(fit.h_r, fit.h_b))
        fit = self._fit_h_b(*self._fit_h_r(fit), control)
        residual, noise_var = self._noise(fit)
        fit = replace(fit, residual=residual, noise_var=fit.problem.bound_noise(noise_var))
        elements = slice(fit.problem.sizes.elements)
        moved = power(_without_scales(fit.h_b[:, elements], old.h_b[:, elements])) / frame_mean(fit.h_b_var)
        if isinstance(fit.sums, CoupledElements):
            # Coupling makes the scales identifiable, so also measure their step, by the likelihood that it gained.
            moved = moved.maximum(
                (old.residual - residual).abs() / noise_var * fit.sums.y[0].numel() / fit.h_b[0].numel() / 10
            )
        # Steps that shrink at the rate r have r / (1 − r) times the last one still to go.
        rate = (moved / positive(old.moved)).sqrt().clamp(0.5, _SLOWEST_RATE)
        change = (moved * (rate / (1 - rate)).square()).maximum((fit.noise_var / old.noise_var).log().square())
        return replace(fit, moved=moved, change=change + float(control.iteration == 0))

    def _errors(self, fit: AlternatingFit) -> Tensor:
        """Return the cascade's error variance (B, 1, N, M)."""
        sizes = fit.problem.sizes
        h_r_var = fit.h_r_var[:, : sizes.elements]
        energies = diagonal(fit.sums.user_gram)[:, None]
        h_b_var = fit.h_b_var * (frame_mean(energies) / positive(energies))
        h_r_power = row_power(fit.h_r.mT)[:, : sizes.elements]
        # An error along an element's own row of Hb only moves its scale, which Hr's error holds already.
        error = h_r_var * (abs2(fit.h_b[:, : sizes.elements]) + h_b_var) + h_r_power * h_b_var * (1 - 1 / sizes.users)
        # Each hop's variance takes the other as known. A fit of f values to n samples has the error f / (n − f).
        samples = sizes.antennas * fit.evidence.slots.clamp_max(columns_of(fit.problem))
        both, h_r_alone, h_b_alone = (
            freedom / (samples - freedom).clamp_min(1)
            for freedom in (fit.h_r_freedom + fit.h_b_freedom, fit.h_r_freedom, fit.h_b_freedom)
        )
        return (error * (both / positive(h_r_alone + h_b_alone)).clamp_min(1))[:, None]

    def for_detection(self, fit: AlternatingFit, control: Control) -> tuple[Tensor, Tensor, Tensor]:
        # A channel that has fitted f values to n samples has an error of f / n times the noise.
        load = (fit.h_r_freedom + fit.h_b_freedom) / (fit.evidence.slots * fit.h_r.shape[1])
        return (
            fit.problem.y,
            fit.problem.by_block(fit.sums.channel(fit.h_r, fit.h_b)),
            fit.noise_var.maximum(fit.residual) * (1 + load),
        )

    def report(self, fit: AlternatingFit) -> Solution:
        elements = fit.problem.sizes.elements
        h_r, h_b = hops_with_error(fit.h_r[..., :elements], fit.h_b[:, :elements], self._errors(fit))
        h_d = fit.h_r[..., elements:] if fit.problem.direct_path else None
        freedom = fit.h_r_freedom + fit.h_b_freedom
        return fit.evidence.solution(
            fit.sums.channel(fit.h_r, fit.h_b), fit.noise_var, freedom, h_r=h_r, h_b=h_b, h_d=h_d
        )


def _with_scales(fit: AlternatingFit, factors: Tensor) -> AlternatingFit:
    """Move each element's factor (B, D, 1) from Hr to Hb, and set up Hr's equations for that Hb."""
    factors[:, fit.problem.sizes.elements :] = 1
    h_b = fit.h_b * factors
    equations = fit.sums.for_h_r(h_b, fit.h_r_equations.leaving * factors)
    return replace(fit, h_r=fit.h_r / factors.mT, h_b=h_b, h_r_equations=equations)


def _without_scales(new: Tensor, old: Tensor) -> Tensor:
    """Return the part of each row of ``new`` (B, N, M) that is no multiple of its ``old`` one."""
    return new - old * (torch.linalg.vecdot(old, new) / positive(abs2(old).sum(2)))[..., None]
