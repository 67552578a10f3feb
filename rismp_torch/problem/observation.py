"""All that a receiver may know of some frames: their checked arrays, and what is assumed of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import real_dtype
from rismp_torch.priors import Prior
from rismp_torch.priors.constellation import signal_prior
from rismp_torch.priors.gaussian import BernoulliGaussian, Gaussian, GaussianMixture
from rismp_torch.priors.lines import Lines
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.inputs import Frames, check_densities
from rismp_torch.problem.mixture import with_likely_components
from rismp_torch.problem.motion import Doppler, check_doppler
from rismp_torch.problem.problem import NO_FAULTS, Faults
from rismp_torch.problem.statistics import HopStatistics, check_statistics

Density: TypeAlias = float | Sequence[float | None] | None
ChannelPrior: TypeAlias = str | Prior | tuple[str | Prior, str | Prior]


PRIORS = ("auto", "sparse", "mixture", "lines")
_START_DENSITY = 0.3  # The first guess of a density that is learned.


def channel_prior(kind: str | Prior, density: float | None) -> Prior:
    """Return the unit-power prior of a hop's entries, which learns whatever is not given."""
    if isinstance(kind, Prior):
        return kind
    if kind not in PRIORS:
        raise InputError(f"prior must be one of {', '.join(PRIORS)} or a Prior, not {kind!r}")
    if kind == "mixture":
        return GaussianMixture()
    if kind == "lines":
        return Lines()
    if density is None:
        return BernoulliGaussian(_START_DENSITY, adaptive=True)
    return Gaussian() if density == 1 else BernoulliGaussian(density)


@dataclass(frozen=True)
class Observation:
    """Checked ``frames`` and their priors. Each frame has its own prior parameters, so `take_frames` can slice both."""

    frames: Frames
    x_prior: Prior
    h_r_prior: Prior
    h_b_prior: Prior
    direct_path: bool
    dtype: torch.dtype
    statistics: HopStatistics | None = None
    bit_llr: Tensor | None = None
    """What a decoder has added to each bit of the data, (B, M, T − Tp, bits per symbol)."""

    names_prior: bool = False
    doppler: Doppler = None
    faults: Faults = NO_FAULTS

    @classmethod
    def of(
        cls,
        frames: Frames,
        density: Density,
        signal: Any,
        prior: ChannelPrior,
        direct_path: bool,
        precision: str | torch.dtype,
        statistics: Any = None,
        faults: Faults = NO_FAULTS,
    ) -> "Observation":
        """Return the observation of checked ``frames``; the other arguments are `estimate`'s."""
        densities = check_densities(density)
        kinds = prior if isinstance(prior, tuple | list) else (prior, prior)
        if len(kinds) != 2:
            raise InputError(f"prior must be one prior or a pair (h_r, h_b), not {len(kinds)} of them")
        x_prior = signal_prior(signal)
        like = frames.y.new_empty(len(frames.y), dtype=torch.float64)
        h_r_prior, h_b_prior = (hop_prior.for_frames(like) for hop_prior in map(channel_prior, kinds, densities))
        direct_path = check_switch("direct_path", direct_path)
        known = check_statistics(statistics, frames, direct_path)
        known = with_likely_components(known, getattr(statistics, "h_b_mixture", None), frames, direct_path)
        doppler = check_doppler(getattr(statistics, "doppler", None), frames.sizes.users, frames.sizes.slots)
        if doppler is not None and (frames.band is not None or (known is not None and known.h_b_mean is not None)):
            raise InputError("statistics.doppler takes one carrier, and users that have no h_b_mean; leave one out")
        return cls(
            frames if doppler is None else frames.slot_by_slot(),
            x_prior.for_frames(like),
            h_r_prior,
            h_b_prior,
            direct_path,
            real_dtype(precision),
            known,
            names_prior=any(kind != "auto" for kind in kinds) or densities != (None, None),
            doppler=doppler,
            faults=faults,
        )

    @property
    def names_sparse_prior(self) -> bool:
        """Whether the caller has chosen a prior of the hops that is not Gaussian."""
        return self.names_prior and not (self.h_r_prior.is_gaussian and self.h_b_prior.is_gaussian)

    def in_blocks(self, one_setting: bool) -> "Observation":
        """Return the observation after `Frames.in_blocks`, and without any mask that is true everywhere."""
        frames = self.frames if self.doppler is not None else self.frames.in_blocks(one_setting)
        masks = {"valid": frames.valid, "data_mask": frames.data_mask}
        idle: dict[str, Any] = {name: None for name, mask in masks.items() if mask is not None and mask.all()}
        return replace(self, frames=replace(frames, **idle))
