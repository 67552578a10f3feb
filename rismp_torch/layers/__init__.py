"""One batched module per message-passing step."""

from rismp_torch.layers.paper.bilinear import BilinearLayer, BilinearMemory, Prediction
from rismp_torch.layers.paper.rows import AMPSolver, RowMemory, RowProblem, RowSolver, UTAMPSolver
from rismp_torch.layers.vamp.exchange import Block, Cavity, Fit, LinearStep, Variable, exchange
from rismp_torch.layers.vamp.linear import ColumnStep, Eigen, GaussianColumnStep, KroneckerStep, RowStep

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
