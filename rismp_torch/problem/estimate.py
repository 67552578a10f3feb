"""What a receiver found, in the caller's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import EVERY_FIELD, where_frames
from rismp_torch.numerics.tensors import abs2, positive, widen
from rismp_torch.priors import Belief
from rismp_torch.problem.answer import PerFrame
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.problem.motion import Motion
from rismp_torch.problem.solution import product_error
from rismp_torch.problem.statistics import Statistics


class NamedTensors(dict[str, Tensor]):
    """Tensors by name. Like a tensor it has `numpy`, so one loop converts every field of an `Estimate`."""

    def numpy(self) -> dict[str, np.ndarray]:
        """Return each tensor as an array."""
        return {name: values.numpy() for name, values in self.items()}


@dataclass(frozen=True)
class Estimate(PerFrame):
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
            From ``cascade_ls`` with groups of G connected elements, it has N G routes in place of the N elements.
        own_cascade_var: its error variance, as a mean over the antennas, (..., 1, N, M). If None, the hops' gives it.
        impairments: by name, the value of each impairment that was fitted.
        fitted: by a fault's name, a mask (...) of the frames in which it was detected and fitted unasked.
        h_r_curvatures, h_b_curvatures: of the paths found, as in `FoundPaths`.
        doppler: (..., M), as told or learned, if the users move. The hops are then those of the last slot.
        motion_weights, motion_errors, motion_power: what `at` needs, as in `Motion`.
        h_r_correlation, h_b_correlation: how a tracked hop's errors correlate between elements, for `as_statistics`,
            with a mean diagonal of 1: (..., N, N) and (..., M, N, N).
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
    doppler: Tensor | None = None
    motion_weights: Tensor | None = None
    motion_errors: Tensor | None = None
    motion_power: Tensor | None = None
    h_r_correlation: Tensor | None = None
    h_b_correlation: Tensor | None = None
    fitted: dict[str, Tensor] | None = None

    def __post_init__(self) -> None:
        for name in ("impairments", "fitted"):
            if (tensors := getattr(self, name)) is not None:
                object.__setattr__(self, name, NamedTensors(tensors))

    @property
    def cascade(self) -> Tensor | None:
        """``h_r[k, n] * h_b[n, m]``, (..., K, N, M), formed on each use; None without hops."""
        if self.own_cascade is not None or self.h_r is None or self.h_b is None:
            return self.own_cascade
        return self.h_r[..., None] * self.h_b[..., None, :, :]

    def at(self, slot: float) -> "Estimate":
        """Return the estimate with the hops and their errors at ``slot``, which may lie outside the frame.

        Slots count from 0. ``h_eff`` stays that of each slot. Users that were not said to move hold still.
        """
        if (time := as_tensor("slot", slot)).numel() != 1 or time.is_complex():
            raise InputError(f"slot must be one real number, not {slot!r:.60}")
        parts = self.motion_weights, self.motion_errors, self.motion_power
        if self.doppler is None or self.h_r is None or self.h_r_var is None:
            return self
        columns, error = Motion(self.doppler[..., None, :], *parts).at(float(time), self.x.shape[-1])  # type: ignore[arg-type]
        h_b, h_d = columns.to(self.h_r).tensor_split([self.h_r.shape[-1]], -2)
        energy, var = (values.mean(-2)[..., None] for values in (abs2(self.h_r), self.h_r_var))
        moved = {
            "h_b": h_b,
            "h_b_var": ((error - var * abs2(h_b)).clamp_min(0) / positive(energy + var)).to(var),
            "own_cascade": self.h_r[..., None] * h_b[..., None, :, :],
            "own_cascade_var": error[..., None, :, :].to(var),
        } | ({} if self.h_d is None else {"h_d": h_d})
        # In a batch, only some frames may have been found to move. The others have no power in their motion.
        moves = self.motion_power.flatten(-2).any(-1)  # type: ignore[union-attr]
        still = self.with_own_cascade()
        return replace(self, **where_frames(moves, moved, vars(still), EVERY_FIELD))

    def mapped(self, function: Callable[[str, Tensor], Tensor]) -> "Estimate":
        """Return the estimate with ``function`` applied to each field's name and tensor."""
        changes: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                changes[name] = function(name, value)
            elif isinstance(value, dict):
                changes[name] = {key: function(f"{name}.{key}", part) for key, part in value.items()}
        return replace(self, **changes)

    def arrays(self) -> dict[str, Tensor]:
        """Return each tensor, by the name that `mapped` gives it."""
        found: dict[str, Tensor] = {}
        self.mapped(found.setdefault)
        return found

    @property
    def has_own_cascade(self) -> bool:
        return self.own_cascade is not None

    def with_own_cascade(self) -> "Estimate":
        if self.has_own_cascade or self.h_r is None or self.h_b is None or self.h_r_var is None or self.h_b_var is None:
            return self
        error = product_error(Belief(self.h_r, self.h_r_var), Belief(self.h_b, self.h_b_var))
        return replace(self, own_cascade=self.cascade, own_cascade_var=error)

    def as_statistics(self, keep: Sequence[float] = (1.0, 0.0)) -> Statistics:
        """Return what this estimate says of the next frame's hops, for `estimate`'s ``statistics``.

        Args:
            keep: the correlation of Hr, and of Hb, between the two frames: 1 if it holds still, and 0 if it is new.
        """
        if self.h_r is None or self.h_b is None or self.h_r_var is None or self.h_b_var is None:
            raise InputError("this estimate has no hops to carry over; use an algorithm that gives h_r and h_b")
        shares = as_tensor("keep", keep)
        if shares.shape != (2,) or shares.is_complex() or not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"keep must be a pair (h_r, h_b) of numbers from 0 to 1, not {keep!r}")
        h_r_kept, h_b_kept = shares.tolist()
        carried = dict[str, Any]()

        def covariance(var: Tensor, correlation: Tensor | None, energy: Tensor, kept: float) -> Tensor:
            """Return the next frame's covariance: the errors ``var`` (..., N), plus the new share of the hop."""
            var = widen(var)
            old = var.diag_embed() if correlation is None else correlation * var.mean(-1)[..., None, None]
            return (kept**2 * old + (1 - kept**2) * (energy + var).diag_embed()).detach()

        if h_r_kept:
            energy = abs2(self.h_r).mean(-2)
            by_antenna = widen(self.h_r_var + (1 - h_r_kept**2) * energy[..., None, :]).mean(-1).detach()
            by_antenna = by_antenna / positive(by_antenna.mean(-1, keepdim=True))
            elements = covariance(self.h_r_var.mean(-2), self.h_r_correlation, energy, h_r_kept)
            carried |= {"h_r_mean": h_r_kept * self.h_r.detach(), "h_r_cov": (by_antenna.diag_embed(), elements)}
        if h_b_kept:
            energy = abs2(self.h_b).mean(-2)[..., None]
            carried["h_b_mean"] = h_b_kept * self.h_b.detach()
            carried["h_b_cov"] = covariance(self.h_b_var.mT, self.h_b_correlation, energy, h_b_kept)
        return Statistics(**carried)

    def predicted_nmse(self, name: str) -> Tensor:
        """Return the NMSE (...), as a ratio, that the variances predict for ``x``, ``h_b``, ``h_r`` or ``cascade``.

        Known entries count in the power but have no error, so this is the NMSE of the whole matrix.
        """
        if name not in ("x", "h_b", "h_r", "cascade"):
            raise InputError(f"predicted_nmse takes x, h_b, h_r or cascade, not {name!r}")

        def energies(part: str, axis: int) -> tuple[Tensor, Tensor]:
            if (var := getattr(self, f"{part}_var")) is None:
                raise InputError(f"this estimate has no {name} with variances; use an algorithm that gives the hops")
            return abs2(widen(getattr(self, part))).sum(axis), var.double().sum(axis)

        if name == "cascade" and self.own_cascade is not None and self.own_cascade_var is not None:
            energy, error = abs2(widen(self.own_cascade)).mean(-3), self.own_cascade_var.double()
        elif name == "cascade":
            (h_r, h_r_var), (h_b, h_b_var) = energies("h_r", -2), energies("h_b", -1)
            energy, error = h_r * h_b, h_r * h_b_var + h_r_var * (h_b + h_b_var)
        else:
            energy, error = energies(name, -1)
        energy, error = (values.flatten(self.status.ndim).sum(-1) for values in (energy, error))
        return error / positive(error + energy)
