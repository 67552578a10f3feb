"""Runs a receiver on a caller's frames, and again if their data are not at the scale or the rotation expected."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.batches import map_frames, take_frames
from rismp_torch.numerics.tensors import join_blocks, other_slots, positive, split_blocks, widen
from rismp_torch.priors import Constellation, Gaussian
from rismp_torch.problem import Estimate, Status
from rismp_torch.problem.alignment import data_amplitude, fit_unit, pilots_disagree
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.normalise import symbol_unit
from rismp_torch.problem.observation import Observation

Run = Callable[[Observation], Estimate]
_FEWEST_SYMBOLS = 32  # With fewer, a frame does not show its constellation's scale.


def _fit(frames: Frames, found: Estimate) -> Tensor:
    h_eff = found.h_eff if frames.sizes.phase_blocks > 1 else found.h_eff[:, None]
    return join_blocks(h_eff @ split_blocks(found.x, h_eff.shape[1]))


def _misfit(found: Estimate) -> Tensor:
    return found.residual.double() * found.noise_var.double()


def _run_with_unit(run: Run, seen: Observation, unit: Tensor) -> Estimate:
    """Run with the data taken as ``unit`` (B, 1, 1), which may be complex, times the constellation's points."""
    frames, back = seen.frames, unit.sgn().conj() if unit.imag.any() else 1
    turned = replace(frames, y=frames.y * back, pilots=frames.pilots * back, symbol_unit=unit.abs())
    found = run(replace(seen, frames=turned))
    return replace(found, x=(found.x / back).to(found.x.dtype))


def _of_frame(signal: Constellation, frame: int) -> Constellation:
    return map_frames(lambda value: value[frame, None], signal)


def _merged(found: Estimate, others: Estimate, frames: Tensor, better: Tensor) -> Estimate:
    """Return ``found`` with those of its ``frames`` replaced by ``others`` that are ``better``."""
    return found.with_frames(frames[better], others.of_frames(better))


def realign(run: Run, seen: Observation, found: Estimate) -> tuple[Estimate, list[str]]:
    """Return ``found``, mended in the frames whose data lie on a scaled or rotated constellation, and any warning.

    Such a frame is received with Gaussian symbols, which assume neither. The constellation is fitted to those, and
    the frame received once more.
    """
    frames, signal = seen.frames, seen.x_prior
    sizes, data = frames.sizes, other_slots(frames.pilot_slots, frames.sizes.slots)
    if not (isinstance(signal, Constellation) or signal.is_gaussian) or len(data) * sizes.users < _FEWEST_SYMBOLS:
        return found, []
    usual = symbol_unit(frames)
    amplitude, deviation = data_amplitude(frames, found.noise_var.double().view(-1, 1, 1))
    if not isinstance(signal, Constellation):
        off = ((amplitude / usual).log().abs() > 0.2 + 5 * deviation).flatten()
    else:
        off = ((amplitude / usual).log().abs() > 0.02 + 5 * deviation) | pilots_disagree(
            frames, found, _fit(frames, found)
        )
        off = (off | ((usual / getattr(signal, "scale", 1.0)).log().abs() > 1e-9)).flatten() | (
            found.status >= Status.DIVERGED
        )
    if not len(index := (off & (amplitude.flatten() > 1e-100) & amplitude.isfinite().flatten()).nonzero()[:, 0]):
        return found, []
    chosen, amplitude, usual = take_frames(seen, index.tolist()), amplitude[index], usual[index]
    x_prior = Gaussian() if isinstance(signal, Constellation) else chosen.x_prior
    soft = run(replace(chosen, frames=replace(chosen.frames, symbol_unit=amplitude), x_prior=x_prior))
    if not isinstance(signal, Constellation):
        return _merged(found, soft, index, soft.status < Status.DIVERGED), []
    # The likelihood of each symbol, without the Gaussian prior's pull towards zero.
    var = soft.x_var[..., data].double() / amplitude.square()
    kept = (1 - var).clamp_min(0.05)
    means, noises = (widen(soft.x[..., data]) / (kept * amplitude)).to(torch.complex128), positive(var / kept)
    fitted = (
        fit_unit(mean.flatten(), noise.flatten(), _of_frame(signal, frame), each[0, 0], found.x.is_complex())
        for frame, mean, noise, each in zip(index.tolist(), means, noises, usual / amplitude, strict=True)
    )
    unit = torch.stack(list(fitted)).view(-1, 1, 1) * amplitude
    # Noisy soft symbols are themselves out of scale, by up to about their variance.
    if not (moved := (unit / usual - 1).abs().flatten() > 1e-6 + 0.5 * noises.mean((1, 2)).clamp_max(0.5)).any():
        return found, []
    index, unit = index[moved], unit[moved]
    again = _run_with_unit(run, take_frames(seen, index.tolist()), unit)
    better = (_misfit(again) < _misfit(found)[index]) & (again.status < Status.DIVERGED)
    degrees = torch.rad2deg(unit.flatten().angle())[better]
    notes = [
        f"the data lie on the constellation rotated by {degrees[degrees.abs().argmax()]:.0f} degrees, and the bits are "
        f"those of its points so rotated; to fix the labels yourself, pass your own points as signal"
        for _ in range(bool((degrees.abs() > 5).any()))
    ]
    return _merged(found, again, index, better), notes
