"""One batched module per message-passing step."""

from rismp_torch.layers.bilinear import BilinearLayer, BilinearMemory, Prediction
from rismp_torch.layers.linear import ColumnStep, Eigen, GaussianColumnStep, KroneckerStep, RowStep
from rismp_torch.layers.rows import AMPSolver, RowMemory, RowProblem, RowSolver, UTAMPSolver
from rismp_torch.layers.vamp import Block, Cavity, Fit, LinearStep, Variable, exchange

__all__ = [
    "AMPSolver",
    "BilinearLayer",
    "BilinearMemory",
    "Block",
    "Cavity",
    "ColumnStep",
    "Eigen",
    "Fit",
    "GaussianColumnStep",
    "KroneckerStep",
    "LinearStep",
    "Prediction",
    "RowMemory",
    "RowProblem",
    "RowSolver",
    "RowStep",
    "UTAMPSolver",
    "Variable",
    "exchange",
]
