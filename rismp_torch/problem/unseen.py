"""Elements that one setting's known rows do not show."""

from dataclasses import replace

from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse
from rismp_torch.numerics.products import gram_matrix
from rismp_torch.numerics.tensors import frame_mean, row_power, widen
from rismp_torch.problem.problem import Problem

_FAINT = 0.03  # Of the mean element's energy in the known rows: about what leaks in from paths outside them.
_UNEXPLAINED = 0.9  # Of an element's row of Hb. Where the known rows leave more, it was found in another's place.


def with_unseen_elements(problem: Problem) -> Problem:
    """Mark the elements that are faint in one setting's known rows, and of which those rows say next to nothing."""
    if problem.sizes.phase_blocks > 1 or not problem.sizes.known_rows:
        return problem
    rows, sizes = (problem.known_rows * problem.phases).detach(), problem.sizes
    energy = row_power(rows.mT)
    faint = energy < _FAINT * frame_mean(energy)
    if not faint.any():
        return problem
    information = gram_matrix(widen(rows)) * (sizes.slots / problem.noise_var.detach())
    unseen = faint & (diagonal(inverse(add_diagonal(information, 1.0)))[..., None] > _UNEXPLAINED)
    return replace(problem, unseen=unseen) if unseen.any() else problem
