"""The correlation between the elements of a tracked link's errors.

A short frame measures few directions of each hop. With variances alone, the next frame would count the same
directions as new information, and predict ever less error in those that no frame has measured.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import add_diagonal, diagonal
from rismp_torch.numerics.tensors import positive, slot_phases, widen
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Problem


def _correlation(prior: Tensor, curvature: Tensor) -> Tensor:
    """Return the posterior covariance (..., N, N), scaled to a mean diagonal of 1. The ``prior`` may be singular."""
    covariance = torch.linalg.solve_ex(add_diagonal(prior.to(curvature) @ curvature, 1.0), prior.to(curvature))[0]
    return (covariance + covariance.mH) / positive(2 * diagonal(covariance).mean(-1))[..., None, None]


@torch.no_grad()
def with_error_correlation(problem: Problem, answer: Answer) -> Answer:
    """Add the correlations for `Estimate.as_statistics`, of each hop that came with both a mean and a covariance."""
    known = problem.statistics
    is_plain = not (problem.band or problem.surface or problem.doppler)
    if known is None or not known.has_means or not is_plain or answer.h_r is None or answer.h_b is None:
        return answer
    h_r, h_b = widen(answer.h_r.mean), widen(answer.h_b.mean)
    x = widen(answer.x.mean) * answer.noise_var.rsqrt()
    phases = widen(slot_phases(problem.phases, x.shape[2]))
    if known.h_r_mean is not None and (prior := known.element_covariance(h_r.shape[2])) is not None:
        lit = phases * (h_b @ x)
        answer = replace(answer, h_r_correlation=_correlation(prior, lit.conj() @ lit.mT))
    if known.h_b_mean is not None and known.h_b_cov is not None:
        sent = phases[:, None] * x[:, :, None]
        curvature = sent.conj() @ sent.mT * (h_r.mH @ h_r)[:, None]
        answer = replace(answer, h_b_correlation=_correlation(known.h_b_cov, curvature))
    return answer
