"""Radio impairments. Each has one class, which both simulates it and fits it to received frames."""

from rismp_torch.impairments.additive import Bursts, DCOffset, Interference
from rismp_torch.impairments.base import Air, Effect, Impairment, Leftover
from rismp_torch.impairments.carrier import CarrierOffset
from rismp_torch.impairments.hardware import Chains, States
from rismp_torch.impairments.settings import Gain, PhaseNoise, Timing

__all__ = [
    "Air",
    "Bursts",
    "CarrierOffset",
    "Chains",
    "DCOffset",
    "Effect",
    "Gain",
    "Impairment",
    "Interference",
    "Leftover",
    "PhaseNoise",
    "States",
    "Timing",
]
