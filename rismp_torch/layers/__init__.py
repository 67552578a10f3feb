"""One batched module per message-passing step."""

from rismp_torch.layers.denoiser import Denoiser, GaussianProduct
from rismp_torch.layers.paper.bilinear import BackwardPass, BilinearLayer, BilinearMemory, Prediction
from rismp_torch.layers.paper.output import OutputLayer
from rismp_torch.layers.paper.rows import AMPSolver, RowMemory, RowProblem, RowSolver, UTAMPSolver, whiten
from rismp_torch.layers.vamp.exchange import Cavity, Exchange, Fit, LinearEstimator, LinearStep, Variable, exchange
from rismp_torch.layers.vamp.linear import ColumnStep, Eigen, GaussianColumnStep, KroneckerStep, RowStep
from rismp_torch.layers.vamp.start import LinearStart

__all__ = [
    "AMPSolver",
    "BackwardPass",
    "BilinearLayer",
    "BilinearMemory",
    "Cavity",
    "ColumnStep",
    "Denoiser",
    "Eigen",
    "Exchange",
    "Fit",
    "GaussianColumnStep",
    "GaussianProduct",
    "KroneckerStep",
    "LinearEstimator",
    "LinearStart",
    "LinearStep",
    "OutputLayer",
    "Prediction",
    "RowMemory",
    "RowProblem",
    "RowSolver",
    "RowStep",
    "UTAMPSolver",
    "Variable",
    "exchange",
    "whiten",
]
