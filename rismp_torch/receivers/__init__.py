"""Layers composed into algorithms, on one loop that owns damping, stopping and status."""

from rismp_torch.receivers.bamp import BAMP, BUTAMP
from rismp_torch.receivers.base import Progress, Receiver
from rismp_torch.receivers.baselines import BiGAMPLS, LeastSquares, ParafacLS
from rismp_torch.receivers.bvamp import BVAMP
from rismp_torch.receivers.loop import Control, Stage, State
from rismp_torch.receivers.scheduled import ScheduledEM

__all__ = [
    "BAMP",
    "BUTAMP",
    "BVAMP",
    "BiGAMPLS",
    "Control",
    "LeastSquares",
    "ParafacLS",
    "Progress",
    "Receiver",
    "ScheduledEM",
    "Stage",
    "State",
]
