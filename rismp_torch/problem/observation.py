"""From checked frames and the names of priors to a `Problem`."""

from collections.abc import Sequence
from typing import TypeAlias

import torch

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import real_dtype
from rismp_torch.priors import Prior
from rismp_torch.priors.constellation import signal_prior
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.inputs import Frames, check_densities
from rismp_torch.problem.normalise import channel_prior, normalise
from rismp_torch.problem.types import Problem

Density: TypeAlias = float | Sequence[float] | None


ChannelPrior: TypeAlias = str | Prior | tuple[str | Prior, str | Prior]


def prepare(
    frames: Frames,
    density: Density,
    signal: str | Prior,
    prior: ChannelPrior,
    direct_path: bool,
    precision: str | torch.dtype,
) -> Problem:
    """Return the normalised problem for checked ``frames``; the other arguments are `estimate`'s."""
    kinds = prior if isinstance(prior, tuple | list) else (prior, prior)
    if len(kinds) != 2:
        raise InputError(f"prior must be one prior or a pair (h_r, h_b), not {len(kinds)} of them")
    h_r_prior, h_b_prior = map(channel_prior, kinds, check_densities(density))
    x_prior = signal_prior(signal)
    return normalise(
        frames, x_prior, h_r_prior, h_b_prior, check_switch("direct_path", direct_path), real_dtype(precision)
    )
