"""The sufficient statistics of the channel, given the belief about the symbols, in the form that each model needs."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rismp_torch.layers.schedule.cascade import BlockMoments
from rismp_torch.layers.schedule.excitation import Excitation, MatrixExcitation
from rismp_torch.numerics.linalg import eigh, in_range, whitener
from rismp_torch.numerics.tensors import (
    abs2,
    frame_sum,
    join_blocks,
    positive,
    power,
    real_inner,
    split_blocks,
    to_device,
    widen,
)
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.joint.detection import Symbols

NOISE_PRIOR = 1.0
"""The last noise level's weight, in samples. A level of 0 would amplify noise in the weakly measured directions."""


@dataclass(frozen=True)
class Measurements:
    """All that the slots say of the settings' channels G_p: Z_p = G_p ``root``_p + noise, in S = P M columns.

    Attributes:
        z: (B, F, K, S).
        root: a square root of E[X_p X_pᴴ], (B, F, P, M, M).
        columns: how many of the F S columns hold anything, (B, 1, 1).
        spare_energy, spare_samples: the part of y that no channel can explain, each (B, 1, 1).
        on_data: whether the data slots are in use.
    """

    z: Tensor
    root: Tensor
    columns: Tensor
    spare_energy: Tensor
    spare_samples: Tensor
    on_data: bool

    @property
    def energies(self) -> Tensor:
        """Each user's energy in each block, (B, F, P, M)."""
        return abs2(self.root).sum(-1)

    def through(self, channel: Tensor) -> Tensor:
        """Return Z (B, F, rows, S) without noise, for the blocks' ``channel`` (B, F, P, rows, M)."""
        return join_blocks(channel @ self.root)

    def without(self, h_d: Tensor) -> Tensor:
        """Return Z without the direct path ``h_d`` (B, F, K, M)."""
        return self.z - h_d @ join_blocks(self.root)


def _roots(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a root of each ``gram`` (..., M, M), its `whitener`, and which of their columns are in its range."""
    values, vectors = eigh(gram)
    seen = in_range(values)
    return vectors * (positive(values).sqrt() * seen)[..., None, :], whitener(values, vectors), seen


@dataclass(frozen=True)
class Evidence:
    """The frames of ``problem`` with their ``symbols``: the pilots alone, or ``on_data`` all slots."""

    problem: Problem
    symbols: Symbols
    on_data: bool = False

    @classmethod
    def of_pilots(cls, problem: Problem) -> "Evidence":
        """Return what is known before any data are detected."""
        return cls(problem, Symbols.of_pilots(problem))

    def reobserved(self, problem: Problem) -> "Evidence":
        """Return it for frames that have been corrected."""
        return replace(self, problem=problem, symbols=self.symbols.reobserved(problem))

    @cached_property
    def y(self) -> Tensor:
        """(B, K, T), with zeros in the slots that are not in use."""
        return self.problem.y if self.on_data else self.problem.y * (1 - self.problem.spread_pilots()[1])

    @cached_property
    def slots(self) -> Tensor:
        """How many slots are in use over the band and not lost, (B, 1, 1)."""
        used = torch.ones_like(self.problem.y.real[:, :1]) - self.problem.spread_pilots()[1] * (not self.on_data)
        return frame_sum(used if (valid := self.problem.valid) is None else used * valid.any(1, keepdim=True))

    def _in_blocks(self, values: Tensor) -> Tensor:
        return split_blocks(values, self.problem.sizes.phase_blocks)

    @cached_property
    def _wide_blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """Y and X̂ in blocks, and the symbols' covariance in each, in double precision."""
        y, x = (widen(self._in_blocks(signal)).contiguous() for signal in (self.y, self.symbols.x.mean))
        # Subtract the Gram matrix as it was rounded, or its rounding would look like information that separates users.
        rounded = self._in_blocks(self.symbols.x.mean)
        return y, x, widen(self.symbols.gram - rounded @ rounded.mH)

    @cached_property
    def moments(self) -> BlockMoments:
        """Y X̂ᴴ and E[X Xᴴ] under each setting, in double precision."""
        y, x, covariance = self._wide_blocks
        matched = y @ x.mH if self.problem.valid is None else y @ x.mH + self.symbols.hidden
        return BlockMoments(self.problem.by_setting(matched), self.problem.by_setting(x @ x.mH + covariance))

    @cached_property
    def measured(self) -> Measurements:
        """M columns for each setting and subcarrier, in the working precision."""
        problem = self.problem
        y, x = (problem.by_subcarrier(self._in_blocks(signal)) for signal in (self.y, self.symbols.x.mean))
        root, whitening, seen = _roots(problem.by_setting(problem.by_subcarrier(self.symbols.gram)))
        whitened = problem.by_block(whitening).mH @ x
        z = problem.by_setting(y @ whitened.mH)
        columns = frame_sum(seen.to(problem.noise_var))
        spare_energy = frame_sum(abs2(y - problem.by_block(z) @ whitened))
        if problem.valid is not None:
            z = z + problem.by_setting(problem.by_subcarrier(self.symbols.hidden)) @ whitening
        spare_samples = (self.slots - columns).clamp_min(0) * y.shape[-2]
        return Measurements(join_blocks(z), root, columns, spare_energy, spare_samples, self.on_data)

    @cached_property
    def columns(self) -> tuple[Tensor, Excitation]:
        """Z (B, K, S) and what was sent for it, in double precision. No setting has more columns than slots."""
        problem = self.problem
        users = self.problem.sizes.users
        length = problem.y.shape[2] // problem.phases.shape[1]
        blocks = (slot // length for slot in (range(problem.y.shape[2]) if self.on_data else problem.pilot_slots))
        counts = Counter(blocks if problem.settings is None else map(problem.settings.__getitem__, blocks))
        # An uncertain symbol adds its covariance to E[X Xᴴ], so even few data slots can give a setting full rank.
        kept = [
            setting * users + column
            for setting, count in sorted(counts.items())
            for column in range(users - (users // problem.tied if self.on_data else min(count, users)), users)
        ]
        root, whitening, _ = _roots(self.moments.gram)
        index = to_device(kept, problem.y.device)
        z, symbols = (join_blocks(part)[..., index] for part in (self.moments.matched @ whitening, root))
        settings = tuple(column // users for column in kept)
        sent = widen(problem.schedule), settings, symbols, problem.direct_path
        return z, Excitation(*sent) if problem.surface is None else MatrixExcitation(*sent, problem.surface)

    def noise(self, channel: Tensor, freedom: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean squared residual (B, 1, 1) of each setting's ``channel``, and the noise level that it shows.

        Args:
            channel: (B, P, K, M).
            freedom: the degrees of freedom that its fit has used, (B, 1, 1). Each absorbs one sample's noise.
            before: the last noise level, which holds where no sample is spare.
        """
        channel = self.problem.by_block(widen(channel))
        y, x, covariance = self._wide_blocks
        energy = power((channel @ x).sub_(y)) * y[0].numel()
        samples = self.slots * channel.shape[-2]
        # Uncertain symbols enter by their covariance, as in EM. As degrees of freedom they could exceed the samples.
        spread = real_inner(channel.mH @ channel, covariance).clamp_min(0) if self.on_data else 0
        noise_var = (energy + spread + NOISE_PRIOR * before) / (samples - freedom).clamp_min(NOISE_PRIOR / 2)
        return (energy / samples).to(self.problem.noise_var), noise_var.to(self.problem.noise_var)

    def solution(self, channel: Tensor, noise_var: Tensor, freedom: Tensor | None = None, **found: Any) -> Solution:
        """Return the `Solution` with these symbols, each setting's ``channel`` (B, P, K, M) and what else is found.

        ``freedom`` (B, 1, 1) counts the values that the channel has fitted. Those of the symbols are added to it.
        """
        freedom = None if freedom is None else (freedom + self.symbols.freedom).to(self.problem.noise_var)
        channel = self.problem.by_block(channel).flatten(1, -3).to(self.problem.y.dtype)
        data = self.problem.data_message(self.symbols.message)
        return Solution(self.symbols.x, channel, noise_var, data, x_prior=self.symbols.prior, freedom=freedom, **found)
