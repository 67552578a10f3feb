"""`ScheduledEM`'s model for a hop whose mean is known: Gauss–Newton steps on both hops together.

Alternating between the hops would crawl along the directions in which they trade against each other, and their
variances would miss those directions. It works in double precision.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.informed import Linearised, coloured, covariance_root
from rismp_torch.layers.parafac import times_blocks
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.tensors import abs2, damp, frame_mean, frame_sum, join_blocks, positive, power, widen
from rismp_torch.priors import Belief
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.noise import noise_from_residual
from rismp_torch.problem.statistics import HopStatistics
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.calibration import with_unknown_symbols
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.detection import Symbols, detect_through
from rismp_torch.receivers.joint.evidence import Measurements
from rismp_torch.receivers.loop import Stage, State
from rismp_torch.receivers.models.cascade import tuning as tuned


@dataclass(frozen=True)
class InformedState(State):
    """Both hops. Each user's column holds its hop and, below it, any direct path: D values in all.

    Attributes:
        h_r, columns: (B, K, N) and (B, D, M).
        means: their prior means.
        h_r_roots, user_roots: the roots of their covariances, as in `Linearised`. Those not given are learned.
        white: the last solution for the users' whitened deviations, (B, M, D, Q).
        error: the cascade's error variance, (B, 1, N, M).
        pilot_error: its mean after the pilots alone, (B, 1, 1).
    """

    h_r: Belief
    columns: Belief
    means: tuple[Tensor, Tensor]
    h_r_roots: tuple[Tensor, ...]
    user_roots: Tensor
    white: Tensor
    error: Tensor
    symbols: Symbols
    pilot_error: Tensor
    noise_var: Tensor


def _statistics(problem: Problem) -> HopStatistics:
    """Return the problem's statistics, or else its known rows as such. Those have shown that Hr has unit power."""
    known, sizes = problem.statistics, problem.sizes
    if known is None:
        rows, others = problem.known_rows, (0, 0, 0, sizes.antennas - sizes.known_rows)
        var = torch.zeros_like(rows.real) if problem.known_rows_var is None else problem.known_rows_var
        by_antenna = pad(var, others, value=1.0).mean(-1).diag_embed()
        white = torch.ones_like(rows[:, 0]).diag_embed()
        known = HopStatistics(pad(rows, others), (by_antenna, white), None, None, None)
    return map_frames(lambda each: each.to(widen(problem.y[:0]).dtype), known)


def _channel(problem: Problem, state: InformedState) -> Tensor:
    """Return each setting's channel, (B, P, K, M)."""
    h_b, h_d = state.columns.mean.tensor_split([problem.sizes.elements], 1)
    reflected = times_blocks(state.h_r.mean, widen(problem.schedule)[..., None] * h_b[:, None])
    return reflected + h_d[:, None] if problem.direct_path else reflected


def _growth(found: Tensor, drawn: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return MacKay's factor on a deviation, from whitened estimates (B, Q, ...) and the simulated frames' truth."""
    freedom = (found[:, 1:] * drawn.conj()).real.sum(axes, keepdim=True).mean(1).clamp_min(0)
    return ((abs2(found[:, :1]).sum(axes, keepdim=True)[:, 0] + tuned.USER_PRIOR) / (freedom + tuned.USER_PRIOR)).sqrt()


class InformedHops(Receiver):
    """The model that `ScheduledEM` runs when `Statistics` give a mean, or rows of Hr are known."""

    def __init__(self, detector: Detector, max_iterations: int) -> None:
        super().__init__()
        self.detector, self.max_iterations = detector, max_iterations

    def stages(self, problem: Problem) -> list[Stage]:
        pilots = Stage(self._start, partial(self._step, False), self.max_iterations, 0, tuned.TOLERANCE, tuned.DAMPING)
        if not problem.data_slots:
            return [pilots]
        return [
            replace(pilots, provisional=True),
            replace(pilots, enter=self._add_data, step=partial(self._step, True)),
        ]

    def _start(self, problem: Problem, previous: None) -> InformedState:
        known, sizes, y = _statistics(problem), problem.sizes, widen(problem.y)
        antennas, elements, users = sizes.antennas, sizes.elements, sizes.users

        def root(covariance: Tensor | None, size: int, deviation: float, *batch: int) -> Tensor:
            white = torch.eye(size, dtype=y.dtype, device=y.device).expand(len(y), *batch, -1, -1)
            return white * deviation if covariance is None else covariance_root(covariance)

        h_r = y.new_zeros(len(y), antennas, elements) if known.h_r_mean is None else known.h_r_mean
        h_b = y.new_zeros(len(y), elements, users) if known.h_b_mean is None else known.h_b_mean
        h_r_spread, h_b_spread = (
            1.0 if each is None else tuned.FIRST_DEVIATION for each in (known.h_r_mean, known.h_b_mean)
        )
        h_r_roots: tuple[Tensor, ...] = root(None, antennas, h_r_spread), root(None, elements, 1.0)
        h_r_roots = h_r_roots if known.h_r_cov is None else tuple(map(covariance_root, known.h_r_cov))
        user_roots, direct = root(known.h_b_cov, elements, h_b_spread, users), antennas * problem.direct_path
        if direct:
            h_d_root = root(known.h_d_cov, antennas, elements**0.5, users)
            user_roots = pad(user_roots, (0, direct, 0, direct)) + pad(h_d_root, (elements, 0, elements, 0))
        columns = Belief(pad(h_b, (0, 0, 0, direct)), abs2(user_roots).sum(-1).mT)
        h_r_var = abs2(h_r_roots[0]).sum(-1)[..., None] * (abs2(h_r_roots[1]).sum(-1)[:, None] if h_r_roots[1:] else 1)
        pilots, is_data = problem.spread_pilots()
        return InformedState(
            residual=power(problem.y) * sizes.slots / sizes.pilots,
            change=torch.ones_like(problem.noise_var),
            h_r=Belief(h_r, h_r_var.reshape(h_r.shape)),
            columns=columns,
            means=(h_r, columns.mean),
            h_r_roots=h_r_roots,
            user_roots=user_roots,
            white=y.new_zeros(*user_roots.shape[:3], 1 + tuned.PROBES),
            error=y.real.new_ones(len(y), 1, elements, users),
            symbols=Symbols.of_pilots(problem.x_prior, pilots, is_data, sizes.phase_blocks),
            pilot_error=torch.zeros_like(problem.noise_var),
            noise_var=problem.noise_var,
        )

    def _add_data(self, problem: Problem, state: InformedState) -> InformedState:
        return replace(state, residual=power(problem.y), pilot_error=frame_mean(state.error).to(state.noise_var))

    def _step(self, use_data: bool, problem: Problem, state: InformedState, control: Control) -> InformedState:
        sizes, elements, before = problem.sizes, problem.sizes.elements, _channel(problem, state)
        y, slots = (
            (problem.y, sizes.slots) if use_data else (problem.y * (1 - problem.spread_pilots()[1]), sizes.pilots)
        )
        if use_data:
            noise_var = control.scaled("x_noise", state.noise_var.maximum(state.residual * (control.iteration > 0)))
            state = replace(
                state, symbols=detect_through(self.detector, problem, state.symbols.prior, before, noise_var)
            )
        measured = map_frames(widen, Measurements.of(problem, y, state.symbols, slots))
        z, symbols = measured.z, join_blocks(measured.root)
        phases = widen(problem.schedule).mT.repeat_interleave(sizes.users, -1)
        feeds, (h_r_mean, column_means) = phases * (state.columns.mean[:, :elements] @ symbols), state.means

        # The product of both hops' errors is not linear, and counts as noise. It falls as they do.
        second_order = frame_sum(
            state.h_r.var.mean(1, keepdim=True) @ (state.columns.var[:, :elements] @ abs2(symbols))
        )
        noise_var = control.scaled("noise", widen(state.noise_var) + second_order / measured.columns.clamp_min(1))
        model = Linearised(state.h_r.mean, feeds, phases, symbols, state.h_r_roots, state.user_roots, noise_var)
        z = z + (state.h_r.mean - h_r_mean) @ feeds - model.send(column_means[:, None])[:, 0]

        # Frames drawn from the same model, always with the same random numbers, are solved beside the real one.
        rng, real = np.random.default_rng(0), not z.is_complex()
        shapes = (h_r_mean.shape[1:], state.white.shape[1:3], z.shape[1:])
        drawn = [
            standard_normal((1, tuned.PROBES, *shape), rng, real).to(z.device).expand(len(z), -1, -1, -1)
            for shape in shapes
        ]
        true_h_r, true_columns = (
            coloured(state.h_r_roots, drawn[0].contiguous()),
            model.columns(drawn[1].movedim(1, -1)),
        )
        simulated = true_h_r @ feeds[:, None] + model.send(true_columns) + drawn[2] * noise_var.sqrt()[:, None]
        white_h_r, white = model.solve(torch.cat([z[:, None], simulated], 1), state.white, tuned.CG_STEPS)
        found_h_r, found_columns = coloured(state.h_r_roots, white_h_r), model.columns(white)
        h_r_errors, column_errors = found_h_r[:, 1:] - true_h_r, found_columns[:, 1:] - true_columns

        damping = widen(control.damping) if use_data or control.iteration else 1.0
        h_r = Belief(damp(state.h_r.mean, h_r_mean + found_h_r[:, 0], damping), abs2(h_r_errors).mean(1))
        columns = Belief(
            damp(state.columns.mean, column_means + found_columns[:, 0], damping), abs2(column_errors).mean(1)
        )
        error = _cascade_error(h_r.mean, columns.mean[:, :elements], h_r_errors, column_errors[:, :, :elements])
        new = replace(state, h_r=h_r, columns=columns, white=white, error=error)

        channel, samples = _channel(problem, new), sizes.antennas * slots
        residual = (frame_sum(abs2(measured.z - measured.through(channel))) + measured.spare_energy) / samples
        fits = coloured(state.h_r_roots, white_h_r[:, 1:]) @ feeds[:, None] + model.send(found_columns[:, 1:])
        freedom = frame_sum((fits * drawn[2].conj()).real) / (tuned.PROBES * noise_var.sqrt()) + state.symbols.freedom
        change = power(channel - before) / positive(frame_sum(error) / sizes.users).minimum(noise_var)
        return replace(
            self._learn_powers(problem, new, white_h_r, drawn),
            residual=residual.to(state.residual),
            change=change.to(state.change) / (1 + (control.iteration / tuned.PATIENCE) ** 4)
            + float(control.iteration < 2),
            noise_var=problem.bound_noise(noise_from_residual(residual, freedom / samples).to(state.noise_var)),
        )

    def _learn_powers(
        self, problem: Problem, state: InformedState, white_h_r: Tensor, drawn: list[Tensor]
    ) -> InformedState:
        """Learn the power of each deviation whose covariance is not given."""
        known, elements, roots = _statistics(problem), problem.sizes.elements, state.h_r_roots
        if known.h_r_cov is None:
            roots = roots[0] * _growth(white_h_r, drawn[0], (2, 3)), roots[1]
        parts = (each.tensor_split([elements], -1) for each in (state.white.movedim(-1, 1), drawn[1]))
        factors = [
            (_growth(found, true, (3,)) if given is None else torch.ones_like(found.real[:, 0, :, :1])).expand(
                found[:, 0].shape
            )
            for found, true, given in zip(*parts, (known.h_b_cov, known.h_d_cov), strict=True)
        ]
        growth = torch.cat(factors, -1)
        return replace(
            state,
            h_r_roots=roots,
            user_roots=state.user_roots * growth[:, :, None],
            white=state.white / growth[..., None],
        )

    def reobserved(self, problem: Problem, state: Any) -> Any:
        return replace(state, symbols=state.symbols.reobserved(problem, *problem.spread_pilots()))

    def solution(self, problem: Problem, state: InformedState) -> Solution:
        def narrowed(values: Tensor) -> Tensor:
            return values.to(problem.y.dtype if values.is_complex() else problem.y.real.dtype)

        elements, symbols = problem.sizes.elements, state.symbols
        h_r, columns, channel, error = map_frames(
            narrowed, (state.h_r, state.columns, _channel(problem, state), state.error)
        )
        h_b = Belief(columns.mean[:, :elements], columns.var[:, :elements])
        solution = Solution(
            symbols.x,
            problem.by_block(channel),
            state.noise_var,
            problem.data_message(symbols.message),
            h_b,
            h_r,
            columns.mean[:, elements:] if problem.direct_path else None,
            cascade=h_r.mean[..., None] * h_b.mean[:, None],
            x_prior=symbols.prior,
            cascade_var=error,
        )
        return with_unknown_symbols(problem, solution, symbols.freedom, state.pilot_error)


def _cascade_error(h_r: Tensor, h_b: Tensor, h_r_errors: Tensor, h_b_errors: Tensor) -> Tensor:
    """Return the error variance (B, 1, N, M) of the hops' product, from samples (B, Q, ...) of their joint errors."""
    h_r_var, along = abs2(h_r_errors).mean(2)[..., None], (h_r_errors * h_r.conj()[:, None]).mean(2)[..., None]
    own = h_r_var * (abs2(h_b)[:, None] + abs2(h_b_errors)) + abs2(h_r).mean(1)[:, None, :, None] * abs2(h_b_errors)
    return (own + 2 * (along * h_b[:, None] * h_b_errors.conj()).real).mean(1, keepdim=True).clamp_min(0)
