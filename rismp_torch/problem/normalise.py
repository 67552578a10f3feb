"""From the caller's units to a `Problem`."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.batches import frame_tensors
from rismp_torch.numerics.tensors import other_slots, power, rms, widen
from rismp_torch.priors import BernoulliGaussian, Constellation, Gaussian, GaussianMixture, Message, Prior
from rismp_torch.priors.constellation import PointSet
from rismp_torch.priors.lines import Lines
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.noise import noise_range
from rismp_torch.problem.problem import Problem, Units
from rismp_torch.problem.quantiser import Cells
from rismp_torch.problem.statistics import HopStatistics

PRIORS = ("auto", "sparse", "mixture", "lines")
_START_DENSITY = 0.3
_MIN_SIGNAL_SHARE = 1e-3  # Of y's power; a frame of pure noise still needs a scale.


def channel_prior(kind: str | Prior, density: float | None) -> Prior:
    """Return the unit-power prior of a hop's entries, which learns whatever is not given."""
    if isinstance(kind, Prior):
        return kind
    if kind not in PRIORS:
        raise InputError(f"prior must be one of {', '.join(PRIORS)} or a Prior, not {kind!r}")
    if kind == "mixture":
        return GaussianMixture()
    if kind == "lines":
        return Lines()
    if density is None:
        return BernoulliGaussian(_START_DENSITY, adaptive=True)
    return Gaussian() if density == 1 else BernoulliGaussian(density)


def symbol_unit(frames: Frames, nominal: float = 1.0) -> Tensor:
    """Return the data's amplitude (B, 1, 1): ``nominal``, unless both the pilots and y's data are far from that."""
    if frames.symbol_unit is not None:
        return frames.symbol_unit
    y, pilot_rms = frames.y, rms(frames.pilots) / nominal
    data_slots = other_slots(frames.pilot_slots, y.shape[-1])
    pilots_off_scale = pilot_rms.log().abs() > 0.6
    if not pilots_off_scale.any():
        return torch.full_like(pilot_rms, nominal)
    data_rms = pilot_rms * rms(y[..., data_slots]) / rms(y[..., list(frames.pilot_slots)]) if data_slots else pilot_rms
    return nominal * torch.where(
        pilots_off_scale & ((data_rms / pilot_rms).log().abs() < data_rms.log().abs()), pilot_rms, 1
    )


def constellation_unit(frames: Frames, signal: Constellation) -> Tensor | None:
    """Return `symbol_unit` for data from ``signal``; None where that needs no telling.

    A few pilots of QAM can be far from unit power by chance. If they are its own points, it is not scaled.
    """
    nominal = getattr(signal, "scale", 1.0)
    unit = symbol_unit(frames, nominal)
    if frames.symbol_unit is not None or (unit == nominal).all():
        return unit if isinstance(signal, PointSet) else frames.symbol_unit
    # The first pilots will do: many cannot be off by chance.
    pilots = widen(frames.pilots).flatten(1)[:, :64, None] / nominal
    on_points = ((pilots - signal.points(pilots)).abs().amin(-1) < 1e-4).all(1)
    return torch.where(on_points[:, None, None], nominal, unit)


def normalise(
    frames: Frames,
    x_prior: Prior,
    h_r_prior: Prior,
    h_b_prior: Prior,
    direct_path: bool,
    dtype: torch.dtype,
    statistics: HopStatistics | None,
) -> Problem:
    """Scale ``frames`` to unit powers and convert them to the real ``dtype`` or its complex twin."""
    arrays = (
        frames.y,
        frames.pilots,
        frames.phases,
        frames.known_rows,
        *frame_tensors((x_prior, h_r_prior, h_b_prior, statistics)),
    )
    if (
        frames.ris_shape
        or frames.band
        or any(array.is_complex() for array in arrays)
        or any(isinstance(each, Constellation) and each.axes == 2 for each in x_prior.modules())
    ):
        working = dtype.to_complex()
    else:
        working = dtype
    (blocks, elements), users, slots = frames.phases.shape[1:], frames.pilots.shape[1], frames.y.shape[2]

    y = widen(frames.y)
    total = power(y)
    if not (total.isfinite() & ((total > 1e-280) | (y == 0).flatten(1).all(1)[:, None, None])).all():
        raise InputError("y's power is outside what double precision can hold; rescale it")
    if frames.noise_var is None:
        y_rms = rms(y)
        noise = tuple(level * y_rms**2 for level in noise_range(y / y_rms, frames))
    else:
        noise = (frames.noise_var,) * 3
    signal = torch.maximum(total - noise[0], _MIN_SIGNAL_SHARE * torch.maximum(total, noise[0]))
    y_unit = (torch.where(signal > 0, signal, 1) / (elements * users)).sqrt()
    x_unit, phase_unit = symbol_unit(frames), rms(frames.phases)
    hops_unit = y_unit / (x_unit * phase_unit)
    h_r_unit = rms(frames.known_rows) if frames.known_rows.shape[1] else hops_unit.sqrt()
    if statistics is not None:
        h_r_unit = h_r_unit if frames.known_rows.shape[1] else statistics.h_r_unit(hops_unit, elements)
        statistics = statistics.over(h_r_unit, hops_unit / h_r_unit, y_unit / x_unit)

    def scaled(array: Tensor, unit: Tensor) -> Tensor:
        return (widen(array) * unit.reciprocal()).to(working)

    y = scaled(y, y_unit)
    order, pilot_slots = tuple(range(slots)), frames.pilot_slots
    if blocks == 1 and frames.band is None and pilot_slots != order[: len(pilot_slots)]:
        order, pilot_slots = pilot_slots + tuple(other_slots(pilot_slots, slots)), order[: len(pilot_slots)]
        y = y[..., list(order)]
    # Rounding is noise too, so a noiseless frame has a level to work with.
    rounding = elements * users * torch.finfo(dtype).eps ** 1.25
    noise_var, noise_min, noise_max = ((level / y_unit**2).clamp_min(rounding).to(dtype) for level in noise)
    rows, rows_var = scaled(frames.known_rows, h_r_unit), None
    if frames.known_rows_var is not None:
        rows_var = (frames.known_rows_var / h_r_unit**2).clamp(1e-10, 1e10).to(dtype)
    cells = frames.cells
    if cells is not None:
        limits = (scaled(each, y_unit)[..., list(order)] for each in (cells.lower, cells.upper))
        cells = Cells(next(limits), next(limits), (cells.distortion / y_unit**2).to(dtype))
    valid, data_mask = (None if mask is None else mask[..., list(order)] for mask in (frames.valid, frames.data_mask))
    return Problem(
        y=y,
        pilots=scaled(frames.pilots, x_unit),
        pilot_slots=pilot_slots,
        slot_order=order,
        phases=scaled(frames.phases, phase_unit),
        known_rows=rows,
        known_rows_var=rows_var,
        noise_var=noise_var,
        noise_min=noise_min,
        noise_max=noise_max,
        x_prior=x_prior.for_frames(y),
        h_b_prior=h_b_prior.for_frames(y),
        h_r_prior=_fit_to_rows(h_r_prior.for_frames(y), rows, rows_var),
        direct_path=direct_path,
        units=Units(y_unit, x_unit, hops_unit / h_r_unit, h_r_unit),
        ris_shape=frames.ris_shape,
        bs_shape=frames.bs_shape,
        band=frames.band,
        settings=frames.settings,
        statistics=statistics,
        valid=valid,
        data_mask=data_mask,
        surface=frames.surface
        and replace(frames.surface, blocks=scaled(frames.surface.blocks, phase_unit[..., None, None, None])),
        cells=cells if frames.y.is_complex() == y.is_complex() else None,
    )


def _fit_to_rows(prior: Prior, rows: Tensor, rows_var: Tensor | None) -> Prior:
    """Let a prior that learns start from the known rows, which are a sample of the hop."""
    if rows.numel() == 0:
        return prior
    precision = rows.real.new_full((len(rows), 1, 1), 1e4) if rows_var is None else rows_var.reciprocal()
    sample = Message(precision, precision * rows)
    for _ in range(5):
        prior = prior.learn(sample)
    return prior
