"""What `PathEM` carries between iterations, and where it starts.

Tensors have an axis F of subcarriers after the batch, of length 1 for a narrowband frame.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from rismp_torch.layers.paths.diffuse import error_growth
from rismp_torch.layers.paths.geometry import Geometry, Paths
from rismp_torch.layers.paths.search import distinct_peaks, power_pattern, row_beams
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.linalg import add_diagonal, eigenvalues, eigh, inverse, smaller_gram, trace
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, power
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.joint.driver import Fit
from rismp_torch.receivers.joint.evidence import Evidence, Measurements
from rismp_torch.receivers.models.paths import tuning as tuned


@dataclass(frozen=True)
class Hop:
    """A hop's paths and its diffuse part. For Hb, each user is a row.

    Attributes:
        paths: of Hr, or of each user.
        specular, diffuse: the paths' sum, and the diffuse part's mean, (B, F, rows, N).
        path_var, diffuse_var: the error variance of each, (B, rows, 1).
        unresolved: the share of each row's diffuse part that y does not show; 1 where there is none, (B, rows, 1).
        path_freedom: the degrees of freedom that the paths use, (B, 1, 1).
        cost: the paths' description length, in nats, (B, 1, 1).
    """

    paths: tuple[Paths, ...]
    specular: Tensor
    diffuse: Tensor
    path_var: Tensor
    diffuse_var: Tensor
    unresolved: Tensor
    path_freedom: Tensor
    cost: Tensor

    @classmethod
    def of(cls, paths: tuple[Paths, ...], geometry: Geometry) -> "Hop":
        """Return the hop that is exactly ``paths``."""
        mean = torch.cat([geometry.hop(own_paths) for own_paths in paths], 2)
        zeros = mean.real.new_zeros(len(mean), mean.shape[2], 1)
        return cls(paths, mean, torch.zeros_like(mean), zeros, zeros, zeros + 1, zeros[:, :1], zeros[:, :1])

    @cached_property
    def mean(self) -> Tensor:
        """(B, F, rows, N)."""
        return self.specular + self.diffuse

    @property
    def var(self) -> Tensor:
        """(B, rows, 1)."""
        return self.path_var + self.diffuse_var

    @property
    def freedom(self) -> Tensor:
        """The degrees of freedom used, (B, 1, 1)."""
        return self.path_freedom + frame_sum(1 - self.unresolved) * self.diffuse[0, :, 0].numel()

    def scaled(self, factor: Tensor) -> "Hop":
        """Return the hop times ``factor`` (B, 1, 1)."""
        return replace(
            self,
            paths=tuple(Paths(paths.gains * factor, paths.angles) for paths in self.paths),
            specular=self.specular * factor[..., None],
            diffuse=self.diffuse * factor[..., None],
            path_var=self.path_var * factor.square(),
            diffuse_var=self.diffuse_var * factor.square(),
        )


@dataclass(frozen=True)
class Link:
    """One candidate fit of the frame: both hops and the direct path.

    Attributes:
        h_r, h_b: Hr, and Hb transposed.
        h_d: the direct path, (B, F, K, M); zero if there is none.
        channel: Hr Φ_p Hb + Hd, (B, F, P, K, M).
        misfit: the energy that it leaves unexplained in each of y's spatial modes, (B, K, 1).
    """

    h_r: Hop
    h_b: Hop
    h_d: Tensor
    channel: Tensor
    misfit: Tensor
    noise_var: Tensor

    @property
    def cascade_errors(self) -> Tensor:
        """The mean error variance of each user's cascade entries, (B, M, 1), with Hr at unit power."""
        h_b_power = abs2(self.h_b.mean).mean((1, 3))[..., None]
        return self.h_b.var + self.h_r.var.mean(1, keepdim=True) * (h_b_power + self.h_b.var)

    def load(self, measured: Measurements) -> Tensor:
        """Return the paths' parameters over the values that y holds (B, 1, 1); 0 if the settings measure all elements.

        Subcarriers and antennas repeat each other, so a user's values above the noise form a matrix of low rank. Paths
        with half as many parameters as that matrix fit it whether they are right or not.
        """
        if (settings := self.channel.shape[2]) >= self.h_r.specular.shape[3]:
            return torch.zeros_like(self.noise_var)
        seen = (self.channel - self.h_d[:, :, None]) * measured.energies.sqrt()[:, :, :, None]
        by_user = seen.permute(0, 4, 2, 1, 3).flatten(3)
        levels = eigenvalues(smaller_gram(by_user))
        views = by_user.shape[3]
        rank = (levels / positive(levels + self.noise_var * (settings**0.5 + views**0.5) ** 2)).sum(-1)
        return (self.h_r.path_freedom + self.h_b.path_freedom) / positive(frame_sum(rank * (settings + views - rank)))


def negative_log_likelihood(levels: Tensor, noise_var: Tensor) -> Tensor:
    """Return minus the log-likelihood (B, 1, 1) of one value at each of ``levels`` (B, cells, 1), as noise."""
    noise = levels.maximum(noise_var)
    return frame_sum(noise.log() + levels / noise)


@dataclass(frozen=True)
class PathState(Fit):
    """The present ``link``, and what the search has found so far.

    Attributes:
        kept: the best link of the starts that have ended; None before the first, and once the search is over.
        is_found: whether that needs no further start, (B, 1, 1).
        modes, mode_powers: the eigenvectors (B, K, K) and ascending eigenvalues (B, K, 1) of y's spatial covariance.
        mode_samples: the columns of y that went into it, (B, 1, 1).
        phase_pattern: the power that the settings send in each direction, (B, 1, points).
        phase_spectrum: the eigenvalues of Φ Φᴴ / N, each setting weighted by its symbols' energy, (B, 1, min(P, N)).
        disagreement: how far the nearest other start ended from the kept one, from 0 to 1, (B, 1, 1). After the
            search it is 0, unless the search has failed.
        users_are_apart: whether their pilots are orthogonal, and the frames small enough to fit all users at once.
        visible: 1 for the elements that each user sees, (B, M, N); None if all are taken to.
    """

    link: Link
    kept: Link | None
    is_found: Tensor
    modes: Tensor
    mode_powers: Tensor
    mode_samples: Tensor
    phase_pattern: Tensor
    phase_spectrum: Tensor
    disagreement: Tensor
    users_are_apart: bool = False
    visible: Tensor | None = None

    @property
    def measured(self) -> Measurements:
        """What the slots in use say of each setting's channel."""
        return self.evidence.measured

    @cached_property
    def specular(self) -> Tensor:
        """Each setting's channel through the paths alone, (B, F, P, K, M)."""
        return effective_channel(self.link.h_r.specular, self.problem.schedule[:, None], self.link.h_b.specular.mT)

    def strong_modes(self) -> Tensor:
        """Tell (B, K, 1) which modes stand above the largest eigenvalue of noise alone. The strongest always does."""
        edge = self.link.noise_var * (1 + (self.modes.shape[1] / self.mode_samples).sqrt()).square()
        return self.mode_powers >= torch.minimum(1.1 * edge, self.mode_powers[:, -1:])

    def score(self, misfit: Tensor) -> Tensor:
        """Return minus the log-likelihood (B, 1, 1) of a ``misfit`` (B, K, 1), with each mode's noise fitted."""
        return self.measured.columns * negative_log_likelihood(misfit / self.measured.columns, self.link.noise_var)

    def mode_energies(self, values: Tensor) -> Tensor:
        """Return the energy (B, K, 1) of ``values`` (B, F, K, S) in each mode."""
        return abs2(self.modes.mH[:, None] @ values).sum((1, 3))[..., None]

    def spent_share(self) -> Tensor:
        """Return the share (B, 1) of the values in the strong modes that the paths have been fitted to."""
        values = frame_sum(self.strong_modes()) * self.measured.columns
        return ((self.link.h_r.path_freedom + self.link.h_b.path_freedom) / values)[:, 0]

    def error_growth(self, share: Tensor) -> Tensor:
        """Return by how much (B, 1, 1) errors grow when each column of y has ``share`` values fitted to it."""
        gains = (self.mode_powers - self.link.noise_var).maximum(0.1 * self.link.noise_var) * self.strong_modes()
        return error_growth(gains.mT, share)


def geometries(problem: Problem, on_data: bool = False) -> tuple[Geometry, Geometry]:
    """Return the geometry of Hr, and that of one user's hop, for the pilots alone or ``on_data`` too.

    A RIS without a shape is searched as a line. That assumes nothing, since only significant paths are kept.
    """
    ris = problem.ris_shape or problem.phases.shape[2:]
    h_r = Geometry(
        problem.bs_shape or (), tuple(ris), curved=problem.curved, curvature_reach=tuned.H_R_CURVATURE * problem.curved
    )
    if problem.band is not None and len(problem.band) > 1:
        step = math.gcd(*(subcarrier - problem.band.subcarriers[0] for subcarrier in problem.band.subcarriers))
        h_r = replace(h_r, band=problem.band.subcarriers, comb=step if on_data else problem.band.delay_aliases)
    # Hr's delays and curvatures are relative to one of its own paths. So the users' paths hold the whole delay, which
    # is seldom negative, and the whole curvature.
    return h_r, replace(h_r, rows=(), earliest=tuned.EARLY_SHARE, curvature_reach=tuned.H_B_CURVATURE * problem.curved)


def direct_path(residual: Tensor, measured: Measurements, noise_var: Tensor) -> Tensor:
    """Return the LMMSE estimate (B, F, K, M) of the part of ``residual`` (B, F, K, S) that no setting changes."""
    root = join_blocks(measured.root)
    matched, gram = residual @ root.mH, root @ root.mH
    energy = frame_sum(trace(gram))
    antennas = residual.shape[2]
    var = (frame_sum(abs2(matched)) / antennas - noise_var * energy) / positive(frame_sum(abs2(gram)))
    ridge = noise_var / var.maximum(0.1 * noise_var * gram.shape[-1] / positive(energy))
    return matched @ inverse(add_diagonal(gram, ridge))


def with_schedule(problem: Problem, state: PathState, energies: Tensor) -> PathState:
    """Return ``state`` with the pattern and the spectrum of settings that carry these ``energies`` (B, P)."""
    phases = problem.schedule * (energies / positive(energies.sum(1, keepdim=True))).sqrt()[..., None]
    spectrum = eigenvalues(smaller_gram(phases))[:, None] / phases.shape[2]
    return replace(state, phase_pattern=power_pattern(phases, geometries(problem)[0].ris), phase_spectrum=spectrum)


def _modes(evidence: Evidence, h_d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `PathState`'s ``modes``, ``mode_powers`` and ``mode_samples``."""
    problem = evidence.problem
    seen = problem.y
    samples = torch.full_like(problem.noise_var, problem.y.shape[2])
    if problem.direct_path:
        seen = join_blocks(evidence.measured.without(h_d))
        samples = evidence.measured.columns
    powers, modes = eigh(seen @ seen.mH)
    return modes, powers[..., None] / samples, samples


def reobserved(state: PathState) -> PathState:
    """Return ``state`` with y's modes recomputed, after y has been corrected."""
    modes, powers, samples = _modes(state.evidence, state.link.h_d)
    return replace(state, modes=modes, mode_powers=powers, mode_samples=samples)


def first_state(evidence: Evidence, places: int, users_are_apart: bool) -> PathState:
    """Return the state on the pilots, with empty hops."""
    problem = evidence.problem
    h_r_geometry, h_b_geometry = geometries(problem)
    blocks = problem.schedule.shape[1]
    antennas = problem.sizes.antennas
    users = problem.sizes.users
    one = torch.ones_like(problem.noise_var)
    h_d = (
        direct_path(evidence.measured.z, evidence.measured, problem.noise_var)
        if problem.direct_path
        else problem.y.new_zeros(len(problem.y), problem.subcarrier_count, antennas, users)
    )
    modes, powers, samples = _modes(evidence, h_d)
    link = Link(
        Hop.of((h_r_geometry.no_paths(problem.y, places, 1 if h_r_geometry.rows else antennas),), h_r_geometry),
        Hop.of((h_b_geometry.no_paths(problem.y, places),) * users, h_b_geometry),
        h_d,
        h_d[:, :, None].expand(-1, -1, blocks, -1, -1),
        abs2(modes.mH[:, None] @ evidence.measured.without(h_d)).sum((1, 3))[..., None],
        problem.noise_var,
    )
    state = PathState(
        power(problem.y),
        one,
        evidence,
        link,
        None,
        torch.zeros_like(one, dtype=torch.bool),
        modes,
        powers,
        samples,
        one,
        one,
        one,
        users_are_apart,
        problem.visible,
    )
    return with_schedule(problem, state, evidence.measured.energies.sum((1, 3)))


def start_link(problem: Problem, state: PathState, attempt: int) -> Link:
    """Return a link whose Hr is one path: y's strongest beam or a later one, times a flat response of the RIS.

    The hops share a linear phase across the RIS, so any one of Hr's paths can be taken as flat.
    """
    link = map_frames(torch.zeros_like, state.link)
    geometry, _ = geometries(problem)
    gains = link.h_r.paths[0].gains
    angles = link.h_r.paths[0].angles
    z = state.measured.without(state.link.h_d)
    if geometry.rows:
        first = int(bool(geometry.band))
        energies, where = row_beams(z, geometry.rows, 16 * z.shape[2], oversampling=4)
        peaks = distinct_peaks(energies, where, Geometry(geometry.rows, ()).resolution(where), attempt + 1)
        gains[:, 0] = 1
        angles[:, 0, first : first + len(geometry.rows)] = peaks[1][:, -1]
    else:
        gains[:, 0] = state.modes[..., -1 - attempt % z.shape[2]] * math.sqrt(z.shape[2])
    return replace(
        link,
        h_b=replace(link.h_b, unresolved=link.h_b.unresolved + 1),
        h_r=Hop.of((Paths(gains, angles),), geometry),
        h_d=state.link.h_d,
        noise_var=state.link.noise_var,
    )
