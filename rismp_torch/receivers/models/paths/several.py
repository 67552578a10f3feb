"""Several surfaces, each with paths of its own. Each is fitted in turn to what the others leave."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from rismp_torch.priors import Belief
from rismp_torch.problem.checks import surface_shapes
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.driver import Fit, Model
from rismp_torch.receivers.joint.evidence import Evidence, Measurements
from rismp_torch.receivers.models.paths.model import PathModel
from rismp_torch.receivers.models.paths.state import PathState
from rismp_torch.receivers.stage import Stage

_PASSES = 2  # Searches of each surface. In the first pass, the surfaces that are not yet fitted count as noise.


@dataclass(frozen=True)
class _Left(Evidence):
    """The evidence on one surface: what the others have ``left`` of the measurements."""

    left: Measurements = field(kw_only=True)

    @property
    def measured(self) -> Measurements:
        return self.left


@dataclass(frozen=True)
class SeveralFit(Fit):
    """The fit of each surface. Each has its own copy of any direct path."""

    parts: tuple[PathState, ...]


def _reflected(part: PathState) -> Tensor:
    return part.link.channel - part.link.h_d[:, :, None]


def _evidence(whole: Evidence, place: int, others: Tensor | None = None) -> _Left:
    """Return the evidence on the surface at ``place``, beside the channel (B, F, P, K, M) of the ``others``."""
    problem = whole.problem
    measured = whole.measured
    shapes = surface_shapes(problem.ris_shape)
    first = sum(map(math.prod, shapes[:place]))
    own = slice(first, first + math.prod(shapes[place]))
    count = problem.subcarrier_count

    def part(rows: Tensor | None) -> Tensor | None:
        return None if rows is None else rows.unflatten(2, (count, -1))[..., own].flatten(2)

    rows = {"known_rows": part(problem.known_rows), "known_rows_var": part(problem.known_rows_var)}
    problem = replace(problem, phases=problem.phases[..., own], ris_shape=shapes[place], statistics=None, **rows)  # type: ignore[arg-type]
    left = measured if others is None else replace(measured, z=measured.z - measured.through(others))
    return _Left(problem, whole.symbols, whole.on_data, left=left)


def _seen(fit: SeveralFit, place: int) -> PathState:
    """Return the part at ``place`` with its evidence as it is now, and the direct path that was fitted last."""
    part = fit.parts[place]
    h_d = fit.parts[place - 1].link.h_d
    others = torch.stack([_reflected(surface) for surface in fit.parts]).sum(0) - _reflected(part)
    link = replace(part.link, h_d=h_d, channel=_reflected(part) + h_d[:, :, None])
    return replace(part, evidence=_evidence(fit.evidence, place, others), link=link)


def _with(fit: SeveralFit, place: int, part: PathState) -> SeveralFit:
    parts = (*fit.parts[:place], part, *fit.parts[place + 1 :])
    return replace(fit, residual=part.residual, change=part.change, parts=parts)


class SeveralSurfaces(Model):
    """``paths`` for each of the shapes in ``ris_shape``. No wave passes from one surface to another."""

    def __init__(self, paths: PathModel, count: int) -> None:
        self.paths = paths
        self.count = count
        self.tolerance = paths.tolerance

    def start(self, evidence: Evidence) -> SeveralFit:
        parts = tuple(self.paths.start(_evidence(evidence, place)) for place in range(self.count))
        return SeveralFit(parts[0].residual, parts[0].change, evidence, parts)

    def _afresh(self, place: int, fit: SeveralFit) -> SeveralFit:
        """Start the search of the surface at ``place``, after setting the previous surface to its best result."""
        last = (place - 1) % self.count
        fit = _with(fit, last, self.paths.entered(fit.parts[last], False))
        return _with(fit, place, self.paths.start(_seen(fit, place).evidence))

    def _search(self, place: int, attempt: int, stage: Stage) -> Stage:
        def enter(_: Problem, fit: SeveralFit) -> SeveralFit:
            fit = fit if attempt else self._afresh(place, fit)
            return _with(fit, place, stage.enter(fit.parts[place].problem, fit.parts[place]))  # type: ignore[arg-type]

        def step(_: Problem, fit: SeveralFit, control: Control) -> SeveralFit:
            return _with(fit, place, stage.step(fit.parts[place].problem, fit.parts[place], control))  # type: ignore[arg-type]

        def leave(fit: SeveralFit) -> SeveralFit:
            return _with(fit, place, stage.leave(fit.parts[place]))  # type: ignore[arg-type]

        def needed(_: Problem, fit: SeveralFit) -> Tensor:
            assert stage.needed is not None
            return stage.needed(fit.parts[place].problem, fit.parts[place])

        return replace(stage, enter=enter, step=step, leave=leave, needed=needed if attempt else None)

    def searches(self) -> list[Stage]:
        own = list(enumerate(self.paths.searches()))
        return [self._search(place, *search) for place in list(range(self.count)) * _PASSES for search in own]

    def entered(self, fit: SeveralFit, on_data: bool) -> SeveralFit:
        parts = tuple(self.paths.entered(part, on_data) for part in fit.parts)
        return replace(fit, residual=parts[0].residual, parts=parts)

    def update(self, fit: SeveralFit, control: Control) -> SeveralFit:
        for place in range(self.count):
            fit = _with(fit, place, self.paths.update(_seen(fit, place), control))
        return replace(fit, change=torch.stack([part.change for part in fit.parts]).amax(0))

    def reobserved(self, fit: SeveralFit) -> SeveralFit:
        return replace(fit, parts=tuple(self.paths.reobserved(_seen(fit, place)) for place in range(self.count)))

    def _channel(self, fit: SeveralFit) -> Tensor:
        return sum((_reflected(part) for part in fit.parts[:-1]), fit.parts[-1].link.channel)

    def for_detection(self, fit: SeveralFit, control: Control) -> tuple[Tensor, Tensor, Tensor]:
        (y, _, noise_var), *others = (self.paths.for_detection(part, control) for part in fit.parts)
        errors = sum(seen[2] - part.link.noise_var for seen, part in zip(others, fit.parts[1:], strict=True))
        return y, fit.problem.by_block(self._channel(fit)).flatten(1, 2), noise_var + errors

    def report(self, fit: SeveralFit) -> Solution:
        found = [self.paths.report(part) for part in fit.parts]
        count = fit.problem.subcarrier_count

        def joined(name: str, axis: int) -> Belief:
            moments = ([getattr(getattr(solution, name), moment) for solution in found] for moment in ("mean", "var"))
            by_subcarrier = ([values.unflatten(axis, (count, -1)) for values in moment] for moment in moments)
            return Belief(*(torch.cat(parts, axis + 1).flatten(axis, axis + 1) for parts in by_subcarrier))

        hops = {"h_r": joined("h_r", 2), "h_b": joined("h_b", 1), "h_d": found[-1].h_d}
        freedom = torch.stack([part.link.h_r.freedom + part.link.h_b.freedom for part in fit.parts]).sum(0)
        freedom = freedom + fit.problem.direct_path * fit.parts[0].link.h_d[0].numel()
        return fit.evidence.solution(self._channel(fit), found[-1].noise_var, freedom, **hops)
