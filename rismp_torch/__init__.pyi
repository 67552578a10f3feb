from . import (
    impairments as impairments,
    layers as layers,
    priors as priors,
    problem as problem,
    protocols as protocols,
    receivers as receivers,
    scenario as scenario,
)
from .api import estimate as estimate, estimate_known_rows as estimate_known_rows
from .beamforming.design import Design as Design, design_phases as design_phases, sum_rate as sum_rate
from .beamforming.training import design_training as design_training
from .conformance import check_receiver as check_receiver
from .datasets import dataset as dataset
from .errors import InputError as InputError, SetupWarning as SetupWarning
from .priors.constellation import nr_llr as nr_llr
from .problem.estimate import Estimate as Estimate
from .problem.identifiability import Identifiability as Identifiability, identify as identify
from .problem.problem import Problem as Problem
from .problem.solution import Solution as Solution, Status as Status
from .problem.statistics import Statistics as Statistics
from .problem.surface import Surface as Surface
from .simulation import (
    Simulation as Simulation,
    load_trials as load_trials,
    replay as replay,
    score as score,
    simulate as simulate,
    state_evolution as state_evolution,
    sweep as sweep,
)

__version__: str
