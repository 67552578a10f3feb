"""From the caller's arrays to a checked `Problem`, and back to an `Estimate`; what a setup can identify."""

from typing import TYPE_CHECKING

from rismp_torch.numerics.lazy import lazy_names

if TYPE_CHECKING:
    from rismp_torch.problem.types import Estimate, Problem, Solution, Status, Units

# Pickles name these classes by this module.
__all__ = ["Estimate", "Problem", "Solution", "Status", "Units"]
__getattr__ = lazy_names(__name__, {"problem.types": ("Estimate", "Problem", "Solution", "Status", "Units")})
