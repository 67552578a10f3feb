"""The frames as a receiver gets them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.scattering import Scattering
from rismp_torch.numerics.tensors import join_blocks, other_slots, split_blocks, to_device
from rismp_torch.priors import Gaussian, Message, Prior
from rismp_torch.problem.band import Band
from rismp_torch.problem.checks import RisShape
from rismp_torch.problem.motion import Doppler
from rismp_torch.problem.quantiser import Cells
from rismp_torch.problem.runs import by_setting, first_blocks
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.solution import Solution
from rismp_torch.problem.statistics import HopStatistics


@dataclass(frozen=True)
class Units:
    """What one normalised unit of each quantity is worth to the caller; float64, (B, 1, 1)."""

    y: Tensor
    x: Tensor
    h_b: Tensor
    h_r: Tensor

    @cached_property
    def are_extreme(self) -> bool:
        """Whether variances, which square them, would overflow or flush to zero in single precision."""
        units = torch.cat([self.y, self.x, self.h_b, self.h_r, self.y / self.x, self.h_r * self.h_b])
        return bool(units.log10().abs().max() > 14)


@dataclass(frozen=True)
class Problem:
    """A batch of frames, scaled so that entries of x, Hb, Hr and Φ have unit power and y's signal has N M.

    Attributes:
        y: (B, K, T). With one phase setting, the pilot slots come first.
        pilots: (B, M, Tp).
        pilot_slots: where in ``y`` the pilots are.
        slot_order: the caller's index of each slot of ``y``.
        phases: (B, P, N). One schedule serves a band.
        known_rows: the first rows of Hr, (B, Kp, N).
        known_rows_var: their error variance, (B, Kp, N), or None if they are exact.
        noise_var: N0 as given, or else a first guess; (B, 1, 1).
        noise_min, noise_max: the range in which N0 may be learned; both equal a given N0.
        x_prior, h_b_prior, h_r_prior: with one set of parameters per frame.
        direct_path: whether the users also reach the base station directly.
        ris_shape, bs_shape: of the two arrays, where they are known.
        band: if given, the frames are folded over it. Only a receiver that `shares_band` gets such a problem.
        settings: if some are held for several blocks in a row, the number of each block's setting.
        statistics: what is known of the hops beforehand. Only a receiver that `uses_statistics` gets any.
        valid, data_mask, cells: as in `Frames`. The masks have been applied before a receiver gets the problem.
        curved: whether paths are to be fitted as curved waves.
        unseen: the elements (B, N, 1) that the known rows hardly see; None if there is none.
        names_prior: whether the caller has chosen the hops' priors. If not, those under a schedule are Gaussian.
        refit: set by the wrapper that fits impairments, for `Receiver.forward`.
        surface: as in `Frames`.
        doppler: if the users move. Each slot is then a block of its own.
        tied: so many users in a row stand for one that moves, and so have one power.
    """

    y: Tensor
    pilots: Tensor
    pilot_slots: tuple[int, ...]
    slot_order: tuple[int, ...]
    phases: Tensor
    known_rows: Tensor
    known_rows_var: Tensor | None
    noise_var: Tensor
    noise_min: Tensor
    noise_max: Tensor
    x_prior: Prior
    h_b_prior: Prior
    h_r_prior: Prior
    direct_path: bool
    units: Units
    ris_shape: RisShape | None = None
    bs_shape: tuple[int, ...] | None = None
    band: Band | None = None
    settings: tuple[int, ...] | None = None
    statistics: HopStatistics | None = None
    valid: Tensor | None = None
    data_mask: Tensor | None = None
    cells: Cells | None = None
    curved: bool = False
    unseen: Tensor | None = None
    names_prior: bool = False
    refit: Any = None
    surface: Scattering | None = None
    doppler: Doppler = None
    tied: int = 1

    @property
    def sizes(self) -> Sizes:
        """The sizes of each frame."""
        return Sizes.of(self)

    @property
    def schedule(self) -> Tensor:
        """Each setting once, and not for each block that it is held for: (B, settings, N)."""
        if self.settings is not None:
            return self.phases[:, to_device(first_blocks(self.settings), self.y.device)]
        return self.phases

    def by_setting(self, values: Tensor) -> Tensor:
        """Sum ``values`` (..., blocks, rows, columns) over the blocks of each of the `schedule`'s settings."""
        return by_setting(values, self.settings)

    def by_block(self, values: Tensor) -> Tensor:
        """Repeat ``values`` (..., settings, rows, columns) for each block that a setting is held for."""
        return values if self.settings is None else values.index_select(-3, to_device(self.settings, values.device))

    @property
    def signal_power(self) -> int:
        """The mean power of an entry of y without its noise."""
        return self.phases.shape[-1] * self.pilots.shape[-2]

    @property
    def noise_share(self) -> Tensor:
        """The noise's share of y's power, (B, 1, 1)."""
        return self.noise_var / (self.noise_var + self.signal_power)

    @property
    def data_slots(self) -> list[int]:
        """The slots of ``y`` that hold no pilot."""
        return other_slots(self.pilot_slots, self.y.shape[-1])

    def bound_noise(self, measured: Tensor) -> Tensor:
        """Return the noise level (B, 1, 1) to believe, when a fit suggests ``measured``."""
        return measured.maximum(self.noise_min).minimum(self.noise_max)  # clamp has no gradient between equal bounds.

    def pilots_only(self) -> "Problem":
        """Return a problem with one phase setting without its data slots."""
        count = len(self.pilot_slots)
        no_data = {"x_prior": Gaussian().for_frames(self.y), "cells": None, "valid": None, "data_mask": None}
        return replace(self, y=self.y[..., :count], slot_order=self.slot_order[:count], **no_data)  # type: ignore[arg-type]

    def knowing_nothing(self) -> "Problem":
        """Return the frames without their known rows, statistics and named priors."""
        rows = self.known_rows[:, :0]
        return replace(self, known_rows=rows, known_rows_var=None, statistics=None, names_prior=False)

    def residual(self, solution: Solution) -> Tensor:
        """Return y minus its fit, (B, K, T)."""
        return self.y - join_blocks(solution.channel @ split_blocks(solution.x.mean, self.sizes.phase_blocks))

    def spread_pilots(self) -> tuple[Tensor, Tensor]:
        """Return X with zeros for the data, (B, M, T), and a real mask (T,) that is 1 on the data slots."""
        index = to_device(self.pilot_slots, self.y.device)
        x = self.y.new_zeros(*self.pilots.shape[:2], self.y.shape[-1]).index_copy_(-1, index, self.pilots)
        return x, self.noise_var.new_ones(self.y.shape[-1]).index_fill_(0, index, 0)

    def data_message(self, message: Message) -> Message:
        """Return the data slots of a message about all of X."""
        index = to_device(self.data_slots, self.y.device)
        return Message(
            message.precision.expand_as(message.weighted_mean)[..., index], message.weighted_mean[..., index]
        )

    def llr(self, solution: Solution) -> Tensor | None:
        """Return the LLRs (B, M, T − Tp, bits) of the data, if the symbols carry bits."""
        prior = self.x_prior if solution.x_prior is None else solution.x_prior
        return prior.llr(solution.data_message)

    def in_caller_order(self, x: Tensor) -> Tensor:
        """Undo the reordering of the slots of ``x`` (B, M, T)."""
        return x[..., to_device(self.slot_order, x.device).argsort()]
