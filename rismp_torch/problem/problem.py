"""The frames as a receiver gets them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import to_device, transmit, widen
from rismp_torch.priors import Gaussian, Message, Prior
from rismp_torch.problem.arrays import Arrays
from rismp_torch.problem.motion import Doppler
from rismp_torch.problem.quantiser import Cells
from rismp_torch.problem.runs import by_setting, first_blocks
from rismp_torch.problem.solution import Solution
from rismp_torch.problem.statistics import HopStatistics
from rismp_torch.problem.units import Units


@dataclass(frozen=True)
class Faults:
    """What may be wrong with the frames.

    Attributes:
        impairments: each `Impairment` that is fitted to all frames.
        surface_noise: whether noise also enters at the surface.
        sought: the names of the faults to look for. Each is fitted only to the frames that show it.
        is_search_asked: whether the caller has asked for that search. A baseline then does it too.
    """

    impairments: tuple[Any, ...] = ()
    surface_noise: bool = False
    sought: frozenset[str] = frozenset()
    is_search_asked: bool = False


NO_FAULTS = Faults()


@dataclass(frozen=True, kw_only=True)
class Problem(Arrays):
    """A batch of frames, scaled so that entries of x, Hb, Hr and Φ have unit power and y's signal has N M.

    With one phase setting, the pilot slots come first. Masks and impairments have been taken out of ``y`` before a
    receiver gets the problem. It has a ``band`` only if the receiver `shares_band`, and ``statistics`` only if the
    receiver `uses_statistics`.

    Attributes:
        slot_order: the caller's index of each slot of ``y``.
        noise_var: N0 as given, or else a first guess; (B, 1, 1).
        noise_min, noise_max: the range in which N0 may be learned; both equal a given N0.
        x_prior, h_b_prior, h_r_prior: with one set of parameters per frame.
        names_prior: whether the caller has chosen the hops' priors. If not, those under a schedule are Gaussian.
        statistics: what is known of the hops beforehand.
        direct_path: whether the users also reach the base station directly.
        doppler: the users' Doppler shifts or ``auto``, if they move. Each slot is then a block of its own.
        faults: the radio's impairments to fit, and the faults to look for.
        impairment_values: the present value of each of those impairments, while they are being fitted.
        curved: whether paths are to be fitted as curved waves.
        visible: a first guess (B, M, N) at the elements that each user sees, if paths are to be fitted to such regions.
        unseen: the elements (B, N, 1) that the known rows hardly see; None if there is none.
        tied: how many consecutive users stand for one moving user's functions of time, and so share one power.
    """

    slot_order: tuple[int, ...]
    units: Units
    noise_var: Tensor
    noise_min: Tensor
    noise_max: Tensor
    x_prior: Prior
    h_b_prior: Prior
    h_r_prior: Prior
    names_prior: bool = False
    statistics: HopStatistics | None = None
    direct_path: bool = False
    doppler: Doppler = None
    faults: Faults = NO_FAULTS
    impairment_values: tuple[Tensor, ...] = ()
    curved: bool = False
    visible: Tensor | None = None
    unseen: Tensor | None = None
    tied: int = 1

    def in_units(self, units: Units) -> "Problem":
        """Return the same frames measured in ``units``, which are multiples of the present ones."""
        wide = map_frames(widen, units)
        units = map_frames(lambda unit: unit.to(self.noise_var), units)
        cells = self.cells and Cells(
            self.cells.lower / units.y, self.cells.upper / units.y, self.cells.distortion / units.y.square()
        )
        return replace(
            self,
            y=self.y / units.y,
            pilots=self.pilots / units.x,
            known_rows=self.known_rows / units.h_r,
            known_rows_var=None if self.known_rows_var is None else self.known_rows_var / units.h_r.square(),
            noise_var=self.noise_var / units.y.square(),
            noise_min=self.noise_min / units.y.square(),
            noise_max=self.noise_max / units.y.square(),
            statistics=self.statistics and self.statistics.over(wide.h_r, wide.h_b, wide.y / wide.x),
            cells=cells,
            units=map_frames(torch.mul, self.units, wide),
        )

    def at_noise(self, level: Tensor) -> "Problem":
        """Return the frames with N0 fixed at ``level`` (B, 1, 1)."""
        return replace(self, noise_var=level, noise_min=level, noise_max=level)

    @property
    def schedule(self) -> Tensor:
        """The settings (B, settings, N). One that is held for several blocks in a row appears once."""
        if self.settings is not None:
            return self.phases[:, to_device(first_blocks(self.settings), self.y.device)]
        return self.phases

    def by_setting(self, values: Tensor) -> Tensor:
        """Sum ``values`` (..., blocks, rows, columns) over the blocks of each of the `schedule`'s settings."""
        return by_setting(values, self.settings)

    def by_subcarrier(self, values: Tensor) -> Tensor:
        """Return a view (B, F, P, ...) of the band's blocks (B, F P, ...), for sums or products over the settings."""
        return values.unflatten(1, (self.subcarrier_count, -1))

    def by_block(self, values: Tensor) -> Tensor:
        """Repeat ``values`` (..., settings, rows, columns) for each block that a setting is held for."""
        return values if self.settings is None else values.index_select(-3, to_device(self.settings, values.device))

    @property
    def signal_power(self) -> int:
        """The mean power of an entry of y without its noise."""
        return self.phases.shape[-1] * self.pilots.shape[-2]

    @property
    def noise_is_told(self) -> Tensor:
        """Whether N0 is fixed, (B, 1, 1)."""
        return self.noise_min == self.noise_max

    @property
    def noise_is_known(self) -> Tensor:
        """Whether N0 is told, or bounded to within 3 dB by spare pilots, (B, 1, 1)."""
        return self.noise_max < 2 * self.noise_min

    @property
    def noise_is_open(self) -> Tensor:
        """Whether the range of N0 is over 20 dB, so that only a fit can tell the noise from the channel, (B, 1, 1)."""
        return self.noise_max > 100 * self.noise_min

    @property
    def noise_share(self) -> Tensor:
        """The noise's share of y's power, (B, 1, 1)."""
        return self.noise_var / (self.noise_var + self.signal_power)

    def bound_noise(self, measured: Tensor) -> Tensor:
        """Return a fit's ``measured`` noise level (B, 1, 1), clamped to the range in which N0 may be learned."""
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
        return self.y - self.heard(transmit(solution.channel, solution.x.mean))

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
        return None if solution.data_message is None else prior.llr(solution.data_message)

    def in_caller_order(self, x: Tensor) -> Tensor:
        """Undo the reordering of the slots of ``x`` (B, M, T)."""
        return x[..., to_device(self.slot_order, x.device).argsort()]
