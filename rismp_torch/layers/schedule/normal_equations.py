"""The normal equations of each hop given the other, for Y_p = Hr Θ_p Hb X_p + W_p under P settings.

A direct path is M further elements that never switch, so D is N or N + M.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import add_diagonal, cholesky, diagonal, inverse
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.scattering import through_coupling
from rismp_torch.numerics.tensors import abs2, positive, power, widen

_RECONCILING_ROUNDS = 4
_PHASE_PRECISION = 0.15  # 1 over twice the variance of a uniform phase, which is π² / 3.


@dataclass(frozen=True)
class GivenHb:
    """The equations Hr ``gram`` = ``target`` at one Hb; (B, D, D) and (B, K, D).

    ``leaving`` (B, D, columns) is that Hb times the symbols, in the form that Hb's own equations use.
    """

    gram: Tensor
    target: Tensor
    leaving: Tensor


@dataclass(frozen=True)
class EqualPilots:
    """If X Xᴴ is the same under all settings, the sums over the settings have a closed form.

    Attributes:
        phases: (B, P, D).
        grams: E[X Xᴴ] under each setting, (B, P, M, M).
        matched: Σ_p conj(φ_pn) Y_p X_pᴴ for each element n, (B, D, K, M).
        overlap: Σ_p φ_p φ_pᴴ, with each setting weighted by its symbols' energy, (B, D, D).
    """

    phases: Tensor
    grams: Tensor
    matched: Tensor
    overlap: Tensor

    steps = 1
    """The steps of conjugate gradients for Hb, which these equations precondition."""

    @staticmethod
    def sums(phases: Tensor, grams: Tensor, by_setting: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the four attributes, from Y Xᴴ (B, P, K, M) under each setting."""
        matched = (phases.mH @ by_setting.flatten(2)).unflatten(2, by_setting.shape[2:])
        return phases, grams, matched, phases.mT @ (phases.conj() * _weights(grams))

    @cached_property
    def user_gram(self) -> Tensor:
        """The mean of the ``grams``, (B, M, M)."""
        return self.grams.mean(1)

    @cached_property
    def overlap_conj(self) -> Tensor:
        """The conjugate of ``overlap``, formed once."""
        return self.overlap.conj_physical()

    def unevenness(self) -> Tensor:
        """Return the variance of the ``grams`` over the settings, as a share of their mean's power, (B, 1, 1)."""
        deviations = self.grams - _weights(self.grams)[..., None] * self.user_gram[:, None]
        return power(deviations) / positive(power(self.user_gram))

    def _leaving(self, h_b: Tensor) -> Tensor:
        return h_b @ self.user_gram

    def _back(self, h_r_gram: Tensor, leaving: Tensor) -> Tensor:
        return (h_r_gram * self.overlap_conj) @ leaving

    def for_h_r(self, h_b: Tensor, guess: Tensor | None = None) -> GivenHb:
        """Return Hr's equations at ``h_b`` (B, D, M). A ``guess`` at their ``leaving`` may save work."""
        leaving = self._leaving(h_b)
        return GivenHb((leaving @ h_b.mH).mul_(self.overlap), self._h_r_target(h_b), leaving)

    def _h_r_target(self, h_b: Tensor) -> Tensor:
        return (self.matched @ h_b.conj()[..., None])[..., 0].mT

    def curvature(self, h_r_gram: Tensor, h_b: Tensor) -> Tensor:
        """Return Σ_p Θ_pᴴ ``h_r_gram`` Θ_p ``h_b`` E[X_p X_pᴴ], (B, D, M)."""
        return self._back(h_r_gram, self._leaving(h_b))

    def h_b_residual(self, h_r: Tensor, h_r_gram: Tensor, given: GivenHb) -> Tensor:
        """Return the residual (B, D, M) of Hb's normal equations, at the ``given`` Hb."""
        return (h_r.mH[:, :, None] @ self.matched)[:, :, 0] - self._back(h_r_gram, given.leaving)

    def channel(self, h_r: Tensor, h_b: Tensor) -> Tensor:
        """Return Hr Θ_p Hb, (B, P, K, M)."""
        return effective_channel(h_r, self.phases, h_b)


def _weights(grams: Tensor) -> Tensor:
    """Return each setting's energy over the mean one, (B, P, 1)."""
    energies = diagonal(grams).sum(2, keepdim=True)
    return energies / positive(energies.mean(1, keepdim=True))


@dataclass(frozen=True)
class AnyPilots(EqualPilots):
    """Any symbols, as S columns whose outer products add up to each setting's E[X Xᴴ].

    Attributes:
        symbols, column_phases: of each column, (B, M, S) and (B, D, S).
    """

    symbols: Tensor
    column_phases: Tensor

    steps = 2

    @staticmethod
    def columns(phases: Tensor, grams: Tensor) -> tuple[Tensor, Tensor]:
        """Return those two attributes, with M columns for each setting."""
        return cholesky(grams).transpose(1, 2).flatten(2), phases.mT.repeat_interleave(grams.shape[2], 2)

    def _leaving(self, h_b: Tensor) -> Tensor:
        """Return what leaves the elements in each column, (B, D, S)."""
        return (h_b @ self.symbols).mul_(self.column_phases)

    def _back(self, h_r_gram: Tensor, leaving: Tensor) -> Tensor:
        return ((h_r_gram @ leaving).conj_physical_().mul_(self.column_phases) @ self.symbols.mT).conj_physical_()

    def for_h_r(self, h_b: Tensor, guess: Tensor | None = None) -> GivenHb:
        leaving = self._leaving(h_b)
        return GivenHb(leaving @ leaving.mH, self._h_r_target(h_b), leaving)


@dataclass(frozen=True)
class CoupledElements(AnyPilots):
    """Θ = (Φ⁻¹ − S)⁻¹ for the ``coupling`` S (B, D, D), which is never formed. Each column is a slot of ``y``."""

    coupling: Tensor
    y: Tensor

    steps = 1

    def for_h_r(self, h_b: Tensor, guess: Tensor | None = None) -> GivenHb:
        leaving = through_coupling(self.column_phases, self.coupling, h_b @ self.symbols, guess)
        return GivenHb(leaving @ leaving.mH, self.y @ leaving.mH, leaving)

    def curvature(self, h_r_gram: Tensor, h_b: Tensor) -> Tensor:
        """Count the bounces only by the mean power that they add in each direction. That is enough for a step."""
        return super().curvature(h_r_gram, h_b) * (1 + 2 * power(self.coupling) * self.coupling.shape[1])

    def h_b_residual(self, h_r: Tensor, h_r_gram: Tensor, given: GivenHb) -> Tensor:
        heard = torch.baddbmm(h_r.mH @ self.y, h_r_gram, given.leaving, alpha=-1)
        return through_coupling(self.column_phases.conj(), self.coupling.mH, heard, rough=True) @ self.symbols.mH

    def channel(self, h_r: Tensor, h_b: Tensor) -> Tensor:
        settings, users = self.grams.shape[1:3]
        phases = self.phases.mT.repeat_interleave(users, 2)
        leaving = through_coupling(phases, self.coupling, h_b.repeat(1, 1, settings))
        return (h_r @ leaving).unflatten(2, (settings, users)).transpose(1, 2)

    def phases_of_scales(self, h_r: Tensor, h_b: Tensor) -> Tensor:
        """Return the phase factor (B, D, 1) that each row of ``h_b`` lacks, if the hops were fitted without coupling.

        A wave that bounces once from element n' to n shows their phase difference. Inverse iteration on the Laplacian
        of all pairs then finds the phases that agree best with those differences.
        """
        direct = (h_b @ self.symbols).mul_(self.column_phases)
        heard = (h_r.mH @ (self.y - h_r @ direct)).mul_(self.column_phases.conj())
        pairs = widen(self.coupling.conj() * (heard @ direct.mH))
        pairs = add_diagonal(pairs.mT + pairs.conj(), -2 * diagonal(pairs))
        laplacian = add_diagonal(-pairs, pairs.abs().sum(2))
        # Each connected part of the surface has a null vector of its own, so a generic mixture of them is taken.
        spread = inverse(add_diagonal(laplacian, 1e-9 * diagonal(laplacian).mean(1, keepdim=True)))
        factors = spread @ torch.ones_like(spread[..., :1])
        for _ in range(_RECONCILING_ROUNDS):
            factors = spread @ factors.sgn()
        return factors.sgn().to(h_b)

    def scale_step(self, h_r: Tensor, h_r_gram: Tensor, given: GivenHb, by_h_b: Tensor, noise_var: Tensor) -> Tensor:
        """Return Newton's step (B, D, 1) on the logarithm of a factor that moves from each column of Hr to Hb's row.

        Only the coupling makes that factor identifiable, so alternating would need hundreds of steps to find it.
        ``by_h_b`` (B, D) is `h_b_residual` along each row of Hb.
        """
        slope = by_h_b - torch.linalg.vecdot(h_r, given.target, dim=1) + (h_r_gram * given.gram.mT).sum(2)
        weights = abs2(self.coupling) * abs2(h_r).sum(1)[..., None] * diagonal(given.gram)[:, None]
        weights = weights + weights.mT
        laplacian = widen(add_diagonal(-weights, weights.sum(2)))
        slope = widen(slope - slope.mean(1, keepdim=True))[..., None]
        # The hops' priors resist a change of the modulus, but not one of the phase.
        modulus, phase = (
            inverse(add_diagonal(laplacian, precision * noise_var[:, 0])) @ part
            for precision, part in ((h_r.shape[1] + self.symbols.shape[1], slope.real), (_PHASE_PRECISION, slope.imag))
        )
        return torch.complex(modulus, phase).to(h_r)
