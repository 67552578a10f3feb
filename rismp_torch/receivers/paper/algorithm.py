"""Algorithms 1 and 2 of Wei et al., as printed: two bilinear layers, U = Hb X and Y = Q U, for Q = Hr Φ.

When to stop, how to damp and what a high SNR needs are not here: see `receiver` and `safeguards`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from rismp_torch.layers.denoiser import Denoiser, GaussianProduct
from rismp_torch.layers.paper.bilinear import BackwardPass, BilinearLayer, BilinearMemory, Prediction
from rismp_torch.layers.paper.output import OutputLayer, OutputMemory
from rismp_torch.layers.paper.rows import RowMemory
from rismp_torch.numerics.tensors import power
from rismp_torch.priors import Belief, KnownEntries, Message, Prior
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.known_rows import h_b_prior, no_message, start_rows
from rismp_torch.receivers.stage import State


@dataclass(frozen=True)
class TwoLayerState(State):
    """What the two layers carry between iterations.

    Attributes:
        x, h_b, u: the beliefs about X (B, M, T), Hb (B, N, M) and U = Hb X (B, N, T).
        q: the belief about the rows of Q that are in use, (B, Kp or K, N).
        u_prediction: what Hb and X alone say of U.
        first, second: the damped messages of the layers U = Hb X and Y = Q U.
        data_message: the likelihood of each data symbol, (B, M, T − Tp).
        noise_var: the working N0, (B, 1, 1).
        row_misfit: the mean squared residual in each row of y, (B, rows, 1).
        q_prior: None while the known rows are used alone.
        rows: the inner solve's warm start; None while there is no inner solve.
        slowness: the factor that tightens the tolerance in a frame that converges slowly, (B, 1, 1).
    """

    x: Belief
    h_b: Belief
    u: Belief
    q: Belief
    u_prediction: Prediction
    first: BilinearMemory
    second: BilinearMemory | OutputMemory
    data_message: Message
    noise_var: Tensor
    row_misfit: Tensor
    x_prior: KnownEntries
    h_b_prior: Prior
    q_prior: KnownEntries | None = None
    rows: RowMemory | None = None
    slowness: Tensor | float = 1.0


class FirstLayer(nn.Module):
    """The layer U = Hb X: Algorithm 1 from U back to Hb and X, then Algorithm 2 forward to U again."""

    def __init__(self) -> None:
        super().__init__()
        self.backward_pass = BackwardPass()
        self.x_denoiser = Denoiser()
        self.h_b_denoiser = Denoiser()
        self.bilinear = BilinearLayer()
        self.u_posterior = GaussianProduct()

    def forward(self, state: TwoLayerState, to_u: Message, control: Control) -> TwoLayerState:
        """Return ``state`` with the beliefs about X, Hb and U that follow from the message ``to_u`` (B, N, T)."""
        damping = control.damping
        pilots = state.x_prior.values.shape[2]

        # Algorithm 1, lines 10 to 17: from U to the data and Hb.
        first, to_h_b, to_x = self.backward_pass(
            self.bilinear, state.h_b, state.x, state.u_prediction, to_u, state.first, damping, exact_columns=pilots
        )

        # Algorithm 2, lines 1 to 4: the posteriors of X and Hb.
        x = state.x_prior.complete(self.x_denoiser(control.denoiser("x", state.x_prior.prior), to_x))
        h_b = self.h_b_denoiser(control.denoiser("h_b", state.h_b_prior), to_h_b)

        # Algorithm 2, lines 5 to 10: U from those, and its posterior.
        u_prediction = self.bilinear.corrected(self.bilinear(h_b, x, exact_columns=pilots), first, damping)
        u = self.u_posterior(self.bilinear.cavity(u_prediction, first, damping), to_u)

        return replace(
            state,
            x=x,
            h_b=h_b,
            u=u,
            u_prediction=u_prediction,
            first=first,
            data_message=to_x,
            x_prior=state.x_prior.learn(to_x),
            h_b_prior=state.h_b_prior.learn(to_h_b),
        )


def first_state(
    layer: BilinearLayer, second: BilinearLayer | OutputLayer, problem: Problem, h_b: Belief, data: Belief
) -> TwoLayerState:
    """Return the state on the known rows, from first beliefs about Hb (B, N, M) and the ``data`` (B, M, T − Tp)."""
    q = start_rows(problem)
    x_prior = KnownEntries(problem.x_prior, problem.pilots, dim=-1)
    x = x_prior.complete(data)
    prediction = layer(h_b, x)
    u = Belief(prediction.mean, prediction.v)
    first = layer.start(h_b, x, prediction)
    return TwoLayerState(
        residual=power(problem.y[:, : q.mean.shape[1]]),
        change=torch.ones_like(problem.noise_var),
        x=x,
        h_b=h_b,
        u=u,
        q=q,
        u_prediction=layer.corrected(prediction, first, 1.0),
        first=first,
        second=second.start(q.mean, u) if isinstance(second, OutputLayer) else second.start(q, u, second(q, u)),
        data_message=no_message(problem.y, *data.mean.shape[1:]),
        noise_var=problem.noise_var,
        row_misfit=torch.zeros_like(q.var[..., :1]),
        x_prior=x_prior,
        h_b_prior=h_b_prior(problem),
    )
