"""Any receiver on each subcarrier of a band alone."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import frame_mean, frame_sum, other_slots, power, rms, split_blocks, widen
from rismp_torch.problem.answer import Answer, Corrected
from rismp_torch.problem.band import Band
from rismp_torch.problem.normalise import signal_unit, with_unseen_elements
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Status
from rismp_torch.problem.units import Units
from rismp_torch.receivers.progress import Run, Tally
from rismp_torch.receivers.rerun import in_units
from rismp_torch.receivers.wrappers.realigned import ROTATION


def _split(problem: Problem, band: Band) -> Problem:
    """Return the B F narrowband frames of ``problem``, in its units."""

    def repeated(values: Tensor) -> Tensor:
        return values.repeat_interleave(len(band), 0)

    def split(values: Tensor) -> Tensor:
        return split_blocks(values, len(band)).flatten(0, 1)

    def by_symbol(values: Tensor) -> Tensor:
        """A prior may say something of each data symbol."""
        if values.shape[2] == len(problem.data_slots) > 1:
            return values.unflatten(2, (len(band), -1)).movedim(2, 1).flatten(0, 1)
        return repeated(values)

    order = tuple(range(band.slots))
    if problem.phases.shape[1] == 1:
        order = (*band.pilot_slots, *other_slots(band.pilot_slots, band.slots))
    in_order = sorted(range(len(band)), key=band.pilot_places.__getitem__)
    by_slot = ("y", "valid", "data_mask")
    shared = ("phases", "units", "noise_var", "noise_min", "noise_max", "h_b_prior", "h_r_prior")
    return replace(
        problem,
        **{name: map_frames(lambda values: split(values)[..., order], getattr(problem, name)) for name in by_slot},
        **{name: map_frames(repeated, getattr(problem, name)) for name in shared},
        pilots=split_blocks(problem.pilots, len(band))[:, in_order].flatten(0, 1),
        pilot_slots=tuple(map(order.index, band.pilot_slots)),
        slot_order=order,
        known_rows=split_blocks(problem.known_rows, len(band)).flatten(0, 1),
        known_rows_var=map_frames(split, problem.known_rows_var),
        x_prior=map_frames(by_symbol, problem.x_prior),
        statistics=map_frames(lambda values: values.flatten(0, 1), problem.statistics),
        band=None,
        cells=None,
    )


def _joined(answer: Answer, narrowband: Problem, count: int) -> Answer:
    """Fold the answers to frames of ``count`` subcarriers each. Their own paths are not the band's, and are dropped."""

    def folded(part: Any, axis: int = 2) -> Any:
        return map_frames(
            lambda values: values.unflatten(0, (-1, count)).movedim(1, axis).flatten(axis, axis + 1), part
        )

    if (corrected := answer.corrected) is not None:
        y, x = folded(map_frames(narrowband.in_caller_order, (corrected.y, corrected.x)))
        corrected = Corrected(y, x, frame_sum(folded(corrected.freedom)), frame_sum(folded(corrected.nats)))
    status = answer.status.view(-1, count)
    rotation = answer.impairments.get(ROTATION)
    return Answer(
        folded(map_frames(narrowband.in_caller_order, answer.x)),
        folded(answer.channel, 1),
        frame_mean(folded(answer.noise_var)),
        None,
        h_b=folded(answer.h_b, 1),
        h_r=folded(answer.h_r),
        h_d=folded(answer.h_d),
        cascade=folded(answer.cascade),
        cascade_var=folded(answer.cascade_var),
        poor_fit=None if answer.poor_fit is None else frame_sum(folded(answer.poor_fit)) > 0,
        freedom=None if answer.freedom is None else frame_sum(folded(answer.freedom)),
        misfit=frame_mean(folded(answer.misfit)),
        llr=folded(answer.llr),
        corrected=corrected,
        unconfirmed=None if answer.unconfirmed is None else frame_mean(folded(answer.unconfirmed)),
        status=torch.where((status == Status.DIVERGED).any(1), Status.DIVERGED, status.amax(1)),
        start_iterations=answer.start_iterations.view(-1, count).amax(1),
        impairments={} if rotation is None else {ROTATION: rotation.view(-1, count).median(1).values},
    )


def on_each_subcarrier(run: Run, problem: Problem, tally: Tally) -> Answer:
    """Return ``run``'s answers to the subcarriers, all of which must carry pilots, as one to the band."""
    assert problem.band is not None
    count = len(problem.band)
    narrowband = with_unseen_elements(_split(problem, problem.band))
    y_unit = signal_unit(power(narrowband.y), narrowband.noise_var, problem.signal_power)
    # A subcarrier's own estimate is not the frame's, so a callback hears only of later runs.
    callback = None if tally.shown is None else tally.callback
    tally = replace(tally, frames=tally.frames.repeat_interleave(count, 0), callback=callback, is_split=True)
    answer = in_units(run, narrowband, tally, Units.of(widen(y_unit), h_r=rms(narrowband.known_rows)))
    return _joined(answer, narrowband, count)
