"""The observation that goes into a receiver and the estimate that comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import abs2, join_blocks, other_slots, positive, split_blocks, to_device, widen
from rismp_torch.priors import Belief, Message, Prior
from rismp_torch.problem.band import Band
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.problem.quantiser import Cells
from rismp_torch.problem.runs import by_setting, first_blocks
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.statistics import HopStatistics, Statistics


class Status(IntEnum):
    """How a frame's run ended."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    DIVERGED = 2
    POOR_FIT = 3
    """The iteration settled, but its fit leaves far more of y unexplained than the noise accounts for, or the
    blocks do not follow the schedule."""


def product_error(h_r: Belief, h_b: Belief) -> Tensor:
    """Return the error variance (B, 1, N, M) of the hops' product, as a mean over the antennas."""
    energy, var = (each.mean(1)[..., None] for each in (abs2(h_r.mean), h_r.var))
    return (energy * h_b.var + var * (abs2(h_b.mean) + h_b.var))[:, None]


@dataclass(frozen=True)
class Estimate:
    """What a receiver found, in the caller's units. ``...`` is the batch; what does not apply is None.

    Attributes:
        x: (..., M, T), the pilots included.
        h_b: (..., N, M).
        h_r: (..., K, N), the known rows included.
        h_eff: Hr Φ Hb plus any direct path: (..., K, M), or (..., P, K, M) for P > 1 phase settings.
        h_d: the direct path, (..., K, M).
        x_var, h_b_var, h_r_var: the posterior variance of each entry.
        llr: log P(bit = 0) / P(bit = 1) for the data slots in time order, (..., M, T − Tp, bits per symbol).
        noise_var: (...), as given or as learned.
        residual: (...), the mean of |y − fit|² over ``noise_var``. A good fit is a little below 1.
        iterations: (...), all stages together.
        start_iterations: (...), the part of ``iterations`` spent on the known rows, or the pilots, alone.
        status: (...), values of `Status`.
        h_r_gains, h_r_frequencies, h_b_gains, h_b_frequencies: the paths found, as in `FoundPaths`.
        own_cascade: (..., K, N, M), from a receiver whose `cascade` is not the product of its hops.
        own_cascade_var: its error variance, as a mean over the antennas, (..., 1, N, M); else the hops' holds for it.
        impairments: by name, the value of each that was fitted.
        h_r_curvatures, h_b_curvatures: of the paths found, as in `FoundPaths`.
    """

    x: Tensor
    h_b: Tensor | None
    h_r: Tensor | None
    h_eff: Tensor
    h_d: Tensor | None
    x_var: Tensor
    h_b_var: Tensor | None
    h_r_var: Tensor | None
    llr: Tensor | None
    noise_var: Tensor
    residual: Tensor
    iterations: Tensor
    start_iterations: Tensor
    status: Tensor
    h_r_gains: Tensor | None = None
    h_r_frequencies: Tensor | None = None
    h_b_gains: Tensor | None = None
    h_b_frequencies: Tensor | None = None
    own_cascade: Tensor | None = None
    own_cascade_var: Tensor | None = None
    impairments: dict[str, Tensor] | None = None
    h_r_curvatures: Tensor | None = None
    h_b_curvatures: Tensor | None = None

    @property
    def cascade(self) -> Tensor | None:
        """``h_r[k, n] * h_b[n, m]``, (..., K, N, M), formed on each use; None without hops."""
        if self.own_cascade is not None or self.h_r is None or self.h_b is None:
            return self.own_cascade
        return self.h_r[..., None] * self.h_b[..., None, :, :]

    def mapped(self, function: Callable[[str, Tensor], Tensor]) -> "Estimate":
        """Return the estimate with ``function`` applied to each field's name and tensor."""
        arrays: dict[str, Any] = {
            name: function(name, each) for name, each in vars(self).items() if isinstance(each, Tensor)
        }
        fitted = {name: function(f"impairments.{name}", each) for name, each in (self.impairments or {}).items()}
        return replace(self, **arrays, impairments=fitted or None)

    def arrays(self) -> dict[str, Tensor]:
        """Return each tensor, by the name that `mapped` gives it."""
        found: dict[str, Tensor] = {}
        self.mapped(found.setdefault)
        return found

    def with_frames(self, frames: Tensor, others: "Estimate") -> "Estimate":
        """Return this estimate, of one batch axis, with ``others`` in place of the ``frames`` at these indices."""
        ours = self
        if (self.own_cascade is None) != (others.own_cascade is None):
            ours, others = self._with_own_cascade(), others._with_own_cascade()
        theirs = others.arrays()
        return ours.mapped(lambda name, value: value.index_copy(0, frames, theirs[name].to(value.dtype)))

    def _with_own_cascade(self) -> "Estimate":
        h_r, h_b, h_r_var, h_b_var = self.h_r, self.h_b, self.h_r_var, self.h_b_var
        if self.own_cascade is not None or h_r is None or h_b is None or h_r_var is None or h_b_var is None:
            return self
        return replace(
            self, own_cascade=self.cascade, own_cascade_var=product_error(Belief(h_r, h_r_var), Belief(h_b, h_b_var))
        )

    def as_statistics(self, keep: Sequence[float] = (1.0, 0.0)) -> Statistics:
        """Return what this estimate says of the next frame's hops, for `estimate`'s ``statistics``.

        Args:
            keep: the correlation of Hr, and of Hb, between the two frames: 1 if it holds still, and 0 if it is new.
        """
        if self.h_r is None or self.h_b is None or self.h_r_var is None or self.h_b_var is None:
            raise InputError("this estimate has no hops to carry over")
        shares = as_tensor("keep", keep)
        if shares.shape != (2,) or shares.is_complex() or not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"keep must be a pair (h_r, h_b) of numbers from 0 to 1, not {keep!r}")
        (h_r_kept, h_b_kept), carried = shares.tolist(), dict[str, Any]()

        def variance(mean: Tensor, var: Tensor, kept: float, axis: int) -> Tensor:
            return widen(var + (1 - kept**2) * abs2(mean).mean(axis, keepdim=True)).detach()

        if h_r_kept:
            var = variance(self.h_r, self.h_r_var, h_r_kept, -2)
            by_antenna = var.mean(-1) / positive(var.mean((-2, -1))[..., None])
            carried |= {
                "h_r_mean": h_r_kept * self.h_r.detach(),
                "h_r_cov": (by_antenna.diag_embed(), var.mean(-2).diag_embed()),
            }
        if h_b_kept:
            var = variance(self.h_b, self.h_b_var, h_b_kept, -2)
            carried |= {"h_b_mean": h_b_kept * self.h_b.detach(), "h_b_cov": var.mT.diag_embed()}
        return Statistics(**carried)

    def predicted_nmse(self, name: str) -> Tensor:
        """Return the NMSE (...), as a ratio, that the variances predict for ``x``, ``h_b``, ``h_r`` or ``cascade``.

        Known entries count in the power but have no error, so this is the NMSE of the whole matrix.
        """
        if name not in ("x", "h_b", "h_r", "cascade"):
            raise InputError(f"predicted_nmse takes x, h_b, h_r or cascade, not {name!r}")

        def energies(part: str, axis: int) -> tuple[Tensor, Tensor]:
            if (var := getattr(self, f"{part}_var")) is None:
                raise InputError(f"this estimate has no {name}")
            return abs2(widen(getattr(self, part))).sum(axis), var.double().sum(axis)

        if name == "cascade" and self.own_cascade is not None and self.own_cascade_var is not None:
            energy, error = abs2(widen(self.own_cascade)).mean(-3), self.own_cascade_var.double()
        elif name == "cascade":
            (h_r, h_r_var), (h_b, h_b_var) = energies("h_r", -2), energies("h_b", -1)
            energy, error = h_r * h_b, h_r * h_b_var + h_r_var * (h_b + h_b_var)
        else:
            energy, error = energies(name, -1)
        energy, error = (each.flatten(self.status.ndim).sum(-1) for each in (energy, error))
        return error / positive(error + energy)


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
    ris_shape: tuple[int, ...] | None = None
    bs_shape: tuple[int, ...] | None = None
    band: Band | None = None
    settings: tuple[int, ...] | None = None
    statistics: HopStatistics | None = None
    valid: Tensor | None = None
    data_mask: Tensor | None = None
    cells: Cells | None = None
    curved: bool = False
    unseen: Tensor | None = None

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
        return replace(self, y=self.y[..., :count], slot_order=self.slot_order[:count], cells=None)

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
