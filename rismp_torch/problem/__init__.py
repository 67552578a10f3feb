"""From the caller's arrays to a checked `Problem`, and back to an `Estimate`; what a setup can identify."""

from typing import TYPE_CHECKING

from rismp_torch.numerics.lazy import lazy_names

if TYPE_CHECKING:
    from rismp_torch.problem.estimate import Estimate, Status
    from rismp_torch.problem.problem import Problem, Units
    from rismp_torch.problem.solution import Solution

# Pickles name these classes by this module.
__all__ = ["Estimate", "Problem", "Solution", "Status", "Units"]
__getattr__ = lazy_names(
    __name__,
    {
        "problem.estimate": ("Estimate", "Status"),
        "problem.problem": ("Problem", "Units"),
        "problem.solution": ("Solution",),
    },
)
