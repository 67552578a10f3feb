"""What is believed of the hops before the frame: from `Statistics`, known rows, a named prior, and learned powers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.schedule.cascade import extrinsic
from rismp_torch.layers.schedule.excitation import Excitation
from rismp_torch.layers.schedule.hops import Colouring, SecondHop, hermitian_root
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.linalg import add_diagonal, eigh, pseudo_inverse
from rismp_torch.numerics.tensors import abs2, damp, frame_mean, frame_sum, positive, widen
from rismp_torch.priors import Belief, Message, Prior
from rismp_torch.priors.vectors import placed, working_copy
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.statistics import HopStatistics
from rismp_torch.receivers.models.hops import tuning as tuned
from rismp_torch.receivers.models.linear import learned_power


def pooled(values: Tensor, tied: int) -> Tensor:
    """Replace each run of ``tied`` values on the last axis by its sum."""
    return values if tied == 1 else values.unflatten(-1, (-1, tied)).sum(-1).repeat_interleave(tied, -1)


@dataclass(frozen=True)
class Entries:
    """The prior of one matrix's white coordinates, (B, rows, columns), with one power for each line along ``axis``.

    Attributes:
        power: (B, rows, 1) or (B, 1, columns).
        is_learned: for each line, whether its power is learned; it then stays above ``least``.
        site: EP's Gaussian approximation of the prior, for the linear steps. It is exact unless a prior is ``named``.
        tied: so many adjacent columns share one power.
    """

    axis: int
    power: Tensor
    is_learned: Tensor
    least: Tensor
    site: Belief
    named: Prior | None = None
    tied: int = 1

    @classmethod
    def of(cls, mean: Tensor, axis: int, power: Tensor, learned: Tensor | bool, prior: Prior | None) -> "Entries":
        """Return them for a matrix like ``mean``."""
        power = power + torch.zeros_like(mean.real.sum(axis, keepdim=True))
        named = None if prior is None or prior.is_gaussian else placed(prior, mean, -3 - axis)
        return cls(axis, power, (power > 0) & learned, 0 * power, Belief(torch.zeros_like(mean), power), named)

    def shrunk(self, precision: Tensor) -> Belief:
        """Return the ``site`` with a pull of this ``precision`` (B, 1, 1) towards the hop's mean."""
        factor = (1 + precision * self.site.var).reciprocal()
        return Belief(self.site.mean * factor, self.site.var * factor)

    def learn(
        self, mean: Tensor, remain: Tensor, damping: float, pooling: float = 0.0, floor: Tensor | None = None
    ) -> "Entries":
        """Return them after a linear step that has found ``mean``, and left ``remain`` of each line's site variance.

        ``damping`` is that of a named prior's extrinsic message.
        ``pooling`` is the degrees of freedom that draw each learned power to their common one. Lines with a ``floor``
        above 0 stay above it, and have a common power of their own.
        """
        if self.named is not None:
            return self._exchanged(self.named, mean, remain, damping)
        energy, freedom = abs2(mean).sum(self.axis, keepdim=True), (1 - remain) * mean.shape[self.axis]
        energy, freedom = pooled(energy, self.tied), pooled(freedom, self.tied)

        def common_to(lines: Tensor) -> Tensor:
            return frame_mean(energy * lines) / positive(frame_mean(freedom * lines))

        common = common_to(self.is_learned)
        if floor is not None:
            apart = floor > 0
            common = common_to(self.is_learned & apart).where(apart, common_to(self.is_learned & ~apart))
        power = learned_power(self.power, energy + pooling * common, freedom + pooling).maximum(self.least)
        power = (power if floor is None else power.maximum(floor)).where(self.is_learned, self.power)
        return replace(self, power=power, site=replace(self.site, var=power))

    def _exchanged(self, prior: Prior, mean: Tensor, remain: Tensor, damping: float) -> "Entries":
        """Expectation propagation: denoise what the step has added to the site, and take the reply as the new site."""
        heard = extrinsic(self.site, mean - self.site.mean, remain, 1 - remain)
        unit = positive(self.power)
        precision = unit / positive(heard.var)
        message = Message(precision, precision * heard.mean / unit.sqrt())
        prior = working_copy(prior)
        belief = prior(message)
        denoised = belief.mean * unit.sqrt()
        var = belief.var.mean(self.axis, keepdim=True) * unit
        kept = (var / positive(heard.var)).clamp_max(0.95)
        reply = extrinsic(heard, denoised - heard.mean, kept, 1 - kept)
        deviation = damp(self.site.var.sqrt(), positive(reply.var).sqrt(), damping) * (self.power > 0)
        site = Belief(damp(self.site.mean, reply.mean, damping) * (self.power > 0), deviation.square())
        energy = abs2(denoised).mean(self.axis, keepdim=True) + var
        # A prior that learns has its own scale, so only the lines' ratios are left to learn.
        scale = frame_mean(energy / unit * self.is_learned) / positive(frame_mean(self.is_learned.to(unit)))
        power = (energy / positive(scale) if getattr(prior, "adaptive", False) else energy).maximum(self.least)
        return replace(self, power=power.where(self.is_learned, self.power), site=site, named=prior.learn(message))


@dataclass(frozen=True)
class HopPriors:
    """Each hop is its mean plus the `Colouring` of its white coordinates.

    Attributes:
        h_r_mean: in the modes, (B, K, N).
        column_mean: of Hb, and below it of any direct path, (B, D, M).
    """

    colouring: Colouring
    h_r_mean: Tensor
    column_mean: Tensor
    h_r: Entries
    h_b: Entries
    h_d: Entries

    def pulls(
        self, second: SecondHop, sent: Excitation, h_b_freedom: Tensor, h_b_remain: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the precisions with which each hop's errors draw the other towards its mean, as in variational Bayes.

        Each degree of freedom of one hop costs the logarithm of the energy with which the other hop measures it. For Hr
        the precision is one number (B, 1, 1). For Hb it is (B, M, M): each column of Z is weighted by its leverage on
        Hr, less the share of its samples spent on its users' Hb, whose remaining variance is ``h_b_remain``.
        """
        antennas, elements = self.h_r_mean.shape[1:]
        by_user = (abs2(self.column_mean[:, :elements]) + self.h_b.power).sum(1)[..., None] * abs2(sent.symbols)
        energies = positive(by_user.sum(1, keepdim=True))
        shares = by_user / energies
        spent = elements * (1 - h_b_remain) / positive(antennas * shares.sum(2)[:, None])
        leverage = (1 - second.remain).sum(1, keepdim=True) @ abs2(second.basis).mT
        weights = leverage * (1 - spent @ shares).clamp_min(0) / energies
        on_h_r = h_b_freedom / positive(frame_sum(abs2(self.h_r_mean) + self.h_r.power))
        return on_h_r, sent.symbols * weights @ sent.symbols.mH

    def anchored(self) -> "HopPriors":
        """Return them with Hr at unit power if both hops' powers are learned, since only their product shows."""
        scale = frame_mean(self.h_r.power).where(self.h_r.is_learned[:, :1] & self.h_b.is_learned[..., :1], 1)
        site = replace(self.h_r.site, var=self.h_r.site.var / scale if self.h_r.named is None else self.h_r.site.var)
        return replace(self, h_r=replace(self.h_r, power=self.h_r.power / scale, site=site))

    def column_site(self) -> Belief:
        """Return the Gaussian prior (B, D, M) of the columns' white coordinates."""
        parts = self.h_b.site, self.h_d.site
        return Belief(
            torch.cat([site.mean for site in parts], 1), torch.cat([site.var.expand_as(site.mean) for site in parts], 1)
        )


def knows_a_hop(problem: Problem) -> bool:
    """Tell whether a mean or known rows fix the scale that each element's hops share."""
    return bool(problem.sizes.known_rows) or (problem.statistics is not None and problem.statistics.has_means)


def _given_rows(problem: Problem, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Condition Hr's ``mean`` on the known rows, and its ``covariance``: that of the antennas, or of all entries."""
    rows = widen(problem.known_rows)
    by_entry = covariance.shape[1] > mean.shape[1]
    var = torch.zeros_like(rows.real) if problem.known_rows_var is None else widen(problem.known_rows_var)
    surprise = rows - mean[:, : rows.shape[1]]
    surprise, var = (surprise.flatten(1)[..., None], var.flatten(1)) if by_entry else (surprise, var.mean(2))
    known = covariance[..., : var.shape[1]]
    gain = known @ pseudo_inverse(add_diagonal(known[:, : var.shape[1]], var))
    return mean + (gain @ surprise).view_as(mean), covariance - gain @ known.mH


def _second_hop(problem: Problem, known: HopStatistics, modes: Tensor) -> tuple[Colouring, Tensor, Entries]:
    """Return Hr's colouring, its mean in the modes, and its entries' prior."""
    sizes = problem.sizes
    factors = known.h_r_cov or ()
    mean = modes.new_zeros(len(modes), sizes.antennas, sizes.elements) if known.h_r_mean is None else known.h_r_mean
    covariance = factors[0] if factors else modes @ modes.mH * (1 if known.h_r_mean is None else tuned.FIRST_DEVIATION)
    root, scale = hermitian_root(factors[1]) if len(factors) == 2 else (None, torch.ones_like(mean.real[:, 0, 0]))
    covariance = covariance * scale[:, None, None]
    if sizes.known_rows:
        mean, covariance = _given_rows(problem, mean, covariance)
    if len(factors) == 1:
        by_element = replace(known, h_r_cov=(covariance,)).element_covariance(sizes.elements)
        assert by_element is not None
        whole, power = hermitian_root(covariance)
        colouring, power = Colouring(modes, hermitian_root(by_element)[0], whole), power[:, None, None]
    elif factors and covariance.tril(-1).any():
        power, modes = eigh(covariance)
        colouring, power = Colouring(modes, root), power[..., None]
    else:
        colouring, power = Colouring(modes, root), covariance.diagonal(0, 1, 2).real.clamp_min(0)[..., None]
    is_open = torch.arange(sizes.antennas, device=mean.device)[:, None] >= sizes.known_rows
    named = problem.h_r_prior if problem.names_prior else None
    return colouring, modes.mH @ mean, Entries.of(mean, -1, power, is_open & (not factors), named)


def first_priors(problem: Problem, modes: Tensor | None = None) -> HopPriors:
    """Return the priors, at the powers of a normalised problem. ``modes`` (B, K, K) are Hr's, if they are learned."""
    sizes = problem.sizes
    like = widen(problem.y[:, :0])
    known = map_frames(lambda part: part.to(like), problem.statistics or HopStatistics(None, None, None, None, None))

    def identity(size: int, *batch: int) -> Tensor:
        return torch.eye(size, dtype=like.dtype, device=like.device).expand(len(like), *batch, -1, -1)

    def by_user(mean: Tensor, cov: Tensor | None, usual: float, prior: Prior | None) -> tuple[Tensor | None, Entries]:
        root, power = (None, like.real.new_full((1, 1), usual)) if cov is None else hermitian_root(cov)
        return root, replace(Entries.of(mean, -2, power[:, None], cov is None, prior), tied=problem.tied)

    colouring, h_r_mean, h_r = _second_hop(problem, known, identity(sizes.antennas) if modes is None else modes)
    h_b_mean = like.new_zeros(len(like), sizes.elements, sizes.users) if known.h_b_mean is None else known.h_b_mean
    h_d_mean = like.new_zeros(len(like), sizes.antennas * problem.direct_path, sizes.users)
    named = problem.h_b_prior if problem.names_prior else None
    usual = tuned.FIRST_DEVIATION
    h_b_root, h_b = by_user(h_b_mean, known.h_b_cov, 1 if known.h_b_mean is None else usual, named)
    h_d_root, h_d = by_user(h_d_mean, known.h_d_cov, sizes.elements, None)
    if h_b_root is not None or h_d_root is not None:
        first, last = sizes.elements, h_d_mean.shape[1]
        h_b_root = identity(first, sizes.users) if h_b_root is None else h_b_root
        h_d_root = identity(last, sizes.users) if h_d_root is None else h_d_root
        colouring = replace(colouring, users=pad(h_b_root, (0, last, 0, last)) + pad(h_d_root, (first, 0, first, 0)))
    return HopPriors(colouring, h_r_mean, torch.cat([h_b_mean, h_d_mean], 1), h_r, h_b, h_d)
