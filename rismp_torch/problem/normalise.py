"""From the caller's units to a `Problem`, and from a `Solution` back."""

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import frame_mean, other_slots, positive, power, rms, split_blocks, widen
from rismp_torch.priors import Belief, BernoulliGaussian, Constellation, Gaussian, GaussianMixture, Message, Prior
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.types import Estimate, Problem, Solution, Status, Units

PRIORS = ("sparse", "mixture")
_START_DENSITY = 0.3
_MIN_SIGNAL_SHARE = 1e-3  # Of y's power; a frame of pure noise still needs a scale.
_POOR_FIT = 3.0  # Residual over noise; a good fit is below 1.


def channel_prior(kind: str | Prior, density: float | None) -> Prior:
    """Return the unit-power prior of a hop's entries, which learns whatever is not given."""
    if isinstance(kind, Prior):
        return kind
    if kind not in PRIORS:
        raise InputError(f"prior must be one of {', '.join(PRIORS)} or a Prior, not {kind!r}")
    if kind == "mixture":
        return GaussianMixture()
    if density is None:
        return BernoulliGaussian(_START_DENSITY, adaptive=True)
    return Gaussian() if density == 1 else BernoulliGaussian(density)


def _noise_range(y: Tensor, users: int, blocks: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return a guess at N0 and the range that holds it, from y (B, K, T) alone.

    A block's signal has rank M, so its trailing singular values are noise. They run low by a share that
    vanishes as the SNR grows, because the strongest noise passes for signal.
    """
    total = power(y)
    split = split_blocks(y, blocks)
    short, long = sorted(split.shape[-2:])
    samples = blocks * (short - users) * (long - users)
    if short <= users or samples < 30:
        return 0.1 * total, torch.zeros_like(total), total
    values, _ = eigh(split.mH @ split if split.shape[-1] == short else split @ split.mH)
    guess = frame_mean(values[..., : short - users]) / (long - users)
    margin = 1 + 3 / samples**0.5
    return guess, guess / margin, guess * margin * (1 + (3 * guess / positive(total)).clamp_max(1))


def _symbol_unit(frames: Frames, y: Tensor) -> Tensor:
    """Return the data's amplitude (B, 1, 1): 1, unless the pilots are far from 1 and y shows that the data are too."""
    pilot_rms = rms(frames.pilots)
    data_slots = other_slots(frames.pilot_slots, y.shape[-1])
    data_rms = pilot_rms * rms(y[..., data_slots]) / rms(y[..., list(frames.pilot_slots)]) if data_slots else pilot_rms
    far_from_one = pilot_rms.log().abs() > 0.6
    return torch.where(far_from_one & ((data_rms / pilot_rms).log().abs() < data_rms.log().abs()), pilot_rms, 1)


def normalise(
    frames: Frames, x_prior: Prior, h_r_prior: Prior, h_b_prior: Prior, direct_path: bool, dtype: torch.dtype
) -> Problem:
    """Scale ``frames`` to unit powers and convert them to the real ``dtype`` or its complex twin."""
    arrays = (frames.y, frames.pilots, frames.phases, frames.known_rows)
    if (
        frames.ris_shape
        or any(array.is_complex() for array in arrays)
        or (isinstance(x_prior, Constellation) and x_prior.axes == 2)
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
        noise = tuple(level * y_rms**2 for level in _noise_range(y / y_rms, users, blocks))
    else:
        noise = (frames.noise_var,) * 3
    signal = torch.maximum(total - noise[0], _MIN_SIGNAL_SHARE * torch.maximum(total, noise[0]))
    y_unit = (torch.where(signal > 0, signal, 1) / (elements * users)).sqrt()
    x_unit, phase_unit = _symbol_unit(frames, y), rms(frames.phases)
    hops_unit = y_unit / (x_unit * phase_unit)
    h_r_unit = rms(frames.known_rows) if frames.known_rows.shape[1] else hops_unit.sqrt()

    def scaled(array: Tensor, unit: Tensor) -> Tensor:
        return (widen(array) * unit.reciprocal()).to(working)

    y = scaled(y, y_unit)
    order, pilot_slots = tuple(range(slots)), frames.pilot_slots
    if blocks == 1 and pilot_slots != order[: len(pilot_slots)]:
        order, pilot_slots = pilot_slots + tuple(other_slots(pilot_slots, slots)), order[: len(pilot_slots)]
        y = y[..., list(order)]
    # Rounding is noise too, so a noiseless frame has a level to work with.
    rounding = elements * users * torch.finfo(dtype).eps ** 1.25
    noise_var, noise_min, noise_max = ((level / y_unit**2).clamp_min(rounding).to(dtype) for level in noise)
    rows, rows_var = scaled(frames.known_rows, h_r_unit), None
    if frames.known_rows_var is not None:
        rows_var = (frames.known_rows_var / h_r_unit**2).clamp(1e-10, 1e10).to(dtype)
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


def restore(
    problem: Problem, solution: Solution, iterations: Tensor, start_iterations: Tensor, status: Tensor
) -> Estimate:
    """Return ``solution`` in the caller's units. The three counters are (B,)."""
    units, dtype = problem.units, problem.y.real.dtype
    noise_var = problem.bound_noise(solution.noise_var)
    residual = (power(problem.residual(solution)) / noise_var).flatten()
    status = torch.where((status == Status.CONVERGED) & (residual > _POOR_FIT), Status.POOR_FIT, status)
    # Variances square the units, and single precision would then overflow or flush to zero.
    if torch.cat([units.y, units.x, units.h_b, units.h_r, units.y / units.x]).log10().abs().max() > 14:
        dtype = torch.float64

    def hop(belief: Belief | None, unit: Tensor) -> tuple[Tensor | None, Tensor | None]:
        if belief is None:
            return None, None
        return belief.mean * unit.to(dtype), belief.var * unit.square().to(dtype)

    (h_b, h_b_var), (h_r, h_r_var) = hop(solution.h_b, units.h_b), hop(solution.h_r, units.h_r)
    gain = (units.y / units.x).to(dtype)
    paths: dict[str, Tensor] = {}
    if (found := solution.paths) is not None:
        gains = {"h_r_gains": found.h_r_gains * units.h_r.to(dtype), "h_b_gains": found.h_b_gains * units.h_b.to(dtype)}
        paths = vars(found) | gains
    cascade_unit = (units.h_r * units.h_b).to(dtype)[..., None]
    return Estimate(
        x=problem.in_caller_order(solution.x.mean) * units.x.to(dtype),
        h_b=h_b,
        h_r=h_r,
        h_eff=(solution.channel * gain[:, None]).squeeze(1),
        h_d=None if solution.h_d is None else solution.h_d * gain,
        x_var=problem.in_caller_order(solution.x.var) * units.x.square().to(dtype),
        h_b_var=h_b_var,
        h_r_var=h_r_var,
        llr=problem.llr(solution),
        noise_var=(noise_var * units.y.square()).flatten().to(dtype),
        residual=residual,
        iterations=iterations,
        start_iterations=start_iterations,
        status=status,
        **paths,
        own_cascade=None if solution.cascade is None else solution.cascade * cascade_unit,
    )
