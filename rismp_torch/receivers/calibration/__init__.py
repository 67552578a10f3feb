"""The one place where a receiver's own variances are changed before they are reported."""

from rismp_torch.problem import Problem, Solution
from rismp_torch.receivers.calibration.one_setting import with_rival_supports
from rismp_torch.receivers.calibration.schedule import against_the_blocks, without_chance_fits
from rismp_torch.receivers.calibration.unobserved import with_unheard_antennas


def calibrate(problem: Problem, solution: Solution) -> Solution:
    """Return any receiver's ``solution`` with the errors that its frames show, and with poor fits marked."""
    if problem.sizes.phase_blocks > 1:
        return against_the_blocks(problem, with_unheard_antennas(problem, without_chance_fits(problem, solution)))
    return with_rival_supports(problem, solution) if problem.sizes.known_rows else solution
