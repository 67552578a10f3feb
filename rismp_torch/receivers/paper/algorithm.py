"""Algorithms 1 and 2 of Wei et al., as printed: two bilinear layers, U = Hb X and Y = Q U, for Q = Hr Φ.

When to stop, how to damp and what a high SNR needs are not here: see `receiver` and `safeguards`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.layers.paper.bilinear import BilinearLayer, BilinearMemory, Prediction, combine
from rismp_torch.layers.paper.output import OutputLayer, OutputMemory
from rismp_torch.layers.paper.rows import RowMemory
from rismp_torch.numerics.tensors import power
from rismp_torch.priors import Belief, KnownEntries, Message, Prior
from rismp_torch.problem import Problem
from rismp_torch.receivers.control import Control
from rismp_torch.receivers.known_rows import flat_belief, h_b_prior, no_message, start_rows
from rismp_torch.receivers.loop import State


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
        slowness: how much further than usual a step of a given size leaves to go, (B, 1, 1).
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


def from_y(
    layer: BilinearLayer, state: TwoLayerState, observed: Message, output: Prediction, exact_rows: int, damping: Tensor
) -> tuple[BilinearMemory, Message, Message | None]:
    """Algorithm 1, lines 2 to 9. Return the second layer's memory, and its messages to U and to any open rows of Q.

    Args:
        observed: the likelihood of Q U, (B, rows, T).
        output: what ``state`` predicts of Q U (Algorithm 2, lines 13 to 15).
        exact_rows: the first rows of Q, which are taken as given.
    """
    assert isinstance(state.second, BilinearMemory)
    second = layer.backward_step(state.q, state.u, output, observed, state.second, damping)
    to_q = layer.to_left(second, state.u, exact_rows) if state.rows is None and state.q_prior is not None else None
    return second, layer.to_right(second, state.q, exact_rows=exact_rows), to_q


def iterate(
    first_layer: BilinearLayer, state: TwoLayerState, to_u: Message, to_q: Message | None, control: Control
) -> TwoLayerState:
    """Run the rest of an iteration: Algorithm 1 from U back to the unknowns, then Algorithm 2 forward again."""
    x, h_b, q, q_prior, damping = state.x, state.h_b, state.q, state.q_prior, control.damping
    pilots = state.x_prior.values.shape[2]

    # Algorithm 1, lines 10 to 17: from U to the data and Hb.
    first = first_layer.backward_step(h_b, x, state.u_prediction, to_u, state.first, damping)
    to_x = first_layer.to_right(first, h_b, first_column=pilots)
    to_h_b = first_layer.to_left(first, x, exact_columns=pilots)

    # Algorithm 2, lines 1 to 4: the posteriors of X and Hb.
    x = state.x_prior.complete(control.denoiser("x", state.x_prior.prior)(to_x))
    h_b = control.denoiser("h_b", state.h_b_prior)(to_h_b)

    # Algorithm 2, lines 5 to 10: U from those, and its posterior.
    u_prediction = first_layer.corrected(first_layer(h_b, x, exact_columns=pilots), first, damping)
    u = combine(first_layer.cavity(u_prediction, first, damping), to_u)

    # Algorithm 2, lines 11 and 12: the posterior of Q.
    if to_q is not None and q_prior is not None:
        q, q_prior = q_prior.complete(control.denoiser("q", q_prior.prior)(to_q)), q_prior.learn(to_q)

    return replace(
        state,
        x=x,
        h_b=h_b,
        u=u,
        q=q,
        u_prediction=u_prediction,
        first=first,
        data_message=to_x,
        x_prior=state.x_prior.learn(to_x),
        h_b_prior=state.h_b_prior.learn(to_h_b),
        q_prior=q_prior,
    )


def first_state(layer: BilinearLayer, output: OutputLayer | None, problem: Problem) -> TwoLayerState:
    """Return the state on the known rows, with X's data and Hb at their priors. ``output`` replaces a layer."""
    y, (_, users, pilots), elements = problem.y, problem.pilots.shape, problem.phases.shape[2]
    x_prior = KnownEntries(problem.x_prior, problem.pilots, dim=-1)
    x = x_prior.complete(flat_belief(y, users, y.shape[2] - pilots))
    h_b, q = flat_belief(y, elements, users), start_rows(problem)
    prediction = layer(h_b, x)
    u, first = Belief(prediction.mean, prediction.v), layer.start(h_b, x, prediction)
    return TwoLayerState(
        residual=power(y[:, : q.mean.shape[1]]),
        change=torch.ones_like(problem.noise_var),
        x=x,
        h_b=h_b,
        u=u,
        q=q,
        u_prediction=layer.corrected(prediction, first, 1.0),
        first=first,
        second=layer.start(q, u, layer(q, u)) if output is None else output.start(q.mean, u),
        data_message=no_message(y, users, y.shape[2] - pilots),
        noise_var=problem.noise_var,
        row_misfit=torch.zeros_like(q.var[..., :1]),
        x_prior=x_prior,
        h_b_prior=h_b_prior(problem),
    )
