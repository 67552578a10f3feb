"""What a receiver found, in the units that it works in."""

from dataclasses import dataclass

from torch import Tensor

from rismp_torch.priors import Belief, Message, Prior
from rismp_torch.problem.motion import Motion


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
        refitted: if the frames were corrected on the way: their mean squared residual (B, 1, 1), and then the value of
            each impairment.
        motion: if the users move. The hops are then those of the last slot.
        specular: the part of ``channel`` that a few paths describe, which cannot have been fitted to noise.
    """

    x: Belief
    channel: Tensor
    noise_var: Tensor
    data_message: Message
    h_b: Belief | None = None
    h_r: Belief | None = None
    h_d: Tensor | None = None
    paths: FoundPaths | None = None
    cascade: Tensor | None = None
    poor_fit: Tensor | None = None
    x_prior: Prior | None = None
    cascade_var: Tensor | None = None
    refitted: tuple[Tensor, ...] = ()
    motion: Motion | None = None
    specular: Tensor | None = None
