"""The published PARAFAC estimator: alternating least squares on the settings' channels, with no prior."""

from dataclasses import dataclass, replace
from types import MappingProxyType

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse, pseudo_inverse
from rismp_torch.numerics.reflection import effective_channel, factor_cascade
from rismp_torch.numerics.tensors import positive, power, row_power, widen
from rismp_torch.problem.checks import check_count, check_share, check_switch
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.detection import with_linear_data
from rismp_torch.receivers.baselines.filling import by_setting_alone
from rismp_torch.receivers.baselines.least_squares import channel_of_each_setting
from rismp_torch.receivers.calibration.errors import hops_with_error
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.stage import Stage, State


@dataclass(frozen=True)
class _Factors(State):
    """In double precision.

    Attributes:
        channels: of each setting, by least squares, (B, P, K, M).
        h_r, h_b: (B, K, N) and (B, N, M).
        gains: the noise gain from ``channels`` to each hop in its last least-squares step, (B, N, 2).
    """

    channels: Tensor
    h_r: Tensor
    h_b: Tensor
    gains: Tensor


class ParafacALS(Receiver):
    """``parafac_als``: the alternating least squares of Wei et al. (2021) and of de Araújo et al. (2021).

    It starts from the rank-one factors of a ridge estimate of the cascade. The data follow by LS (or ``lmmse``).

    Args:
        max_iterations: the cap on the iterations.
        tolerance: it stops when the relative error of the fit changes by less than this.
    """

    features = MappingProxyType(
        {"decoder": "approximates"}
        | dict.fromkeys(("known_rows", "prior"), "ignores")
        | dict.fromkeys(("one_setting", "direct_path"), "refuses")
    )

    def __init__(self, *, max_iterations: int = 100, tolerance: float = 1e-5, lmmse: bool = False) -> None:
        super().__init__()
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.tolerance = check_share("tolerance", tolerance)
        self.lmmse = check_switch("lmmse", lmmse)

    def check_sizes(self, sizes: Sizes) -> None:
        if sizes.pilots < sizes.users * sizes.phase_blocks:
            raise InputError("parafac_als needs as many pilots under each setting as users; parafac_ls takes any")

    def filling(self, problem: Problem) -> Tensor:
        return by_setting_alone(problem)

    def stages(self, problem: Problem) -> list[Stage]:
        return [Stage(self._start, self._step, self.max_iterations, tolerance=0, epsilon=self.tolerance)]

    def _start(self, problem: Problem, _: None) -> _Factors:
        channels = channel_of_each_setting(problem)[0]
        phases = widen(problem.schedule)
        ridge = inverse(add_diagonal(phases.mH @ phases, 1.0)) @ phases.mH
        h_r, h_b = factor_cascade(torch.einsum("bnp,bpkm->bknm", ridge, channels))
        total = power(problem.y)
        return _Factors(total, torch.ones_like(total), channels, h_r, h_b, torch.zeros_like(h_b.real[..., [0, 0]]))

    def _step(self, problem: Problem, state: _Factors, control: Control) -> _Factors:
        phases = widen(problem.schedule)
        overlap = phases.mT @ phases.conj()
        matched = torch.einsum("bpn,bpkm->bnkm", phases.conj(), state.channels)
        h_r_spread = pseudo_inverse(overlap * (state.h_b @ state.h_b.mH))
        h_r = torch.einsum("bnkm,bnm->bkn", matched, state.h_b.conj()) @ h_r_spread
        h_b_spread = pseudo_inverse(overlap.conj() * (h_r.mH @ h_r))
        h_b = h_b_spread @ torch.einsum("bkn,bnkm->bnm", h_r.conj(), matched)
        left = power(state.channels - effective_channel(h_r, phases, h_b)) / positive(power(state.channels))
        total = positive(power(problem.y))
        change = (left.sqrt() - (state.residual / total).sqrt()).abs()
        gains = torch.stack([diagonal(h_r_spread), diagonal(h_b_spread)], 2)
        return replace(state, residual=(left * total).to(total), change=change.to(total), h_r=h_r, h_b=h_b, gains=gains)

    def solution(self, problem: Problem, state: _Factors) -> Solution:
        sizes = problem.sizes
        evidence = Evidence.of_pilots(problem)
        channel = effective_channel(state.h_r, widen(problem.schedule), state.h_b)
        samples = state.channels[0].numel()
        unknowns = sizes.elements * (sizes.antennas + sizes.users - 1)
        freedom = torch.full_like(problem.noise_var, min(unknowns, samples))
        noise_var = problem.bound_noise(evidence.noise(channel, freedom, problem.noise_var)[1])
        h_r_gain, h_b_gain = state.gains.split(1, 2)
        error = h_r_gain * row_power(state.h_b) + h_b_gain * row_power(state.h_r.mT)
        error = error * noise_var * channel_of_each_setting(problem)[1].mean((1, 2), keepdim=True)
        # With more unknowns than samples, the unmeasured share of the cascade counts as error.
        error = (error + max(1 - samples / unknowns, 0))[:, None].expand(-1, -1, -1, sizes.users).to(noise_var)
        h_r, h_b = hops_with_error(state.h_r.to(problem.y), state.h_b.to(problem.y), error)
        return with_linear_data(problem, evidence.solution(channel, noise_var, freedom, h_r=h_r, h_b=h_b), self.lmmse)
