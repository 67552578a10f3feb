"""What is believed of one entry: denoise, sample, learn."""

from typing import TYPE_CHECKING

from rismp_torch.numerics.lazy import lazy_names

if TYPE_CHECKING:
    from rismp_torch.priors.base import Belief, Message, Prior
    from rismp_torch.priors.constellation import Constellation, PointSet
    from rismp_torch.priors.gaussian import BernoulliGaussian, Gaussian, GaussianMixture
    from rismp_torch.priors.known import KnownEntries, SideInformation
    from rismp_torch.priors.lines import Lines
    from rismp_torch.priors.vectors import VectorPrior

__all__ = [
    "Belief",
    "BernoulliGaussian",
    "Constellation",
    "Gaussian",
    "GaussianMixture",
    "KnownEntries",
    "Lines",
    "Message",
    "PointSet",
    "Prior",
    "SideInformation",
    "VectorPrior",
]
__getattr__ = lazy_names(
    __name__,
    {
        "priors.base": ("Belief", "Message", "Prior"),
        "priors.constellation": ("Constellation", "PointSet"),
        "priors.gaussian": ("BernoulliGaussian", "Gaussian", "GaussianMixture"),
        "priors.known": ("KnownEntries", "SideInformation"),
        "priors.lines": ("Lines",),
        "priors.vectors": ("VectorPrior",),
    },
)
