"""One round of fitting paths to a `Sounding`: add, refine by Gauss–Newton, and drop."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rismp_torch.layers.paths.geometry import Atoms, Geometry, Paths, Sounding
from rismp_torch.layers.paths.search import Matched, candidates
from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse, reads_are_free
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, to_device

_BIRTHS, _DEATHS = 2, 3  # The most paths added, and dropped, in one round.
_WIDE = 128  # From this many elements, two paths' lobes seldom overlap, and a round adds one path more.
_OWN_SHARE = 0.5  # Of the residual at a new path's delay, which is taken to be the path itself.
_MAX_MOVE = 0.35  # The longest step of an angle, over the resolution. The linearisation does not hold further out.
_BEND_COST = 3.0  # Nats for each complex degree of freedom that bends use.
_EARNED = 1.5  # A bend is kept only if its square exceeds this many times its error variance.
_STAY = 0.7  # A path is dropped below this share of the threshold for adding one. The hysteresis stops flicker.


@dataclass(frozen=True)
class PathFit:
    """Fitted ``paths``, their sum ``hop`` (B, F, K, N), and three numbers (B, 1, 1) for each frame.

    Attributes:
        var: the mean error variance of the hop's entries, paths too weak to be found included.
        freedom: the complex degrees of freedom used.
        cost: the paths' description length, in nats.
    """

    paths: Paths
    hop: Tensor
    var: Tensor
    freedom: Tensor
    cost: Tensor


def threshold(geometry: Geometry, margin: float) -> float:
    """Return the detection threshold on a path's energy: unit noise exceeds it in about 1 of exp(``margin``) frames."""
    axes = sum(size > 1 for size in geometry.sizes)
    return math.log(math.prod(geometry.sizes) * (1 + geometry.curvature_reach) / geometry.comb) + margin + axes / 2


def _with_slopes(responses: Tensor, slopes: Tensor) -> Tensor:
    """Stack ``responses`` (B, L, elements) and their derivatives by each parameter, from its ``slopes``."""
    factors = torch.cat([responses.new_ones(len(slopes), 1), slopes], 1)
    return (responses[:, None] * factors.T.contiguous()[:, None]).flatten(1, 2)


def normal_equations(atoms: Atoms, sounding: Sounding, slopes: bool) -> tuple[Tensor, Tensor]:
    """Return the Gram matrix (B, n, n) of the measured paths at unit gain, and their match (B, n, C) with Z.

    n is L, or with ``slopes`` L more for the derivatives along each axis. Each of them is an outer product of a
    row vector and a measured one, so the Gram matrix is the entrywise product of two.
    """
    geometry = atoms.geometry
    angles = atoms.angles
    count = angles.shape[1]
    left = atoms.rows
    right = atoms.ris
    if slopes:
        left = _with_slopes(left, geometry.apertures[0].slopes(angles))
        right = _with_slopes(right, geometry.apertures[1].slopes(angles))
    delays = atoms.delays.mT[:, :, None, :, None]
    places = 1j * geometry.band_places(angles)
    grams, matches = [], []
    for band, sent in sounding.a.waves(right):
        if geometry.band:
            sent = (sent.unflatten(2, (-1, count)) * delays[:, band]).flatten(2, 3)
            if slopes:
                sent = torch.cat([sent, sent[:, :, :count] * places[band, None, None]], 2)
        sent = sent.movedim(1, 2).flatten(2)
        adjoint = sent.conj().resolve_conj()
        grams.append(adjoint @ sent.mT)
        matches.append(adjoint @ sounding.z[:, band].mT.flatten(1, 2))
    gram, match = sum(grams[1:], grams[0]), sum(matches[1:], matches[0])
    left_gram = left.conj() @ left.mT
    if slopes:
        rows, ris = len(geometry.rows), len(geometry.ris)
        row_bends, ris_bends = (len(aperture.kinds) for aperture in geometry.apertures)
        kinds = [(0, 0), *[(0, ris + ris_bends + 1)] * bool(geometry.band)]
        kinds += [(axis + 1, 0) for axis in range(rows)] + [(0, axis + 1) for axis in range(ris)]
        kinds += [(rows + 1 + bend, 0) for bend in range(row_bends)]
        kinds += [(0, ris + 1 + bend) for bend in range(ris_bends)]
        i, j = (
            to_device([kind[side] * count + path for kind in kinds for path in range(count)], angles.device)
            for side in (0, 1)
        )
        left, left_gram = left[:, i], left_gram[:, i[:, None], i]
        match, gram = match[:, j], gram[:, j[:, None], j]
    if geometry.rows:
        match = torch.linalg.vecdot(left, match)[..., None]
    return left_gram * gram, match * sounding.free


class PathStep(nn.Module):
    """Improves the paths of one hop. Each frame's count of paths follows from a test of each one's significance."""

    def __init__(self, margin: float) -> None:
        super().__init__()
        self.margin = margin

    def forward(self, paths: Paths, sounding: Sounding, geometry: Geometry) -> PathFit:
        """Return the fit after one round from ``paths``."""
        places = paths.gains.shape[1]
        paths = paths.strongest_first()
        used = (paths.powers > 0).sum(1, keepdim=True)
        least = threshold(geometry, self.margin)
        free = sounding.free.sum(-1)
        births = _BIRTHS + (math.prod(geometry.ris) >= _WIDE)
        residual = sounding.z - geometry.through(paths, sounding.a.send)
        matched = Matched(residual, sounding.a)
        heights, born = candidates(matched, sounding, geometry, births, least)
        # New paths take the first empty places. A hop without any path takes the best candidate, however weak.
        rank = torch.arange(places, device=used.device) - used
        pick = rank.clamp(0, births - 1)
        wanted = (heights.gather(1, pick) > least) | ((rank == 0) & (used == 0))
        is_new = (rank >= 0) & (rank < births) & wanted
        angles = torch.where(is_new[..., None], torch.take_along_dim(born, pick[..., None], 1), paths.angles)
        paths = Paths(paths.gains, angles).without_empty_places(is_new | (rank < 0))
        angles = paths.angles
        count = angles.shape[1]
        is_new = is_new[:, :count]
        active = is_new | (rank[:, :count] < 0)

        atoms = Atoms(geometry, angles)
        level = _levels(matched, paths, atoms, sounding)
        if geometry.band:
            # A new path inflates its own noise estimate, so halve that estimate.
            level = torch.where(is_new, (level * (1 - _OWN_SHARE)).clamp_min(1), level)
        gram, match = normal_equations(atoms, sounding, slopes=True)
        own = diagonal(gram)[:, :count].clamp_min(1e-12)
        # No path is stronger than all of Z: two that nearly coincide could otherwise grow and cancel without limit.
        ceiling = frame_sum(abs2(sounding.z))[:, 0] / (own * free)
        prior = torch.where(is_new, ceiling, torch.minimum(paths.powers / free, ceiling)).maximum(level / own)
        gains, covariance = _solve_gains(gram[:, :count, :count], match[:, :count], level / prior, active)
        angles, angle_freedom = _move(Paths(gains, angles), covariance, gram, match, level, geometry)

        atoms = Atoms(geometry, angles)
        gram, match = normal_equations(atoms, sounding, slopes=False)
        ridge = level / torch.minimum(abs2(gains).sum(-1) / free, ceiling).maximum(level / own)
        gains, covariance = _solve_gains(gram, match, ridge, active)
        gains, worth = _drop_weak(gains, covariance, level, _STAY * least + 2 * (free - 1))

        paths = Paths(gains, angles)
        active = paths.powers > 0
        freedom = active * (free * (1 - ridge * diagonal(covariance)).clamp_min(0) + angle_freedom)
        total = freedom.sum(1, keepdim=True)
        doubt = torch.sigmoid(least + free - 1 - worth) * paths.powers
        error = (freedom * level / own + doubt).sum(1, keepdim=True)
        error = error + _missed_power(paths, level, least, sounding, geometry)
        cost = active.sum(1, keepdim=True) * (least + free - 1)
        if geometry.curved:
            bent = (active * (angle_freedom - len(geometry.sizes) / 2).clamp_min(0)).sum(1, keepdim=True)
            cost = cost + _BEND_COST * bent
        paths = Paths(*(pad(part, (0, 0, 0, places - count)) for part in (gains, angles)))
        return PathFit(paths, atoms.hop(gains), error[..., None] / gains.shape[-1], total[..., None], cost[..., None])


def _levels(matched: Matched, paths: Paths, atoms: Atoms, sounding: Sounding) -> Tensor:
    """Return the noise (B, L) that each path meets.

    It is the residual's level in the path's own beam: diffuse scattering and missing paths are noise too.
    """
    rows = atoms.rows
    if not atoms.geometry.rows:
        rows = torch.where(paths.powers[..., None] > 0, paths.gains, sounding.free)
    in_beams = matched.in_beams(atoms.delays.mT[..., None] * rows[:, None]).sum(1)
    level = abs2(in_beams).sum(-1) / positive(abs2(rows).sum(-1) * sounding.total)
    return (level / (1 - sounding.spent).clamp_min(0.1)).clamp_min(1)


def _move(
    paths: Paths, covariance: Tensor, gram: Tensor, match: Tensor, level: Tensor, geometry: Geometry
) -> tuple[Tensor, Tensor]:
    """Return the angles after a Gauss–Newton step with the gains eliminated, and each path's degrees of freedom."""
    _, count, axes = paths.angles.shape
    resolution = geometry.resolution(paths.angles)
    cross = gram[:, count:, :count]
    repeated = paths.gains.repeat(1, axes, 1)
    curvature = ((gram[:, count:, count:] - cross @ covariance @ cross.mH) * (repeated.conj() @ repeated.mT)).real
    slope = torch.linalg.vecdot(repeated, match[:, count:] - cross @ paths.gains).real
    # Regularise by a prior about one lobe wide, and by the rounding error of the difference above.
    prior = (level[:, None] * (4 / resolution.square())[:, None]).flatten(1)
    prior = prior + 100 * torch.finfo(prior.dtype).eps * diagonal(gram)[:, count:] * abs2(repeated).sum(-1)
    spread = inverse(add_diagonal(curvature, prior)).nan_to_num(0)
    if geometry.curved:
        pull = _bend_priors(paths.angles, (spread * slope[:, None]).sum(-1), diagonal(spread), level, geometry)
        prior, slope = prior + pull, slope - pull * paths.angles.mT.flatten(1)
        spread = inverse(add_diagonal(curvature, prior)).nan_to_num(0)
    move = (spread * slope[:, None]).sum(-1).unflatten(1, (axes, count)).mT
    longest = (move.abs() / (_MAX_MOVE * resolution)).amax(-1, keepdim=True).clamp_min(1)
    freedom = (1 - prior * diagonal(spread)).clamp(0, 1).unflatten(1, (axes, count)).sum(1) / 2
    return paths.angles + move / longest, freedom


def _bend_priors(angles: Tensor, move: Tensor, spread: Tensor, level: Tensor, geometry: Geometry) -> Tensor:
    """Return the prior precision (B, angles × L) that pulls each bend to 0 unless the data show it significantly.

    Bends of one kind at one array share a prior for each path. Its variance is what a ``move`` shows beyond chance.
    """
    groups = [-1] * len(geometry.sizes) + [
        3 * side + kind for side, aperture in enumerate(geometry.apertures) for kind in aperture.kinds
    ]
    group = to_device(groups, angles.device)
    shared = (group[:, None] == group).to(angles.dtype)
    free = angles.mT + move.view(angles.mT.shape)
    noise = spread.view(angles.mT.shape) * level[:, None] / 2
    var = (shared @ (free.square() - _EARNED * noise)) / shared.sum(1, keepdim=True)
    return ((group >= 0)[:, None] * level[:, None] / (2 * var.maximum(1e-3 * noise).clamp_min(1e-12))).flatten(1)


def _solve_gains(gram: Tensor, match: Tensor, ridge: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gains (B, L, C) of the ``active`` paths, and their covariance (B, L, L) under unit noise."""
    both = active[..., None] & active[:, None]
    rounding = 100 * torch.finfo(ridge.dtype).eps * diagonal(gram)
    covariance = inverse(add_diagonal(gram * both, positive(ridge + rounding))) * both
    gains = covariance @ match
    # One more step takes out the bias of that loading.
    return gains + covariance @ (gains * rounding[..., None]), covariance


def _drop_weak(gains: Tensor, covariance: Tensor, level: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """Drop, one at a time, paths whose SNR |g|² / var (their worth) is under ``least``, but never the last one.

    The others take over what a dropped path explained. Returns the gains, and each path's worth (B, L).
    """

    def worth() -> Tensor:
        powers = abs2(gains).sum(-1)
        return torch.where(powers > 0, powers / positive(diagonal(covariance) * level), torch.inf)

    for _ in range(_DEATHS):
        worths = worth()
        lowest, index = worths.min(1, keepdim=True)
        goes = (lowest < least) & (worths.isfinite().sum(1, keepdim=True) > 1)
        if reads_are_free(goes) and not goes.any():
            return gains, worths
        column = torch.take_along_dim(covariance, index[..., None], 2)
        share = column * (goes[..., None] / positive(torch.take_along_dim(column.real, index[..., None], 1)))
        stays = ~(goes & (torch.arange(worths.shape[1], device=index.device) == index))[..., None]
        gains = (gains - share * torch.take_along_dim(gains, index[..., None], 1)) * stays
        covariance = (covariance - share * column.mH) * stays
    return gains, worth()


def _missed_power(paths: Paths, level: Tensor, least: float, sounding: Sounding, geometry: Geometry) -> Tensor:
    """Return the power (B, 1) to expect in paths that are too weak, or too badly covered, to have been found.

    Their powers are taken as exponential, with the mean of those that were found, and their angles as uniform.
    """
    active = paths.powers > 0
    total = paths.powers.sum(1, keepdim=True)
    count = active.sum(1, keepdim=True).clamp_min(1)
    norm = math.prod(geometry.rows) * sounding.reach[:, 0] * sounding.total
    floor = least * (level * active).sum(1, keepdim=True) / (count * norm)
    share = (floor * count / positive(total)).clamp_max(50)
    seen = ((1 + share) * torch.exp(-share)).mean(1, keepdim=True)
    return torch.minimum(total * (1 - seen).clamp_min(0) / positive(seen), count * floor.mean(1, keepdim=True))
