"""All that a receiver may know of some frames: their checked arrays, and what is assumed of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import real_dtype
from rismp_torch.priors import Constellation, Prior
from rismp_torch.priors.bits import InformedBits
from rismp_torch.priors.constellation import signal_prior
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.inputs import Frames, check_densities
from rismp_torch.problem.mixture import with_likely_components
from rismp_torch.problem.motion import Doppler, check_doppler
from rismp_torch.problem.normalise import channel_prior, constellation_unit, normalise
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.statistics import HopStatistics, check_statistics
from rismp_torch.problem.unseen import with_unseen_elements

Density: TypeAlias = float | Sequence[float | None] | None
ChannelPrior: TypeAlias = str | Prior | tuple[str | Prior, str | Prior]


@dataclass(frozen=True)
class Observation:
    """Checked ``frames`` with one set of each prior's parameters for each, so that `take_frames` slices them alike."""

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
    ) -> "Observation":
        """Return the observation of checked ``frames``; the other arguments are `estimate`'s."""
        densities = check_densities(density)
        kinds = prior if isinstance(prior, tuple | list) else (prior, prior)
        if len(kinds) != 2:
            raise InputError(f"prior must be one prior or a pair (h_r, h_b), not {len(kinds)} of them")
        x_prior, like = signal_prior(signal), frames.y.new_empty(len(frames.y), dtype=torch.float64)
        if isinstance(x_prior, Constellation):
            frames = replace(frames, symbol_unit=constellation_unit(frames, x_prior))
        h_r_prior, h_b_prior = (each.for_frames(like) for each in map(channel_prior, kinds, densities))
        direct_path = check_switch("direct_path", direct_path)
        known = check_statistics(statistics, frames, direct_path)
        known = with_likely_components(known, getattr(statistics, "h_b_mixture", None), frames, direct_path)
        doppler = check_doppler(getattr(statistics, "doppler", None), frames.sizes.users, frames.sizes.slots)
        if doppler is not None and (frames.band is not None or (known is not None and known.h_b_mean is not None)):
            raise InputError("statistics.doppler takes one carrier, and users that have no h_b_mean")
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
        )

    @property
    def names_sparse_prior(self) -> bool:
        """Whether the caller has chosen a prior of the hops that is not Gaussian."""
        return self.names_prior and not (self.h_r_prior.is_gaussian and self.h_b_prior.is_gaussian)

    @cached_property
    def problem(self) -> Problem:
        """The frames, normalised."""
        x_prior = self.x_prior
        if self.bit_llr is not None and isinstance(x_prior, Constellation):
            x_prior = InformedBits(x_prior, self.bit_llr)
        priors = x_prior, self.h_r_prior, self.h_b_prior
        problem = normalise(self.frames, *priors, self.direct_path, self.dtype, self.statistics)
        return with_unseen_elements(replace(problem, names_prior=self.names_prior, doppler=self.doppler))
