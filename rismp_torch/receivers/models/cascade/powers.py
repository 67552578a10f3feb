"""Learning the cascade's prior from the frame: Hr's spatial modes, the share of each, and each user's power."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.layers.schedule.cascade import BlockMoments, Schedule
from rismp_torch.numerics.linalg import eigh, in_range, pseudo_inverse, whitener
from rismp_torch.numerics.tensors import frame_sum, join_blocks, positive, widen
from rismp_torch.receivers.joint.evidence import NOISE_PRIOR
from rismp_torch.receivers.models.cascade import tuning as tuned
from rismp_torch.receivers.models.linear import POWER_PRIOR


@dataclass(frozen=True)
class Modes:
    """The eigenvectors (B, K, K) of the reflected signal's spatial covariance, which Hr gives to all users alike.

    Attributes:
        strengths: the eigenvalues, noise included, (B, 1, K, 1).
        samples: the columns that they come from, (B, 1, 1, 1).
    """

    vectors: Tensor
    strengths: Tensor
    samples: Tensor

    @classmethod
    def of(cls, moments: BlockMoments, direct_path: bool, dtype: torch.dtype) -> "Modes":
        """Find them in the part of y that the symbols span, in which the noise is still white. ``dtype`` is y's."""
        matched = moments.matched
        values, vectors = eigh(moments.gram.to(dtype))
        samples = frame_sum(in_range(values).double())[:, None]
        if direct_path:
            common = matched.sum(1, keepdim=True) @ pseudo_inverse(moments.gram.sum(1, keepdim=True))
            matched, samples = matched - common @ moments.gram, samples - matched.shape[-1]
        columns = join_blocks(matched @ widen(whitener(values, vectors)))
        samples = samples.clamp_min(1)
        strengths, modes = eigh(columns @ columns.mH)
        return cls(modes, strengths[:, None, :, None] / samples, samples)

    def _squared_snr(self, noise_var: Tensor) -> Tensor:
        """Return the square (B, 1, K, 1) of each mode's shrunk SNR; 0 unless it stands out from the noise."""
        aspect = self.strengths.shape[2] / self.samples
        return ((self.strengths / noise_var[:, None] - 1 - aspect).clamp_min(0).square() - 4 * aspect).clamp_min(0)

    def freedom(self, noise_var: Tensor) -> Tensor:
        """Return the degrees of freedom (B, 1, 1) of the subspace of the modes that stand out from the noise."""
        strong = frame_sum(self._squared_snr(noise_var) > 0)
        return strong * (self.strengths.shape[2] - strong)

    def shares(self, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """Return each mode's share (B, 1, K, 1) of the signal, of mean 1, and the error from estimating the modes.

        The modes were fitted to this frame, so noise spreads their strengths. Those that stand out are shrunk as by
        Gavish and Donoho, and the others share what they hold beyond the noise, or at least its standard error.
        """
        noise = noise_var[:, None]
        antennas = self.strengths.shape[2]
        squared = self._squared_snr(noise_var)
        own = positive(squared).sqrt()
        is_weak = (squared <= 0).to(noise.dtype)
        weak = is_weak.sum(2, keepdim=True).clamp_min(1)
        turned = (antennas - is_weak.sum(2, keepdim=True)) / self.samples
        floor = ((self.strengths / noise - 1) * is_weak).sum(2, keepdim=True) / weak + turned
        snr = own.maximum(floor.maximum((weak * self.samples).rsqrt()))
        mean = snr.mean(2, keepdim=True)
        return snr / mean, is_weak * turned / mean


def learn_user_powers(schedule: Schedule, energies: Tensor, var: Tensor, shares: Tensor, powers: Tensor) -> Tensor:
    """Move the users' ``powers`` (B, 1, 1, M) by MacKay's update, for the message about the blocks.

    That has these ``energies`` (B, S, K, M) in the schedule's directions, and the variance ``var``.
    It maximises the evidence of the linear model, so it does not depend on how far EP has come.
    """
    gains = schedule.gains * shares
    for _ in range(tuned.POWER_STEPS):
        precision = (gains * powers + var).reciprocal()
        freedom = gains * powers * precision
        seen, expected = (terms.sum((1, 2), keepdim=True) for terms in (freedom * energies * precision, freedom))
        powers = powers * (seen + POWER_PRIOR) / expected.clamp_min(POWER_PRIOR / 2)
    return powers.clamp(1e-20, 1e3)


def noise_growth(schedule: Schedule, energies: Tensor, var: Tensor, prior_var: Tensor, samples: Tensor) -> Tensor:
    """Return MacKay's factor (B, 1, 1) on the noise in that message, from the same evidence.

    With no slot to spare, only the settings' uneven gains tell noise from signal. Any others of the frame's ``samples``
    are taken to show the present level.
    """
    precision = (schedule.gains * prior_var + var).reciprocal() * schedule.measured
    shares = var * precision
    spare = (samples - frame_sum(schedule.measured) * prior_var[0].numel()).clamp_min(0)
    seen = frame_sum(shares * energies * precision) + NOISE_PRIOR
    return (seen + spare) / (frame_sum(shares) + spare).clamp_min(NOISE_PRIOR / 2)
