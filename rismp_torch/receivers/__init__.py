"""Layers composed into algorithms, on one loop that owns damping, stopping and status."""

from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.cascade import KRF, CascadeLMMSE, CascadeLS, ThreePhase
from rismp_torch.receivers.baselines.least_squares import LeastSquares, ParafacLS
from rismp_torch.receivers.baselines.parafac import ParafacALS
from rismp_torch.receivers.baselines.pursuit import DSOMP, OMP, SBL, PolarOMP
from rismp_torch.receivers.bvamp.receiver import BVAMP
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.features import support
from rismp_torch.receivers.joint.driver import Fit, JointReceiver, Model
from rismp_torch.receivers.joint.evidence import Evidence
from rismp_torch.receivers.joint.path_em import PathEM
from rismp_torch.receivers.joint.scheduled_em import ScheduledEM
from rismp_torch.receivers.paper.receiver import BAMP, BUTAMP
from rismp_torch.receivers.paper.two_stage import BiGAMPLS
from rismp_torch.receivers.progress import Progress
from rismp_torch.receivers.stage import Stage, State
from rismp_torch.receivers.unrolled import Unrolled
from rismp_torch.receivers.weights import load_weights, save_weights

__all__ = [
    "BAMP",
    "BUTAMP",
    "BVAMP",
    "DSOMP",
    "KRF",
    "OMP",
    "SBL",
    "BiGAMPLS",
    "CascadeLMMSE",
    "CascadeLS",
    "Control",
    "Evidence",
    "Fit",
    "JointReceiver",
    "LeastSquares",
    "Model",
    "ParafacALS",
    "ParafacLS",
    "PathEM",
    "PolarOMP",
    "Progress",
    "Receiver",
    "ScheduledEM",
    "Stage",
    "State",
    "ThreePhase",
    "Unrolled",
    "load_weights",
    "save_weights",
    "support",
]
