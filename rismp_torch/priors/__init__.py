"""What is believed of one entry: denoise, sample, learn."""

from rismp_torch.priors.base import Belief, Message, Prior
from rismp_torch.priors.constellation import Constellation, PointSet
from rismp_torch.priors.gaussian import BernoulliGaussian, Gaussian, GaussianMixture
from rismp_torch.priors.known import KnownEntries, SideInformation

__all__ = [
    "Belief",
    "BernoulliGaussian",
    "Constellation",
    "Gaussian",
    "GaussianMixture",
    "KnownEntries",
    "Message",
    "PointSet",
    "Prior",
    "SideInformation",
]
