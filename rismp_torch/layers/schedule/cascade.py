"""Expectation propagation (EP) on the cascaded channel C, whose matrix C_n (K, M) for each element has rank one.

    Y_p = G_p X_p + W_p,    G_p = Σ_n φ_pn C_n + Hd,    C_n = h_r[:, n] h_b[n, :].

Each of the three relations is one step, and they pass each other extrinsic Gaussian messages, as in multi-layer VAMP.
A message has one variance for each row and user, (B, 1, K, M), and its means are (B, P or N, K, M).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from rismp_torch.numerics.linalg import add_diagonal, eigh, in_range, whitener
from rismp_torch.numerics.tensors import abs2, frame_sum, positive
from rismp_torch.priors import Belief

_NEWTON_STEPS = 6  # For the multiplier of a unit norm. They converge from above, quadratically.
_CHECK_STEPS = 2  # Of MacKay's update of a cavity's variance. One is enough at a high SNR.
_LEAST_SHARE = 1e-12  # The floor on the shares of a variance that a step removes and leaves. It keeps messages finite.


@dataclass(frozen=True)
class BlockMoments:
    """All that the hops need of the symbols: Y_p X̂_pᴴ (B, P, K, M) and E[X_p X_pᴴ] (B, P, M, M)."""

    matched: Tensor
    gram: Tensor


def _times(matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply ``values`` (B, J, K, M) by ``matrix`` (B, I, J) along their second axis."""
    return (matrix @ values.flatten(2)).unflatten(2, values.shape[2:])


def separable(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Fit positive ``values`` (B, 1, K, M) by a column (B, 1, K, 1) times a row (B, 1, 1, M), in the logarithm."""
    logs = positive(values).log()
    weights = positive(weights)
    by_row = torch.zeros_like(values[..., :1])
    for _ in range(3):
        by_user = ((logs - by_row) * weights).sum(-2, keepdim=True) / weights.sum(-2, keepdim=True)
        by_row = ((logs - by_user) * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return by_row.exp(), by_user.exp()


def extrinsic(cavity: Belief, move: Tensor, remain: Tensor, removed: Tensor) -> Belief:
    """Return a step's extrinsic message, from its ``move`` of the mean and the shares of ``cavity``'s variance."""
    removed = removed.clamp_min(_LEAST_SHARE)
    return Belief(
        torch.addcmul(cavity.mean, move, removed.reciprocal()), cavity.var * remain.clamp_min(_LEAST_SHARE) / removed
    )


def observe_blocks(moments: BlockMoments, cavity: Belief, noise_var: Tensor) -> tuple[Belief, Tensor, Tensor]:
    """The step for Y_p = G_p X_p + W_p, exact in each block for the ``cavity`` about G.

    Returns:
        The extrinsic message about G, its posterior mean (B, P, K, M), and the degrees of freedom used, (B, 1, 1).
    """
    by_row, by_user = separable(cavity.var, cavity.var.sqrt() / positive(cavity.var.sqrt().mean(-2, keepdim=True)))
    deviation = by_user.sqrt()
    precision = noise_var.reciprocal()[:, None]
    values, vectors = eigh(moments.gram * (deviation * deviation.mT * precision))
    values = values[:, :, None]
    basis = vectors * deviation.mT
    share = abs2(vectors).mT
    pull = (moments.matched - cavity.mean @ moments.gram) @ basis * precision
    # The cavity predicts each block without having seen it. Widen its variance in rows where the error is larger.
    for _ in range(_CHECK_STEPS):
        remain = (1 + by_row * values).reciprocal()
        seen, expected = (terms.sum((1, 3), keepdim=True) for terms in (abs2(pull) * remain.square(), values * remain))
        by_row = by_row * (seen / positive(expected)).clamp_min(1)
    gains = by_row * values
    remain = (1 + gains).reciprocal()
    move = (pull * (remain * by_row)) @ basis.mH
    shares = ((fraction @ share).mean(1, keepdim=True) for fraction in (remain, gains * remain))
    return (
        extrinsic(Belief(cavity.mean, by_row * by_user), move, *shares),
        cavity.mean + move,
        frame_sum(gains * remain),
    )


@dataclass(frozen=True)
class Schedule:
    """The S = min(P, N) orthogonal directions in which the settings measure the surface.

    A direct path is given a flat prior, so it takes the mean over the blocks, and the directions are those of the rest.

    Attributes:
        phases: (B, P, N).
        mixing: orthonormal rows that combine the blocks, (B, S, P); zero beyond the rank.
        rows: ``mixing`` times ``phases``, (B, S, N).
        gains: each row's energy, (B, S, 1, 1).
    """

    phases: Tensor
    mixing: Tensor
    rows: Tensor
    gains: Tensor
    direct_path: bool

    @classmethod
    def of(cls, phases: Tensor, direct_path: bool) -> "Schedule":
        """Decompose ``phases`` (B, P, N)."""
        varying = phases - phases.mean(1, keepdim=True) if direct_path else phases
        if phases.shape[1] <= phases.shape[2]:
            values, vectors = eigh(varying @ varying.mH)
            mixing = (vectors * in_range(values)[:, None]).mH
        else:
            mixing = (varying @ whitener(*eigh(varying.mH @ varying))).mH
        rows = mixing @ varying
        return cls(phases, mixing.resolve_conj(), rows, abs2(rows).sum(-1)[..., None, None], direct_path)

    @property
    def measured(self) -> Tensor:
        """1 for each direction within the rank and 0 beyond it, (B, S, 1, 1)."""
        return (self.gains > 0).to(self.gains.dtype)

    def project(self, channels: Tensor) -> Tensor:
        """Return the blocks' ``channels`` (B, P, K, M) in these directions, (B, S, K, M)."""
        return _times(self.mixing, channels)

    def direct(self, channels: Tensor, cascade: Tensor) -> Tensor:
        """Return the part (B, 1, K, M) of ``channels`` that no setting changes and ``cascade`` does not explain."""
        return channels.mean(1, keepdim=True) - _times(self.phases.mean(1, keepdim=True), cascade)

    def measure(self, cascade: Tensor) -> Tensor:
        """Return what these directions (B, S, K, M) see of ``cascade`` (B, N, K, M)."""
        return _times(self.rows, cascade)

    def channels(self, observed: Tensor, projected: Tensor) -> Tensor:
        """Return G (B, P, K, M) from its ``projected`` part, with the direct path that ``observed`` shows."""
        reflected = _times(self.mixing.mH, projected)
        return reflected + observed.mean(1, keepdim=True) if self.direct_path else reflected


@dataclass(frozen=True)
class ScheduleFit:
    """The posterior of the step for G_p = Σ_n φ_pn C_n + Hd.

    Attributes:
        observed, cavity: the messages about G and about C that the step took.
        projected: the first one's mean in the schedule's directions, (B, S, K, M).
        pull: the residual in those directions, times its precision.
        shares: of the cavity's variance, what remains and what is removed, each (B, 1, K, M).
        spare: the share of the P settings that the fit has not used up, (B, 1, K, M).
        expected: what the cavity's variance predicts of `seen`, (B, 1, K, M). Their ratio is that of the errors in
            predicting settings that are held out.
    """

    schedule: Schedule
    observed: Belief
    cavity: Belief
    projected: Tensor
    pull: Tensor
    shares: tuple[Tensor, Tensor]
    spare: Tensor
    expected: Tensor

    @property
    def seen(self) -> Tensor:
        """The energy of the residual after it is matched to C, (B, 1, K, M)."""
        return (self.schedule.gains * abs2(self.pull)).sum(1, keepdim=True) * self.cavity.var

    @cached_property
    def channel(self) -> Belief:
        """The posterior of G."""
        fitted = torch.addcmul(self.projected, self.pull, self.observed.var, value=-1)
        return Belief(self.schedule.channels(self.observed.mean, fitted), self.observed.var * (1 - self.spare))

    @cached_property
    def _move(self) -> Tensor:
        return _times(self.schedule.rows.mH, self.pull * self.cavity.var)

    @cached_property
    def cascade(self) -> Belief:
        """The posterior of C."""
        return Belief(self.cavity.mean + self._move, self.cavity.var * self.shares[0])

    @property
    def to_elements(self) -> Belief:
        """The extrinsic message about C."""
        return extrinsic(self.cavity, self._move, *self.shares)


def fit_schedule(
    schedule: Schedule,
    observed: Belief,
    cavity: Belief,
    projected: Tensor | None = None,
    measured: Tensor | None = None,
) -> ScheduleFit:
    """Return the exact posterior for the message ``observed`` about G and the ``cavity`` about C.

    ``projected`` is `Schedule.project` of ``observed.mean``, and ``measured`` is `Schedule.measure` of ``cavity.mean``.
    They are computed unless given.
    """
    projected = schedule.project(observed.mean) if projected is None else projected
    measured = schedule.measure(cavity.mean) if measured is None else measured
    _, directions, elements = schedule.rows.shape
    signal = schedule.gains * cavity.var
    precision = (signal + observed.var).reciprocal()
    pull = (projected - measured) * precision
    used, unused = (signal * precision).sum(1, keepdim=True), observed.var * precision
    shares = (unused.sum(1, keepdim=True) + (elements - directions)) / elements, used / elements
    blocks = schedule.phases.shape[1]
    outside = blocks - schedule.direct_path - schedule.measured.sum(1, keepdim=True)
    spare = ((unused * schedule.measured).sum(1, keepdim=True) + outside) / blocks
    return ScheduleFit(schedule, observed, cavity, projected, pull, shares, spare, used)


def held_out(fit: ScheduleFit) -> Belief:
    """Return the extrinsic message about G: each setting's channel as all the other settings predict it."""
    return extrinsic(fit.observed, fit.channel.mean - fit.observed.mean, 1 - fit.spare, fit.spare)


class RankOneDenoiser(nn.Module):
    """The posterior of each C_n = a bᵀ, for a Gaussian a and a direction b, from C_n in Gaussian noise.

    Integrating a out leaves a Bingham distribution for b. Its moments are taken at the saddle point, where b is
    Gaussian with the covariance (μ − A)⁻¹ and μ gives it unit norm. That is linear shrinkage at a low SNR, and the
    projection on rank one at a high SNR. With one user it is the Gaussian denoiser.
    """

    def forward(self, observed: Belief, power: Tensor) -> tuple[Belief, Belief]:
        """Return the posterior for entries of ``power`` (B, 1, K, M), and the extrinsic message."""
        snr = power / observed.var
        row_snr, user_share = separable(snr, snr / (1 + snr))
        total = user_share.sum(-1, keepdim=True)
        row_snr, user_share = row_snr * total, user_share / total
        unit = (power / user_share).sqrt()
        rows = observed.mean * unit.reciprocal()
        gain = row_snr / (1 + row_snr)
        # A, shifted to be positive definite. The prior penalises the directions of weak users.
        penalty = user_share[:, :, 0].reciprocal()
        values, vectors = eigh(
            add_diagonal(rows.mH @ (rows * (row_snr * gain)), penalty.amax(-1, keepdim=True) - penalty + 1)
        )
        gaps = (values[..., -1:] - values)[:, :, None]
        multiplier = torch.ones_like(values[..., None, :1])
        for _ in range(_NEWTON_STEPS):
            spread = (multiplier + gaps).reciprocal()
            norm = spread.sum(-1, keepdim=True)
            multiplier = multiplier + norm * (norm - 1) / spread.square().sum(-1, keepdim=True)
        spread = (multiplier + gaps).reciprocal()

        rotated = rows @ vectors
        share = abs2(vectors).mT
        squared = spread.square()
        energies = abs2(rotated)
        mean = gain * unit * ((rotated * spread) @ vectors.mH)
        # The variance of b bᴴ r: a Gaussian's, less what the fixed norm takes from it.
        gaussian = (spread @ share) * (energies * spread).sum(-1, keepdim=True)
        fourth_order = (energies * squared.square()) @ share
        constrained = (squared @ share) * (energies * squared).sum(-1, keepdim=True) - fourth_order
        constrained = (constrained + abs2((rotated * squared) @ vectors.mH)) / squared.sum(-1, keepdim=True)
        var = (spread @ share) / (1 + row_snr) + gain.square() * (gaussian - constrained).clamp_min(0)
        var = var.mean(1, keepdim=True) * unit.square()
        noise = unit.square() / row_snr
        # Cap the variance at that under a Gaussian prior, so that the message is at least as informative.
        kept = torch.minimum(var / noise, power / (power + noise))
        removed = torch.maximum(1 - var / noise, noise / (power + noise))
        return Belief(mean, kept * noise), extrinsic(Belief(observed.mean, noise), mean - observed.mean, kept, removed)
