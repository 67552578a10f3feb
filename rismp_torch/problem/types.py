"""Pickles of release 0.3 name these classes by this module."""

from rismp_torch.problem import Estimate, Problem, Solution, Status, Units
from rismp_torch.problem.solution import FoundPaths

__all__ = ["Estimate", "FoundPaths", "Problem", "Solution", "Status", "Units"]
