"""Any receiver on each subcarrier of a band alone."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import join_blocks, power, rms, split_blocks, widen
from rismp_torch.priors import Belief, Message
from rismp_torch.problem import Estimate, Problem, Solution, Status, Units
from rismp_torch.problem.unseen import with_unseen_elements
from rismp_torch.receivers.base import Callback, Progress, Receiver
from rismp_torch.receivers.calibration.errors import cascade_error, cascade_of


def _each_subcarrier(problem: Problem) -> tuple[Problem, Tensor, Tensor]:
    """Return B F narrowband frames, each normalised again, and the units (B F, 1, 1) of their y and Hr."""
    band, data = problem.band, len(problem.data_slots)
    assert band is not None

    def repeated(values: Tensor) -> Tensor:
        return values.repeat_interleave(len(band), 0)

    def split(values: Tensor) -> Tensor:
        return values.unflatten(2, (len(band), -1)).movedim(2, 1).flatten(0, 1)

    in_order = sorted(range(len(band)), key=band.pilot_places.__getitem__)
    pilots, y = split_blocks(problem.pilots, len(band))[:, in_order].flatten(0, 1), split(problem.y)
    rows = split_blocks(problem.known_rows, len(band)).flatten(0, 1)
    noise = {name: repeated(getattr(problem, name)) for name in ("noise_var", "noise_min", "noise_max")}
    signal = (power(y) - noise["noise_var"]).maximum(1e-3 * power(y).maximum(noise["noise_var"]))
    unit, h_r_unit = (signal / problem.signal_power).sqrt(), rms(rows).to(signal)
    units, known = map_frames(repeated, problem.units), map_frames(lambda each: each.flatten(0, 1), problem.statistics)
    order = tuple(range(band.slots))
    if problem.phases.shape[1] == 1:
        order = band.pilot_slots + tuple(slot for slot in order if slot not in band.pilot_slots)
    masks: dict[str, Any] = map_frames(
        lambda mask: split(mask)[..., order], {"valid": problem.valid, "data_mask": problem.data_mask}
    )
    each = replace(
        problem,
        y=y[..., order] / unit,
        pilots=pilots,
        pilot_slots=tuple(map(order.index, band.pilot_slots)),
        slot_order=order,
        phases=repeated(problem.phases),
        known_rows=rows / h_r_unit,
        known_rows_var=map_frames(lambda var: split(var) / h_r_unit.square(), problem.known_rows_var),
        # A prior may say something of each data symbol.
        x_prior=map_frames(lambda each: (split if each.shape[2] == data > 1 else repeated)(each), problem.x_prior),
        h_b_prior=map_frames(repeated, problem.h_b_prior),
        h_r_prior=map_frames(repeated, problem.h_r_prior),
        units=Units(units.y * unit, units.x, units.h_b * unit / h_r_unit, units.h_r * h_r_unit),
        band=None,
        statistics=known and known.over(widen(h_r_unit), widen(unit / h_r_unit), widen(unit)),
        cells=None,
        **masks,
        **{name: level / unit.square() for name, level in noise.items()},  # type: ignore[arg-type]
    )
    return with_unseen_elements(each), unit, h_r_unit


def _over_the_band(name: str, values: Tensor) -> Tensor:
    """Return a frame's one number from its subcarriers' (B, F): their mean noise, and their worst status."""
    if name == "status":
        return torch.where((values == Status.DIVERGED).any(1), Status.DIVERGED, values.amax(1))
    return values.mean(1) if values.is_floating_point() else values.amax(1)


class EachSubcarrier(Receiver):
    """``receiver`` on each subcarrier, all of which must carry pilots."""

    shares_band = True

    def __init__(self, receiver: Receiver) -> None:
        super().__init__()
        self.receiver, self.keeps_graph = receiver, receiver.keeps_graph

    def forward(self, problem: Problem, callback: Callback | None = None) -> Estimate:
        band, found = problem.band, self.receiver(_each_subcarrier(problem)[0])
        assert band is not None
        # Each subcarrier found paths of its own, which are not the band's.
        own: dict[str, Any] = {
            name: None for name in vars(found) if name.endswith(("gains", "frequencies", "curvatures"))
        }

        def folded(name: str, values: Tensor) -> Tensor:
            values = values.unflatten(0, (-1, len(band)))
            return _over_the_band(name, values) if values.ndim == 2 else band.fold(name, values)

        return replace(found, **own).mapped(folded)

    def solve(self, problem: Problem, callback: Callback | None = None) -> tuple[Solution, Tensor, Tensor, Tensor]:
        (each, unit, h_r_unit), count = _each_subcarrier(problem), len(problem.band or [0])

        def by_frame(progress: Progress) -> None:
            rows = {frame // count: row for row, frame in enumerate(progress.frames)}
            if callback is not None:
                callback(replace(progress, frames=list(rows), damping=progress.damping[list(rows.values())]))

        def folded(values: Tensor, axis: int = 2) -> Tensor:
            return values.unflatten(0, (-1, count)).movedim(1, axis).flatten(axis, axis + 1)

        def hop(belief: Belief | None, size: Tensor, axis: int) -> Belief | None:
            return belief and Belief(folded(belief.mean * size, axis), folded(belief.var * size.square(), axis))

        found, *counters = self.receiver.solve(each, by_frame)
        message = found.data_message
        solution = Solution(
            map_frames(folded, found.x),
            folded(found.channel * unit[:, None], 1),
            folded(found.noise_var * unit.square()).mean(2, keepdim=True),
            Message(folded(message.precision.expand_as(message.weighted_mean)), folded(message.weighted_mean)),
            hop(found.h_b, unit / h_r_unit, 1),
            hop(found.h_r, h_r_unit, 2),
            None if found.h_d is None else join_blocks((found.h_d * unit).unflatten(0, (-1, count))),
            cascade=folded(cascade_of(found) * unit[:, None]),
            cascade_var=folded(cascade_error(found) * unit[:, None].square()),
            poor_fit=map_frames(lambda poor: folded(poor).any(2, keepdim=True), found.poor_fit),
            x_prior=problem.x_prior,
        )
        iterations, start_iterations, status = (each.view(-1, count) for each in counters)
        return solution, iterations.amax(1), start_iterations.amax(1), _over_the_band("status", status)
