"""Joint channel estimation and signal recovery through a reconfigurable intelligent surface."""

from importlib.metadata import version

from rismp_torch.api import estimate, estimate_known_rows
from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.problem import Estimate, Problem, Solution, Status
from rismp_torch.problem.identifiability import Identifiability, identify

__version__ = version("rismp-torch")
__all__ = [
    "Estimate",
    "Identifiability",
    "InputError",
    "Problem",
    "SetupWarning",
    "Solution",
    "Status",
    "estimate",
    "estimate_known_rows",
    "identify",
]
