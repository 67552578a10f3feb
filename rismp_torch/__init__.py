"""Joint channel estimation and signal recovery through a reconfigurable intelligent surface."""

import importlib
from typing import TYPE_CHECKING, Any

from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.numerics.lazy import lazy_names

if TYPE_CHECKING:
    from rismp_torch.api import estimate, estimate_known_rows
    from rismp_torch.beamforming.design import Design, design_phases, sum_rate
    from rismp_torch.conformance import check_receiver
    from rismp_torch.priors.constellation import nr_llr
    from rismp_torch.problem import Estimate, Problem, Solution, Status
    from rismp_torch.problem.identifiability import Identifiability, identify
    from rismp_torch.problem.statistics import Statistics
    from rismp_torch.problem.surface import Surface
    from rismp_torch.simulation import Simulation, load_trials, replay, score, simulate, sweep

__all__ = [
    "Design",
    "Estimate",
    "Identifiability",
    "InputError",
    "Problem",
    "SetupWarning",
    "Simulation",
    "Solution",
    "Statistics",
    "Status",
    "Surface",
    "check_receiver",
    "design_phases",
    "estimate",
    "estimate_known_rows",
    "identify",
    "load_trials",
    "nr_llr",
    "replay",
    "score",
    "simulate",
    "sum_rate",
    "sweep",
]
# Each name is imported on first use, so that `estimate` does not wait for Hydra and matplotlib.
_HOMES = {
    "api": ("estimate", "estimate_known_rows"),
    "beamforming.design": ("Design", "design_phases", "sum_rate"),
    "conformance": ("check_receiver",),
    "priors.constellation": ("nr_llr",),
    "problem": ("Estimate", "Problem", "Solution", "Status"),
    "problem.identifiability": ("Identifiability", "identify"),
    "problem.statistics": ("Statistics",),
    "problem.surface": ("Surface",),
    "simulation": ("Simulation", "load_trials", "replay", "score", "simulate", "sweep"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("rismp-torch")
    if name in ("impairments", "layers", "priors", "problem", "protocols", "receivers", "scenario"):
        return importlib.import_module(f"{__name__}.{name}")
    return lazy_names(__name__, _HOMES)(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
