"""The model that assumes least: a cascade of independent Gaussian entries, with a learned power for each user."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.layers.schedule.excitation import Excitation
from rismp_torch.layers.schedule.linear import LinearPosterior, LinearStep
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, power, to_device, widen
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.errors import with_cascade
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.joint.driver import Fit, Model
from rismp_torch.receivers.joint.evidence import Evidence

POWER_PRIOR = 0.5
"""A prior, in degrees of freedom, that holds a learned power near its standard error where ML would give 0."""


def learned_power(before: Tensor, energy: Tensor, freedom: Tensor) -> Tensor:
    """Return MacKay's update of a power, from the estimates' ``energy`` and ``freedom``. It has EM's fixed point."""
    return ((energy + POWER_PRIOR * before) / freedom.clamp_min(POWER_PRIOR)).minimum(100 * before).clamp(1e-20, 1e12)


@dataclass(frozen=True)
class LinearFit(Fit):
    """The ``found`` posterior under ``powers`` (B, 2, M), which are reflected and direct, and the ``next_powers``."""

    found: LinearPosterior
    powers: Tensor
    next_powers: Tensor
    channel: Tensor
    noise_var: Tensor


class LinearModel(Model):
    """Linear MMSE. With one setting the direct and reflected paths cannot be separated, so it estimates their sum."""

    tolerance = 1e-2

    def __init__(self, uses_data: bool = True) -> None:
        self.step = LinearStep()
        self.uses_data = uses_data

    def _columns(self, evidence: Evidence) -> tuple[Tensor, Excitation]:
        z, sent = evidence.columns
        if sent.schedule.shape[1] > 1:
            return z, sent
        return z, replace(sent, schedule=torch.ones_like(sent.schedule[..., :1]), direct_path=False)

    def first_fit(self, evidence: Evidence) -> LinearFit:
        """Return the fit at equal powers and a low noise level, which shows even a weak reflection."""
        z, sent = self._columns(evidence)
        powers = frame_sum(abs2(z)) / z.shape[1] / positive(sent.energies().sum(2, keepdim=True))
        powers = (powers * to_device([1, sent.direct_path], powers.device, powers.dtype)[:, None]).expand(
            -1, -1, evidence.problem.sizes.users
        )
        return self._fitted(evidence, powers, evidence.problem.bound_noise(0.01 * power(evidence.problem.y)))

    def start(self, evidence: Evidence) -> LinearFit:
        fit = self.first_fit(evidence)
        z, sent = self._columns(evidence)
        # Without spare slots the noise level stays near its start. Half of the reflected power is then the safest.
        reflected = frame_sum(fit.next_powers[:, :1] * sent.energies()[:, :1]) / evidence.slots
        is_open = evidence.problem.noise_is_open & (evidence.slots <= z.shape[2])
        return replace(fit, noise_var=torch.where(is_open, reflected.to(fit.noise_var) / 2, fit.noise_var))

    def _fitted(self, evidence: Evidence, powers: Tensor, noise_var: Tensor) -> LinearFit:
        z, sent = self._columns(evidence)
        found = self.step(z, sent, powers, widen(noise_var))
        channel = torch.einsum("bknm,bpn->bpkm", found.cascade, sent.schedule) + found.h_d[:, None]
        freedom = found.freedom * z.shape[1]
        residual, measured = evidence.noise(channel, frame_sum(freedom), noise_var)
        next_powers = learned_power(powers, found.energies * z.shape[1], freedom) * (powers > 0)
        measured = evidence.problem.bound_noise(measured)
        moved = (positive(next_powers) / positive(powers)).log().square() * (freedom / (freedom + 10))
        change = moved.amax((1, 2), keepdim=True).to(residual).maximum((measured / noise_var).log().square())
        return LinearFit(residual, change, evidence, found, powers, next_powers, channel, measured)

    def update(self, fit: LinearFit, control: Control) -> LinearFit:
        new = self._fitted(fit.evidence, fit.next_powers, control.scaled("noise", fit.noise_var))
        if not fit.evidence.on_data:
            return new
        # The symbols move the channel too. Each value fitted brings one sample's noise into it.
        error = new.noise_var * frame_sum(new.found.freedom) / (fit.evidence.slots * new.channel.shape[3])
        return replace(new, change=new.change.maximum((10 * power(new.channel - fit.channel) / error).to(new.change)))

    def report(self, fit: LinearFit) -> Solution:
        freedom = frame_sum(fit.found.freedom) * fit.problem.sizes.antennas
        solution = fit.evidence.solution(fit.channel, fit.noise_var, freedom=freedom)
        if fit.problem.schedule.shape[1] == 1:
            return solution
        elements = fit.found.cascade.shape[2]
        error = (fit.powers * (1 - fit.found.freedom / elements).clamp_min(0))[:, None, :1].to(fit.noise_var)
        solution = replace(solution, h_d=fit.found.h_d.to(fit.problem.y) if fit.problem.direct_path else None)
        return with_cascade(solution, fit.found.cascade.to(fit.problem.y), error.expand(-1, -1, elements, -1))

    def memory(self, problem: Problem) -> int:
        sizes = problem.sizes
        settings = problem.schedule.shape[1]
        columns = columns_of(problem)
        entries = (sizes.elements if settings > 1 else 1) * sizes.users
        side = min(columns, entries)
        return 16 * (8 * side**2 + 3 * columns * entries * (columns > entries) + 4 * sizes.antennas * entries)


def columns_of(problem: Problem) -> int:
    """Return the most columns that `Evidence.columns` can have."""
    every = problem.schedule.shape[1] * problem.sizes.users // problem.tied
    return every if problem.data_slots else min(every, problem.sizes.slots)
