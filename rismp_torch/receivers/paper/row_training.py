"""BiG-AMP on a training phase: both hops from known symbols under several phase settings."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.layers.denoiser import GaussianProduct
from rismp_torch.layers.paper.bilinear import BilinearLayer, BilinearMemory, Prediction
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import (
    abs2,
    join_blocks,
    positive,
    power,
    relative_change,
    slot_phases,
    split_blocks,
    widen,
)
from rismp_torch.priors import Belief, GaussianMixture, Message, Prior
from rismp_torch.priors.vectors import couples_entries
from rismp_torch.problem.checks import check_count
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.least_squares import ParafacLS
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.known_rows import no_message
from rismp_torch.receivers.paper import tuning as tuned
from rismp_torch.receivers.paper.receiver import learn_noise
from rismp_torch.receivers.stage import Stage, State


@dataclass(frozen=True)
class _TrainingState(State):
    """As in the two-layer receivers, with ``u`` the signal that leaves the RIS."""

    h_r: Belief
    h_b: Belief
    u: Belief
    incident: Prediction
    output: Prediction
    first: BilinearMemory
    second: BilinearMemory
    noise_var: Tensor
    h_r_prior: Prior
    h_b_prior: Prior


def _symbols(problem: Problem) -> Belief:
    x = problem.spread_pilots()[0]
    return Belief(x, torch.zeros_like(x.real))


def _reflect(incident: Belief, phases: Tensor) -> Belief:
    return Belief(incident.mean * phases, incident.var * abs2(phases))


def _matched_start(matched: Tensor, phases: Tensor, steps: int = 8) -> tuple[Tensor, Tensor]:
    """Return first guesses at Hr (B, K, N) and Hb (B, N, M) at unit power, from each block's Y Xᴴ (B, P, K, M).

    Σ_p φ̄_pn Y_p X_pᴴ is element n's rank-one channel plus the others' interference; this is the power method on it.
    """
    seeded = torch.Generator().manual_seed(0)
    wide = join_blocks(matched)
    h_b = torch.randn(1, phases.shape[-1], matched.shape[-1], generator=seeded, device="cpu", dtype=matched.dtype)
    h_b = h_b.to(matched.device)
    for _ in range(steps):
        h_r = wide @ join_blocks(phases[..., None] * h_b[:, None]).mH
        h_r = h_r * positive(abs2(h_r).mean(-2, keepdim=True)).rsqrt()
        h_b = (phases.conj()[..., None] * split_blocks(h_r.mH @ wide, phases.shape[1])).sum(1)
        h_b = h_b * positive(abs2(h_b).mean(-1, keepdim=True)).rsqrt()
    return h_r, h_b


class TrainingBiGAMP(Receiver):
    """The two bilinear layers with the RIS's phases between them, for frames in which every slot is a pilot."""

    def __init__(self, *, max_iterations: int = 200) -> None:
        super().__init__()
        self.layer = BilinearLayer()
        self.u_posterior = GaussianProduct()
        self.max_iterations = check_count("max_iterations", max_iterations)

    def stages(self, problem: Problem) -> list[Stage]:
        if problem.data_slots or problem.phases.shape[1] < 2:
            raise InputError("a training phase needs pilots in every slot and at least two settings of phases")
        return [
            Stage(
                self._start,
                self._step,
                self.max_iterations,
                tuned.TRAINING_TOLERANCE,
                damping=tuned.TRAINING_DAMPING,
                slack=tuned.SLACK,
                max_pace=tuned.MAX_PACE,
            )
        ]

    def _start(self, problem: Problem, previous: None) -> _TrainingState:
        x = _symbols(problem)
        x_blocks, y_blocks = (split_blocks(signal, problem.phases.shape[1]) for signal in (x.mean, problem.y))
        guesses = _matched_start(y_blocks @ x_blocks.mH, problem.phases)
        h_r, h_b = (
            Belief(guess * tuned.TRAINING_START_SHARE**0.5, torch.full_like(guess.real, 1 - tuned.TRAINING_START_SHARE))
            for guess in guesses
        )
        incident = self.layer(h_b, x)
        u = _reflect(Belief(incident.mean, incident.v), slot_phases(problem.phases, problem.y.shape[2]))
        output = self.layer(h_r, u)
        memories = self.layer.start(h_b, x, incident), self.layer.start(h_r, u, output)
        # Each element's scale is free here, and Hr has only its first rows, so a prior on whole vectors cannot apply.
        priors = [
            GaussianMixture().for_frames(problem.y) if couples_entries(prior) else prior
            for prior in (problem.h_r_prior, problem.h_b_prior)
        ]
        one = torch.ones_like(problem.noise_var)
        return _TrainingState(
            power(problem.y), one, h_r, h_b, u, incident, output, *memories, problem.noise_var, priors[0], priors[1]
        )

    def _step(self, problem: Problem, state: _TrainingState, control: Control) -> _TrainingState:
        layer = self.layer
        x = _symbols(problem)
        phases = slot_phases(problem.phases, problem.y.shape[2])
        precision = state.noise_var.reciprocal()
        second = layer.backward_step(
            state.h_r, state.u, state.output, Message(precision, precision * problem.y), state.second, control.damping
        )
        to_u, to_h_r = layer.to_right(second, state.h_r), layer.to_left(second, state.u)
        to_incident = Message(to_u.precision * abs2(phases), to_u.weighted_mean * phases.conj())
        first = layer.backward_step(state.h_b, x, state.incident, to_incident, state.first, control.damping)
        to_h_b = layer.to_left(first, x)
        h_r, h_b = state.h_r_prior(to_h_r), state.h_b_prior(to_h_b)
        incident = layer(h_b, x)
        u = _reflect(self.u_posterior(layer.cavity(incident, first, control.damping), to_incident), phases)
        return replace(
            state,
            residual=power(problem.y - h_r.mean @ (incident.mean * phases)),
            change=relative_change(state.h_r.mean, h_r.mean),
            h_r=h_r,
            h_b=h_b,
            u=u,
            incident=incident,
            output=layer(h_r, u),
            first=first,
            second=second,
            noise_var=learn_noise(problem, state.noise_var, second.s, second.v_s, control.damping),
            h_r_prior=state.h_r_prior.learn(to_h_r),
            h_b_prior=state.h_b_prior.learn(to_h_b),
        )

    def solution(self, problem: Problem, state: _TrainingState) -> Solution:
        channel = effective_channel(state.h_r.mean, problem.phases, state.h_b.mean)
        no_data = no_message(problem.y, problem.pilots.shape[1], 0)
        return Solution(_symbols(problem), channel, state.noise_var, no_data, state.h_b, state.h_r)


ROW_METHODS: dict[str, type[Receiver]] = {"parafac": ParafacLS, "bigamp": TrainingBiGAMP}


def rows_from_training(problem: Problem, method: str) -> tuple[Tensor, Tensor, Tensor]:
    """Return Hr (B, Kp, N) with columns of unit power, its error variance, and each frame's `Status`."""
    found: Estimate = ROW_METHODS[method]()(replace(problem, names_prior=False))
    if found.h_r is None or found.h_r_var is None:
        raise InputError("phases must hold at least two settings for a training phase")
    # Each column's scale is free, and the joint receivers expect columns of like power.
    rows, var = widen(found.h_r), widen(found.h_r_var)
    column_power = (abs2(rows) + var).mean(-2, keepdim=True).clamp_min(torch.finfo(var.dtype).tiny)
    return rows * column_power.rsqrt(), var / column_power, found.status
