"""A finished run on some frames, and how such runs are cut and joined frame by frame."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from torch import Tensor

from rismp_torch.numerics.batches import EVERY_FIELD, padded_like, take_frames, with_frames
from rismp_torch.numerics.tensors import power, to_device
from rismp_torch.priors.base import Belief
from rismp_torch.problem.problem import NO_FAULTS, Problem
from rismp_torch.problem.solution import Solution, Status
from rismp_torch.problem.units import Units

_POOR_FIT = 3.0  # A fit is poor if its residual exceeds this many times the noise level. A good one stays below 1.


class PerFrame:
    """A dataclass in which every tensor has the batch first. ``status`` is (B,)."""

    status: Tensor

    def with_own_cascade(self) -> Self:
        """Return a copy that stores the cascade explicitly, where it was only implied as the product of the hops."""
        raise NotImplementedError

    @property
    def has_own_cascade(self) -> bool:
        """Whether the cascade is stored explicitly, beside the hops."""
        raise NotImplementedError

    def of_frames(self, frames: Sequence[int]) -> Self:
        """Return the ``frames`` at these indices."""
        return take_frames(self, frames, EVERY_FIELD)

    def with_frames(self, frames: Sequence[int], others: Self) -> Self:
        """Return it with ``others`` in place of the ``frames`` at these ascending indices.

        What only one of the two has, such as a direct path, is zero in the frames of the other.
        """
        if len(frames) in (0, len(self.status)):
            return others if frames else self
        ours = self
        if self.has_own_cascade != others.has_own_cascade:
            ours, others = self.with_own_cascade(), others.with_own_cascade()
        ours = padded_like(ours, others, len(self.status))
        others = padded_like(others, ours, len(frames))
        return with_frames(ours, to_device(frames, self.status.device), others, EVERY_FIELD)


@dataclass(frozen=True)
class Corrected:
    """The frames that a solver has fitted, after masks and impairments were taken out.

    Attributes:
        y, x: (B, K, T) and (B, M, T). They obey the plain model, with the answer's channel.
        freedom, nats: the impairments' degrees of freedom, and their description length; each (B, 1, 1).
    """

    y: Tensor
    x: Tensor
    freedom: Tensor
    nats: Tensor


@dataclass(frozen=True, kw_only=True)
class Answer(Solution, PerFrame):
    """A `Solution` with the record of its run. It holds only tensors, so any two can be joined frame by frame.

    Attributes:
        status, start_iterations: (B,), as in `Estimate`; but a poor fit is only marked in ``poor_fit``.
        misfit: the mean of |y − fit|², (B, 1, 1).
        llr: of the data, (B, M, T − Tp, bits).
        impairments, fitted: as in `Estimate`, and already in the caller's units.
        values: the parameters of each of the problem's impairments, as last fitted during the run.
        corrected: the frames that the solver saw, if masks or impairments were taken out first.
        shown_noise: the noise level that `noise_left_out` finds, (B, 1, 1); 0 unless it exceeds the fit's own.
        unconfirmed: the share of the reflection that other fits, which are as likely, do not have; (B, 1, 1).
        verdict: a receiver's own figures for weighing this answer against another model's, such as its evidence.
        h_r_correlation, h_b_correlation: as in `Estimate`.
    """

    status: Tensor
    start_iterations: Tensor
    misfit: Tensor
    llr: Tensor | None
    impairments: dict[str, Tensor] = field(default_factory=dict)
    fitted: dict[str, Tensor] = field(default_factory=dict)
    values: tuple[Tensor, ...] = ()
    corrected: Corrected | None = None
    shown_noise: Tensor | None = None
    unconfirmed: Tensor | None = None
    verdict: Any = None
    h_r_correlation: Tensor | None = None
    h_b_correlation: Tensor | None = None

    @classmethod
    def of(cls, problem: Problem, solution: Solution, status: Tensor, start_iterations: Tensor) -> "Answer":
        """Return the answer of a run that has ended with this ``status``."""
        ready = replace(solution, noise_var=problem.bound_noise(solution.noise_var), data_message=None, x_prior=None)
        return cls(
            **{part.name: getattr(ready, part.name) for part in fields(Solution)},
            status=status,
            start_iterations=start_iterations,
            misfit=power(problem.residual(solution)),
            llr=problem.llr(solution),
        )

    @property
    def has_failed(self) -> Tensor:
        """Whether (B, 1, 1) the run has diverged, or its fit is poor."""
        failed = (self.status >= Status.DIVERGED).view(-1, 1, 1) | (self.misfit > _POOR_FIT * self.noise_var)
        return failed if self.poor_fit is None else failed | self.poor_fit

    @property
    def has_own_cascade(self) -> bool:
        return self.cascade is not None

    def with_own_cascade(self) -> "Answer":
        if self.h_r is None:
            return self
        return replace(self, cascade=self.whole_cascade(), cascade_var=self.cascade_error())

    def as_fitted(self, problem: Problem) -> tuple[Problem, "Answer"]:
        """Return the frames of ``problem`` and this answer without any masks' and impairments' effects."""
        if self.corrected is None:
            return problem, self
        y, x = self.corrected.y, self.corrected.x
        plain = replace(problem, y=y, pilots=x[..., to_device(problem.pilot_slots, x.device)], faults=NO_FAULTS)
        return plain, replace(self, x=Belief(x, self.x.var))

    def from_units(self, units: Units) -> "Answer":
        """Undo `Problem.in_units`: multiply each quantity by its unit. The result has the precision of ``units``."""

        def scaled(belief: Belief, unit: Tensor) -> Belief:
            return Belief(belief.mean * unit, belief.var * unit.square())

        gain = units.y / units.x
        cascade_unit = (units.h_r * units.h_b)[..., None]
        paths, motion, corrected = self.paths, self.motion, self.corrected
        if corrected is not None:
            corrected = replace(corrected, y=corrected.y * units.y, x=corrected.x * units.x)
        if paths is not None:
            paths = replace(paths, h_r_gains=paths.h_r_gains * units.h_r, h_b_gains=paths.h_b_gains * units.h_b)
        if motion is not None:
            motion = motion.scaled(motion.errors.shape[1], units.h_b, gain)
            errors = motion.errors * cascade_unit.square()[..., None]
            motion = replace(motion, errors=errors, power=motion.power * cascade_unit[:, 0].square())
        return replace(
            self,
            x=scaled(self.x, units.x),
            h_b=self.h_b and scaled(self.h_b, units.h_b),
            h_r=self.h_r and scaled(self.h_r, units.h_r),
            h_d=None if self.h_d is None else self.h_d * gain,
            channel=self.channel * gain[:, None],
            specular=None if self.specular is None else self.specular * gain[:, None],
            cascade=None if self.cascade is None else self.cascade * cascade_unit,
            cascade_var=None if self.cascade_var is None else self.cascade_var * cascade_unit.square(),
            noise_var=self.noise_var * units.y.square(),
            misfit=self.misfit * units.y.square(),
            paths=paths,
            motion=motion,
            corrected=corrected,
        )
