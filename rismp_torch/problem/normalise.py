"""The first step: from the caller's units to a `Problem`."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import frame_tensors, map_frames
from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse
from rismp_torch.numerics.products import gram_matrix
from rismp_torch.numerics.tensors import frame_mean, frame_sum, positive, power, rms, row_power, widen
from rismp_torch.priors import Constellation, Message, Prior
from rismp_torch.priors.bits import InformedBits
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.noise import noise_range
from rismp_torch.problem.observation import Observation
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.quantiser import Cells
from rismp_torch.problem.units import Units

_MIN_SIGNAL_SHARE = 1e-3  # The signal is taken to be at least this share of y's power, so pure noise has a scale.
_OTHER_SCALE = 0.6  # If the pilots' amplitude is off by more than exp(±0.6), the data may share their scale.
# An element is unseen if it has under 3% of the mean energy in the known rows, which is about what leaks in from paths
# outside them, and if those rows leave over 90% of the variance of its row of Hb. It would be found in another's place.
_FAINT, _UNEXPLAINED = 0.03, 0.9


def _symbol_unit(frames: Frames, signal: Prior) -> Tensor:
    """Return the data's amplitude (B, 1, 1): that of ``signal``, unless the pilots and y both show another."""
    nominal = getattr(signal, "scale", 1.0)
    pilot_rms = rms(frames.pilots) / nominal
    is_scaled = pilot_rms.log().abs() > _OTHER_SCALE
    if not is_scaled.any():
        return torch.full_like(pilot_rms, nominal)
    if frames.data_slots:
        data_rms = pilot_rms * rms(frames.y[..., frames.data_slots]) / rms(frames.y[..., list(frames.pilot_slots)])
        is_scaled = is_scaled & ((data_rms / pilot_rms).log().abs() < data_rms.log().abs())
    if isinstance(signal, Constellation):
        # A few QAM pilots can be far from unit power by chance. They are then still the constellation's own points.
        pilots = widen(frames.pilots).flatten(1)[:, :64, None] / nominal
        are_points = ((pilots - signal.points(pilots)).abs().amin(-1) < 1e-4).all(1)
        is_scaled = is_scaled & ~are_points[:, None, None]
    return nominal * torch.where(is_scaled, pilot_rms, 1)


def _is_complex(seen: Observation) -> bool:
    frames = seen.frames
    beliefs = frame_tensors((seen.x_prior, seen.h_r_prior, seen.h_b_prior, seen.statistics))
    arrays = frames.y, frames.pilots, frames.phases, frames.known_rows, *beliefs
    has_complex_points = any(isinstance(part, Constellation) and part.axes == 2 for part in seen.x_prior.modules())
    return bool(frames.ris_shape or frames.band or has_complex_points or any(array.is_complex() for array in arrays))


def signal_unit(total: Tensor, noise_var: Tensor, wanted: Tensor | int) -> Tensor:
    """Return the unit (B, 1, 1) in which a y of this ``total`` power has the ``wanted`` power without its noise."""
    signal = torch.maximum(total - noise_var, _MIN_SIGNAL_SHARE * torch.maximum(total, noise_var))
    return (torch.where(signal > 0, signal, 1) / wanted).sqrt()


def _units(seen: Observation, y_unit: Tensor) -> Units:
    """Share y's unit between the symbols, the phases and the hops, so that each has unit power."""
    frames = seen.frames
    x_unit = _symbol_unit(frames, seen.x_prior)
    hops_unit = y_unit / (x_unit * rms(frames.phases))
    if frames.known_rows.shape[1]:
        h_r_unit = rms(frames.known_rows)
    elif seen.statistics is not None:
        h_r_unit = seen.statistics.h_r_unit(hops_unit, frames.sizes.elements)
    else:
        h_r_unit = hops_unit.sqrt()
    return Units(y_unit, x_unit, hops_unit / h_r_unit, h_r_unit)


def _check_noise(frames: Frames, total: Tensor) -> None:
    """Refuse a noise level that y, of this ``total`` power, cannot hold."""
    assert frames.noise_var is not None
    samples = frame_sum(frames.y != 0)
    ratio = frames.noise_var * samples / positive(total * frames.y[0].numel())
    # n samples of noise alone fall short of their power by a factor r with a chance of about (e / r)ⁿ.
    if (is_impossible := (ratio > 4) & (samples * (ratio.log() - 1) > 20)).any():
        raise InputError(
            f"noise_var is {ratio[is_impossible].max():.3g} times the power of y, which includes the noise; it is the "
            f"variance E|w|² of one entry in y's own units, and not a deviation or a level in dB"
        )


def normalise(seen: Observation) -> Problem:
    """Scale the frames to unit powers and convert them to the working precision. With one setting, pilots go first."""
    frames, dtype = seen.frames, seen.dtype
    sizes = frames.sizes
    working = dtype.to_complex() if _is_complex(seen) else dtype
    y = widen(frames.y)
    total = power(y) / frames.heard_share
    if not (total.isfinite() & ((total > 1e-280) | (y == 0).flatten(1).all(1)[:, None, None])).all():
        raise InputError("y's power is outside what double precision can hold; rescale it")
    if frames.noise_var is None and frames.combiners is not None:
        noise = [0.1 * total, 0 * total, total]  # Only a fit can tell, since no two slots hear the same.
    elif frames.noise_var is None:
        y_rms = rms(y)
        noise = [level * y_rms**2 for level in noise_range(y / y_rms, frames)]
    else:
        _check_noise(frames, total)
        noise = [frames.noise_var] * 3
    units = _units(seen, signal_unit(total, noise[0], sizes.elements * sizes.users))
    # Rounding is noise too, so a noiseless frame has a level to work with.
    rounding = sizes.elements * sizes.users * torch.finfo(dtype).eps ** 1.25
    noise_var, noise_min, noise_max = ((level / units.y**2).clamp_min(rounding).to(dtype) for level in noise)

    order = tuple(range(sizes.slots))
    pilot_slots = frames.pilot_slots
    if sizes.phase_blocks == 1 and frames.band is None:
        pilot_slots = order[: sizes.pilots]
        order = (*frames.pilot_slots, *frames.data_slots)

    def scaled(array: Tensor, unit: Tensor) -> Tensor:
        return (widen(array) * unit.reciprocal()).to(working)

    def in_order(array: Tensor) -> Tensor:
        return array if pilot_slots == frames.pilot_slots else array[..., list(order)]

    y = in_order(scaled(y, units.y))
    rows = scaled(frames.known_rows, units.h_r)
    rows_var = map_frames(lambda var: (var / units.h_r**2).clamp(1e-10, 1e10).to(dtype), frames.known_rows_var)
    cells = None
    if frames.cells is not None and frames.y.is_complex() == y.is_complex():
        lower, upper = (in_order(scaled(limit, units.y)) for limit in (frames.cells.lower, frames.cells.upper))
        cells = Cells(lower, upper, (frames.cells.distortion / units.y**2).to(dtype))
    x_prior = seen.x_prior
    if seen.bit_llr is not None and isinstance(x_prior, Constellation):
        x_prior = InformedBits(x_prior, seen.bit_llr)
    phase_unit = rms(frames.phases)
    problem = Problem(
        y=y,
        pilots=scaled(frames.pilots, units.x),
        pilot_slots=pilot_slots,
        slot_order=order,
        phases=scaled(frames.phases, phase_unit),
        surface=frames.surface and frames.surface.over(phase_unit, working),
        known_rows=rows,
        known_rows_var=rows_var,
        units=units,
        noise_var=noise_var,
        noise_min=noise_min,
        noise_max=noise_max,
        x_prior=x_prior.for_frames(y),
        h_b_prior=seen.h_b_prior.for_frames(y),
        h_r_prior=_fit_to_rows(seen.h_r_prior.for_frames(y), rows, rows_var),
        names_prior=seen.names_prior,
        statistics=seen.statistics and seen.statistics.over(units.h_r, units.h_b, units.y / units.x),
        direct_path=seen.direct_path,
        doppler=seen.doppler,
        faults=seen.faults,
        ris_shape=frames.ris_shape,
        bs_shape=frames.bs_shape,
        band=frames.band,
        settings=frames.settings,
        rows_in_block=frames.rows_in_block,
        valid=map_frames(in_order, frames.valid),
        data_mask=map_frames(in_order, frames.data_mask),
        cells=cells,
        combiners=map_frames(lambda bases: bases[:, list(order)].to(working), frames.combiners),
    )
    return with_unseen_elements(problem)


def _fit_to_rows(prior: Prior, rows: Tensor, rows_var: Tensor | None) -> Prior:
    """Let a prior that learns start from the known rows, which are a sample of the hop."""
    if rows.numel() == 0:
        return prior
    precision = rows.real.new_full((len(rows), 1, 1), 1e4) if rows_var is None else rows_var.reciprocal()
    sample = Message(precision, precision * rows)
    for _ in range(5):
        prior = prior.learn(sample)
    return prior


def with_unseen_elements(problem: Problem) -> Problem:
    """Mark the elements that are faint in one setting's known rows, and of which those rows say next to nothing."""
    if problem.sizes.phase_blocks > 1 or not problem.sizes.known_rows:
        return problem
    rows = (problem.known_rows * problem.phases).detach()
    energy = row_power(rows.mT)
    faint = energy < _FAINT * frame_mean(energy)
    if not faint.any():
        return problem
    information = gram_matrix(widen(rows)) * (problem.sizes.slots / problem.noise_var.detach())
    unseen = faint & (diagonal(inverse(add_diagonal(information, 1.0)))[..., None] > _UNEXPLAINED)
    return replace(problem, unseen=unseen) if unseen.any() else problem
