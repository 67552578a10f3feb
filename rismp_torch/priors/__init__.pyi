from .base import Belief as Belief, Message as Message, Prior as Prior
from .constellation import Constellation as Constellation, PointSet as PointSet
from .gaussian import BernoulliGaussian as BernoulliGaussian, Gaussian as Gaussian, GaussianMixture as GaussianMixture
from .known import KnownEntries as KnownEntries, SideInformation as SideInformation
from .lines import Lines as Lines
from .vectors import VectorPrior as VectorPrior
