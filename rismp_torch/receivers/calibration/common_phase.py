"""Under a phase that jumps at random between the settings, y holds the channel only up to one common phase."""

from dataclasses import replace

import torch

from rismp_torch.impairments.settings import PhaseNoise, is_adrift
from rismp_torch.numerics.tensors import positive
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.calibration.power import LEAST_KEPT
from rismp_torch.receivers.rerun import again


def _averaged_over_phases(answer: Answer, problem: Problem) -> Answer:
    """Move the estimate's power to its error: its mean over all common phases is zero."""
    whole = answer.widened(1 + answer.cascade_power() / positive(answer.predicted_error()))
    kept = torch.full_like(problem.noise_var, LEAST_KEPT)
    shrunk = whole.shrunk(kept)
    if answer.h_d is None:
        return shrunk
    return replace(shrunk, h_d=answer.h_d * kept, channel=answer.channel * kept[:, None])


def with_unknown_common_phase(problem: Problem, answer: Answer) -> Answer:
    """Count that phase as error, unless the caller has named ``phase_noise`` and so expects the ambiguity."""
    phases = answer.impairments.get(PhaseNoise.name)
    is_named = any(isinstance(impairment, PhaseNoise) for impairment in problem.faults.impairments)
    if phases is None or is_named or answer.h_r is None:
        return answer
    return again(answer, is_adrift(phases), _averaged_over_phases, problem)
