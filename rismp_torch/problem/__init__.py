"""From the caller's arrays to a checked `Problem`, and back to an `Estimate`; what a setup can identify."""

# Pickles name these classes by this module.
from rismp_torch.problem.types import Estimate, Problem, Solution, Status, Units

__all__ = ["Estimate", "Problem", "Solution", "Status", "Units"]
