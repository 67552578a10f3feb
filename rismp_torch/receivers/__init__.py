"""Layers composed into algorithms, on one loop that owns damping, stopping and status."""

from rismp_torch.receivers.bamp import BAMP, BUTAMP
from rismp_torch.receivers.base import Progress, Receiver
from rismp_torch.receivers.baselines import BiGAMPLS, LeastSquares, ParafacLS
from rismp_torch.receivers.bvamp import BVAMP
from rismp_torch.receivers.loop import Control, Stage, State
from rismp_torch.receivers.path_em import PathEM
from rismp_torch.receivers.pursuit import DSOMP, OMP
from rismp_torch.receivers.scheduled import ScheduledEM

__all__ = [
    "BAMP",
    "BUTAMP",
    "BVAMP",
    "DSOMP",
    "OMP",
    "BiGAMPLS",
    "Control",
    "LeastSquares",
    "ParafacLS",
    "PathEM",
    "Progress",
    "Receiver",
    "ScheduledEM",
    "Stage",
    "State",
]
