"""The corrections to a solver's own estimate and variances. docs/algorithms.md says what each gains."""

from rismp_torch.problem.answer import Answer
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.calibration.common_phase import with_unknown_common_phase
from rismp_torch.receivers.calibration.correlation import with_error_correlation
from rismp_torch.receivers.calibration.one_setting import with_rival_supports
from rismp_torch.receivers.calibration.schedule import against_the_blocks, without_chance_fits
from rismp_torch.receivers.calibration.unobserved import (
    with_unheard_antennas,
    with_unobserved,
    with_unswitched_elements,
)


def checked(problem: Problem, solution: Solution) -> Solution:
    """Check a solver's variances against its frames, so that the errors of rival solutions can be compared."""
    if problem.sizes.phase_blocks > 1:
        solution = with_unheard_antennas(problem, without_chance_fits(problem, solution))
        return with_unswitched_elements(problem, against_the_blocks(problem, solution))
    return with_rival_supports(problem, solution) if problem.sizes.known_rows else solution


def calibrate(problem: Problem, answer: Answer) -> Answer:
    """Return the chosen ``answer`` with the errors that no solver sees, and with their correlations."""
    answer = with_unknown_common_phase(problem, with_unobserved(problem, answer))
    return with_error_correlation(problem, answer)
