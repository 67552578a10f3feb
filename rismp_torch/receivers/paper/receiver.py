"""The paper's two receivers: two bilinear layers, with an inner solve for Q."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.layers.bilinear import BilinearLayer, BilinearMemory, Prediction, combine
from rismp_torch.layers.rows import AMPSolver, RowMemory, RowProblem, RowSolver, UTAMPSolver
from rismp_torch.numerics.products import add_product, product
from rismp_torch.numerics.tensors import abs2, damp, frame_mean, positive, power, relative_change, row_power
from rismp_torch.priors import Belief, KnownEntries, Message, Prior
from rismp_torch.problem import Problem, Solution
from rismp_torch.problem.checks import check_count, check_share, check_switch
from rismp_torch.receivers.known_rows import (
    KnownRowsReceiver,
    flat_belief,
    no_message,
    q_prior,
    solution_from_q,
    start_rows,
)
from rismp_torch.receivers.loop import Control, Stage, State
from rismp_torch.receivers.paper.safeguards import Cooling, honest_beliefs, is_cooled, refit_rows, whiten_means

# These were tuned on seed 1000; docs/algorithms.md gives the reasons.
_START_TOLERANCE, _TOLERANCE = 2e-2, 8e-3
_SLACK, _MAX_PACE = 0.02, 1.5
# An inner solve fits Q to y at once, so the layers need a rougher start and bear longer steps.
_BOLD_START_TOLERANCE, _BOLD_PACE = 0.1, 2.0
_FIRST_INNER_STEPS = 14
_Q_ERROR_AS_NOISE, _U_ERROR_AS_NOISE = 0.15, 0.4


@dataclass(frozen=True)
class TwoLayerState(State):
    """Beliefs about X, Hb, U = Hb X and the rows of Q in use, with the memory of both layers.

    ``q_prior`` is None while the known rows are used alone, and ``rows`` while there is no inner solve.
    """

    x: Belief
    h_b: Belief
    u: Belief
    q: Belief
    u_prediction: Prediction
    first: BilinearMemory
    second: BilinearMemory
    data_message: Message
    noise_var: Tensor
    row_misfit: Tensor
    x_prior: KnownEntries
    h_b_prior: Prior
    q_prior: KnownEntries | None = None
    rows: RowMemory | None = None


class TwoLayerReceiver(KnownRowsReceiver):
    """Algorithms 1 and 2: first on the known rows alone, then on all rows. A subclass sets the inner ``solver``.

    Args:
        damping: the weight of the layers' new messages; where it starts, if ``adaptive``.
        adaptive: on a worse residual, go back and halve the damping; otherwise let it grow.
        inner_damping, inner_adaptive: the same for the inner solve, whose damping never grows past its start.
        inner_steps: steps of the inner solve per iteration. With 0, the second layer updates Q itself.
        max_iterations: the cap on each of the two stages.
        epsilon: stop by the paper's rule with this ε, and not by one tied to the noise and the damping.
    """

    solver: RowSolver

    def __init__(
        self,
        *,
        damping: float = 0.4,
        adaptive: bool = True,
        inner_damping: float = 0.7,
        inner_adaptive: bool = True,
        inner_steps: int = 2,
        max_iterations: int = 200,
        epsilon: float | None = None,
    ) -> None:
        super().__init__()
        self.layer = BilinearLayer()
        self.damping, self.adaptive = check_share("damping", damping), check_switch("adaptive", adaptive)
        self.inner_damping = check_share("inner_damping", inner_damping)
        self.inner_adaptive = check_switch("inner_adaptive", inner_adaptive)
        self.inner_steps = check_count("inner_steps", inner_steps, least=0)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.epsilon = None if epsilon is None else check_share("epsilon", epsilon)

    def stages(self, problem: Problem) -> list[Stage]:
        # Dense channels are ill-conditioned in practice, so a small step still leaves far to go.
        patience = 0.03 if problem.h_b_prior.is_gaussian else 1.0
        known = Stage(
            self.start,
            self.step,
            self.max_iterations,
            tolerance=_START_TOLERANCE * patience,
            epsilon=self.epsilon,
            damping=self.damping,
            slack=_SLACK if self.adaptive else None,
            max_pace=_MAX_PACE,
            adaptive=self.adaptive,
        )
        undo = self.adaptive or (self.inner_adaptive and self.inner_steps > 0)
        everything = replace(
            known, enter=self.add_rows, tolerance=_TOLERANCE * patience, slack=_SLACK if undo else None
        )
        if not (self.adaptive and self.inner_steps) or problem.h_b_prior.is_gaussian:
            return [known, everything]
        return [
            replace(known, tolerance=_BOLD_START_TOLERANCE),
            replace(everything, first_pace=_BOLD_PACE, max_pace=_BOLD_PACE),
        ]

    def start(self, problem: Problem, previous: None = None) -> TwoLayerState:
        """Return the state on the known rows before the first iteration."""
        y, (_, users, pilots), elements = problem.y, problem.pilots.shape, problem.phases.shape[2]
        x_prior = KnownEntries(problem.x_prior, problem.pilots, dim=-1)
        x = x_prior.complete(flat_belief(y, users, y.shape[2] - pilots))
        h_b, q = flat_belief(y, elements, users), start_rows(problem)
        prediction = self.layer(h_b, x)
        u = Belief(prediction.mean, prediction.v)
        return TwoLayerState(
            residual=power(y[:, : q.mean.shape[1]]),
            change=torch.ones_like(problem.noise_var),
            x=x,
            h_b=h_b,
            u=u,
            q=q,
            u_prediction=prediction,
            first=self.layer.start(h_b, x, prediction),
            second=self.layer.start(q, u, self.layer(q, u)),
            data_message=no_message(y, users, y.shape[2] - pilots),
            noise_var=problem.noise_var,
            row_misfit=torch.zeros_like(q.var[..., :1]),
            x_prior=x_prior,
            h_b_prior=problem.h_b_prior,
        )

    def add_rows(self, problem: Problem, state: TwoLayerState) -> TwoLayerState:
        """Extend ``state`` from the known rows to all rows."""
        prior, open_rows = q_prior(problem)
        q, known, old = prior.complete(open_rows), problem.known_rows.shape[1], state.second
        prediction = self.layer(q, state.u)
        residual = power(problem.y - product(q.mean, state.u_prediction.mean))
        rows = None
        if self.inner_steps:
            rows = RowMemory(open_rows, problem.y.new_zeros(*open_rows.mean.shape[:2], problem.pilots.shape[1]))
            # The inner solve comes first, and leaves the new rows about as well predicted as the known ones.
            v = frame_mean(old.v).expand_as(prediction.v)
            prediction = Prediction(prediction.mean, v, v)
        fresh = self.layer.start(q, state.u, prediction)
        joined = {
            name: torch.cat([getattr(old, name), getattr(fresh, name)[:, known:]], 1)
            for name in ("s", "v_s", "v_bar", "v", "a")
        }
        return replace(
            state,
            residual=residual,
            row_misfit=torch.zeros_like(q.var[..., :1]),
            q=q,
            q_prior=prior,
            rows=rows,
            second=replace(old, **joined),
        )

    def _solve_rows(self, problem: Problem, state: TwoLayerState, row_noise: Tensor, control: Control) -> TwoLayerState:
        """Refine Q's open rows from Y = Q Û + W."""
        if state.rows is None or state.q_prior is None:
            return state
        first, x = control.iteration == 0, state.x.mean
        a, whitener = whiten_means(state.h_b, state.x)
        z = product(problem.y[:, state.q_prior.values.shape[1] :], whitener)
        u_error = problem.phases.shape[2] * frame_mean(state.u.var)
        # An unresolved row's misfit lies in M of the T slots' dimensions.
        excess = (row_noise[:, state.q_prior.values.shape[1] :] - state.noise_var) * (x.shape[2] / x.shape[1])
        rows = RowProblem(z, a, state.noise_var + u_error * (1.0 if first else _U_ERROR_AS_NOISE), excess)
        pace = control.pace.clamp_max(1) if self.inner_adaptive else torch.ones_like(control.pace)
        steps = _FIRST_INNER_STEPS if first else self.inner_steps
        memory, message = self.solver(rows, state.q_prior.prior, state.rows, steps, self.inner_damping * pace)
        q = state.q_prior.complete(memory.q)
        second = replace(state.second, a=q.mean) if first else state.second
        return replace(state, q=q, rows=memory, q_prior=state.q_prior.learn(message), second=second)

    def step(self, problem: Problem, state: TwoLayerState, control: Control) -> TwoLayerState:
        """Run the inner solve, then Algorithm 1 (backward) and Algorithm 2 (forward)."""
        cooled = 0 if state.q_prior is None else control.iteration
        cooling = Cooling.at(problem, state.noise_var, cooled, self.max_iterations, self.inner_steps > 0)
        # Without an inner solve, rows take long to resolve, and one that counted for less would take longer still.
        patient = state.rows is None and 2 * control.iteration < self.max_iterations
        row_noise = cooling.level if patient else cooling.row_noise(problem, state.row_misfit)
        state = self._solve_rows(problem, replace(state, noise_var=cooling.level), row_noise, control)
        layer, damping, q, prior = self.layer, control.damping, state.q, state.q_prior
        y = problem.y[:, : q.mean.shape[1]]
        if state.rows is not None:
            # Q has just been fitted to Y: the layer takes it as given, with part of its error as noise.
            exact = y.shape[1]
            prediction = layer(q, state.u, exact)
            prediction = replace(
                prediction, v=prediction.v + q.var @ (_Q_ERROR_AS_NOISE * abs2(state.u.mean).mean(-1, keepdim=True))
            )
        else:
            exact = problem.known_rows.shape[1] if problem.known_rows_var is None else 0
            prediction = layer(q, state.u, exact)

        precision = row_noise.reciprocal()
        second = layer.backward_step(q, state.u, prediction, Message(precision, precision * y), state.second, damping)
        to_u = layer.to_right(second, q, exact_rows=exact)
        first = layer.backward_step(state.h_b, state.x, state.u_prediction, to_u, state.first, damping)
        to_x, to_h_b = layer.to_right(first, state.h_b, problem.pilots.shape[2]), layer.to_left(first, state.x)

        x, h_b = state.x_prior(to_x), state.h_b_prior(to_h_b)
        u_prediction = layer(h_b, x)
        if prior is not None and state.rows is None:
            to_q = layer.to_left(second, state.u, exact)
            q, prior = prior(to_q), prior.learn(to_q)

        change = relative_change(state.u_prediction.mean, u_prediction.mean)
        if self.epsilon is None:
            change = torch.maximum(change, relative_change(state.x.mean, x.mean))
            if prior is not None and state.rows is None:
                # Without an inner solve, Q is the last to settle.
                change = torch.maximum(change, relative_change(state.q.mean, q.mean))
        if prior is not None:
            change = change + cooling.unfinished
        elif self.epsilon is None:
            change = torch.where(cooling.active, change * problem.noise_var / cooling.level, change)
        row_misfit = row_power(add_product(y, q.mean, u_prediction.mean, -1))
        return replace(
            state,
            residual=cooling.residual(problem, row_misfit),
            row_misfit=row_misfit,
            change=change,
            x=x,
            h_b=h_b,
            u=combine(layer.cavity(u_prediction, first, damping), to_u),
            q=q,
            u_prediction=u_prediction,
            first=first,
            second=second,
            data_message=to_x,
            noise_var=learn_noise(problem, state.noise_var, second, damping),
            x_prior=state.x_prior.learn(to_x),
            h_b_prior=state.h_b_prior.learn(to_h_b),
            q_prior=prior,
        )

    def _refitted(self, problem: Problem, state: TwoLayerState) -> Belief:
        if state.q_prior is None:
            return state.q
        return refit_rows(problem, state.x, state.h_b, state.q, state.row_misfit, self.inner_steps > 0)

    def _report(self, problem: Problem, state: TwoLayerState) -> Solution:
        return solution_from_q(
            problem, state.x, state.h_b, state.q, state.noise_var, state.data_message, state.x_prior.prior
        )

    def solution(self, problem: Problem, state: TwoLayerState) -> Solution:
        return self._report(problem, replace(state, q=self._refitted(problem, state)))

    def final_solution(self, problem: Problem, state: TwoLayerState) -> Solution:
        cooled = is_cooled(problem, self.inner_steps > 0).any()
        h_b, q = state.h_b, self._refitted(problem, state) if cooled else state.q
        if state.q_prior is not None:
            h_b, q = honest_beliefs(problem, state.x, h_b, q, state.q_prior, problem.bound_noise(state.noise_var))
        return self._report(problem, replace(state, h_b=h_b, q=q))


def learn_noise(problem: Problem, noise_var: Tensor, output: BilinearMemory, damping: Tensor) -> Tensor:
    """Move N0 (B, 1, 1) towards EM's fixed point, at which the output layer's |s̃|² and v_s agree."""
    return problem.bound_noise(damp(noise_var, noise_var * power(output.s) / positive(frame_mean(output.v_s)), damping))


class BAMP(TwoLayerReceiver):
    """The paper's BAMP, whose inner solve is AMP. `TwoLayerReceiver` lists the settings."""

    solver = AMPSolver()


class BUTAMP(TwoLayerReceiver):
    """The paper's BUTAMP, whose inner solve is UTAMP. `TwoLayerReceiver` lists the settings."""

    solver = UTAMPSolver()
