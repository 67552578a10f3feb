"""What a receiver found, in the units that it works in."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self, TypeVar

import torch
from torch import Tensor

from rismp_torch.numerics.tensors import abs2, frame_mean, power, row_power, split_blocks
from rismp_torch.priors import Belief, Message, Prior
from rismp_torch.problem.motion import Motion


class Status(IntEnum):
    """How a frame's run ended."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    DIVERGED = 2
    POOR_FIT = 3
    """The iteration settled, but its fit leaves far more of y unexplained than the noise accounts for, or the
    blocks do not follow the schedule."""


AnySolution = TypeVar("AnySolution", bound="Solution")


def product_error(h_r: Belief, h_b: Belief) -> Tensor:
    """Return the error variance (B, 1, N, M) of the hops' product, as a mean over the antennas."""
    energy, var = (values.mean(1)[..., None] for values in (abs2(h_r.mean), h_r.var))
    return (energy * h_b.var + var * (abs2(h_b.mean) + h_b.var))[:, None]


@dataclass(frozen=True)
class FoundPaths:
    """Each hop as L plane waves, the strongest first; an unused place has gain 0.

    A path is its gain times exp(2πj Σ frequency × index), with each index counted from the centre of its axis.

    Attributes:
        h_r_gains: (B, L, 1), or without ``bs_shape`` each antenna's, (B, L, K).
        h_r_frequencies: in cycles per element, along the base station's axes and then those of the RIS, (B, L, axes).
            Over a band, both hops' first axis is the subcarriers', with the frequency −delay × spacing.
        h_b_gains, h_b_frequencies: each user's, (B, M, L) and (B, M, L, axes of the RIS).
        h_r_curvatures, h_b_curvatures: the terms of second order in the same sum, in cycles per element squared: x², or
            x², x y and y², for each array, less their means over it. (B, L, terms) and (B, M, L, terms).
    """

    h_r_gains: Tensor
    h_r_frequencies: Tensor
    h_b_gains: Tensor
    h_b_frequencies: Tensor
    h_r_curvatures: Tensor | None = None
    h_b_curvatures: Tensor | None = None


@dataclass(frozen=True)
class Solution:
    """What a receiver found, in the units of its `Problem`.

    Attributes:
        x: (B, M, T).
        channel: Hr Φ Hb plus any direct path, (B, P, K, M).
        noise_var: the noise level that the fit suggests, (B, 1, 1).
        data_message: the likelihood of each data symbol, (B, M, T − Tp), from which the LLRs follow.
        h_b, h_r, h_d: (B, N, M), (B, K, N) and (B, K, M), where the receiver has them.
        cascade: (B, K, N, M), if it is not the product of the hops.
        poor_fit: the frames that the receiver itself knows to have failed, (B, 1, 1).
        x_prior: the symbols' prior, if the receiver has learned it.
        cascade_var: the error variance of ``cascade``, as a mean over the antennas, (B, 1, N, M).
        freedom: how many complex values have been fitted to y, (B, 1, 1).
        motion: how the channel changes with time, if the users move. The hops are then those of the last slot.
        specular: the part of ``channel`` that a few paths describe, which cannot have been fitted to noise.
    """

    x: Belief
    channel: Tensor
    noise_var: Tensor
    data_message: Message | None
    h_b: Belief | None = None
    h_r: Belief | None = None
    h_d: Tensor | None = None
    paths: FoundPaths | None = None
    cascade: Tensor | None = None
    poor_fit: Tensor | None = None
    x_prior: Prior | None = None
    cascade_var: Tensor | None = None
    freedom: Tensor | None = None
    motion: Motion | None = None
    specular: Tensor | None = None

    def whole_cascade(self) -> Tensor:
        """Return the cascade (B, K, N, M), of a solution that has hops."""
        assert self.h_r is not None and self.h_b is not None
        return self.h_r.mean[..., None] * self.h_b.mean[:, None] if self.cascade is None else self.cascade

    def cascade_error(self) -> Tensor:
        """Return the error variance (B, 1, N, M) that it predicts for `whole_cascade`."""
        assert self.h_r is not None and self.h_b is not None
        return product_error(self.h_r, self.h_b) if self.cascade_var is None else self.cascade_var

    def predicted_error(self) -> Tensor:
        """Return the mean of `cascade_error`, (B, 1, 1); 0 without hops."""
        return torch.zeros_like(self.noise_var) if self.h_r is None else frame_mean(self.cascade_error())

    def cascade_power(self) -> Tensor:
        """Return the mean power (B, 1, 1) of `whole_cascade`, without forming it."""
        assert self.h_r is not None and self.h_b is not None
        if self.cascade is not None:
            return power(self.cascade)
        return frame_mean(row_power(self.h_r.mean.mT) * row_power(self.h_b.mean))

    def widened(self, factor: Tensor) -> Self:
        """Return it with the variances of its hops and its cascade times ``factor`` (B, 1, 1)."""
        return replace(
            self,
            h_r=self.h_r and Belief(self.h_r.mean, self.h_r.var * factor),
            h_b=self.h_b and Belief(self.h_b.mean, self.h_b.var * factor),
            cascade_var=None if self.cascade_var is None else self.cascade_var * factor[:, None],
        )

    def direct_channel(self) -> Tensor:
        """Return the direct path's part of ``channel``, (B, P, K, M)."""
        if self.h_d is None:
            return self.channel.new_zeros(()).expand_as(self.channel)
        subcarriers = self.h_d.shape[2] // self.channel.shape[3]
        return split_blocks(self.h_d, subcarriers).repeat_interleave(self.channel.shape[1] // subcarriers, 1)

    def shrunk(self, kept: Tensor) -> Self:
        """Scale each user's reflected channel by ``kept`` (B, 1, M or 1), in Hb, channel, cascade and motion alike."""
        assert self.h_b is not None
        direct = self.direct_channel()
        return replace(
            self,
            channel=direct + (self.channel - direct) * kept[:, None],
            h_b=Belief(self.h_b.mean * kept, self.h_b.var),
            cascade=None if self.cascade is None else self.cascade * kept[:, None],
            motion=self.motion and self.motion.scaled(self.h_b.mean.shape[1], kept, torch.ones_like(kept)),
        )
