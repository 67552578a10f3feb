"""BAMP and BUTAMP: the printed `algorithm`, with its stages, its inner solve for Q, and when to stop."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.layers.denoiser import Denoiser
from rismp_torch.layers.paper.bilinear import BackwardPass, BilinearLayer, BilinearMemory, Prediction
from rismp_torch.layers.paper.output import OutputLayer, OutputMemory
from rismp_torch.layers.paper.rows import AMPSolver, RowProblem, RowSolver, UTAMPSolver
from rismp_torch.layers.vamp.entrywise import SteadyUTAMPSolver
from rismp_torch.layers.vamp.start import LinearStart
from rismp_torch.numerics.products import add_product, product
from rismp_torch.numerics.tensors import damp, frame_mean, positive, power, relative_change, row_power
from rismp_torch.priors import Belief, KnownEntries, Message
from rismp_torch.priors.vectors import working_copy
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.checks import check_count, check_share, check_switch
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.quantiser import Cells
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.bvamp.receiver import BVAMP
from rismp_torch.receivers.calibration.power import within_shown_power
from rismp_torch.receivers.calibration.witness import as_witnessed
from rismp_torch.receivers.compiled import compiling
from rismp_torch.receivers.control import Control, denoiser_names
from rismp_torch.receivers.joint.detection import prior_after_correction
from rismp_torch.receivers.known_rows import (
    KnownRowsReceiver,
    flat_belief,
    has_coupled_prior,
    q_prior,
    solution_from_q,
    start_rows,
)
from rismp_torch.receivers.paper import tuning as tuned
from rismp_torch.receivers.paper.algorithm import FirstLayer, TwoLayerState, first_state
from rismp_torch.receivers.paper.safeguards import (
    Cooling,
    calibrated_beliefs,
    is_cooled,
    refit_rows,
    rules_for,
    whiten_means,
)
from rismp_torch.receivers.progress import Tally
from rismp_torch.receivers.rerun import again
from rismp_torch.receivers.stage import Stage


class TwoLayerReceiver(KnownRowsReceiver):
    """Algorithms 1 and 2: first on the known rows alone, then on all rows. A subclass gives the `inner_solver`.

    Args:
        damping: the weight of the layers' new messages; where it starts, if ``adaptive``.
        adaptive: on a worse residual, go back and halve the damping; otherwise let it grow.
        inner_damping, inner_adaptive: the same for the inner solve, whose damping never grows past its start.
        inner_steps: steps of the inner solve per iteration. With 0, the second layer updates Q itself.
        max_iterations: the cap on each of the two stages.
        epsilon: stop by the paper's rule with this ε, and not by one tied to the noise and the damping.
        printed: start from the priors, keep a variance for each entry, and watch all slots, as the paper does.
            Without an inner solve it always does.

    Attributes:
        linear_start: gives the stage on the known rows its first Hb and X. With None, it starts from the priors.
        solver: the inner solve for Q, if ``inner_steps`` is above 0.
        second: the layer Y = Q U. It is an `OutputLayer`, or as printed a `BilinearLayer` with its ``second_backward``.
        first: the layer U = Hb X, with the denoisers of X and Hb.
        q_denoiser: Q's denoiser, if there is no inner solve.
    """

    noise_slowness = 1.0
    basis_lifetime: int | None = None
    fits_impairments = seeks_faults = True
    features: Mapping[str, str] = MappingProxyType({"adc": "uses"})

    trainable: tuple[str, ...] = (
        *("damping", "inner_damping", "noise", "q_error_as_noise", "u_error_as_noise"),
        *denoiser_names("x", "h_b", "q"),
    )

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
        printed: bool = False,
    ) -> None:
        super().__init__()
        self.damping = check_share("damping", damping)
        self.adaptive = check_switch("adaptive", adaptive)
        self.inner_damping = check_share("inner_damping", inner_damping)
        self.inner_adaptive = check_switch("inner_adaptive", inner_adaptive)
        self.inner_steps = check_count("inner_steps", inner_steps, least=0)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.printed = check_switch("printed", printed)
        self._saves_work = self.inner_steps > 0 and not printed
        self.epsilon = None if epsilon is None else check_share("epsilon", epsilon)
        self.linear_start = LinearStart() if self._saves_work else None
        if self.inner_steps:
            self.solver = self.inner_solver()
        self.second = OutputLayer() if self._saves_work else BilinearLayer()
        if not self._saves_work:
            self.second_backward = BackwardPass()
        self.first = FirstLayer()
        if not self.inner_steps:
            self.q_denoiser = Denoiser()

    def inner_solver(self) -> RowSolver:
        """Return a new module for the inner solve."""
        raise NotImplementedError

    def stages(self, problem: Problem) -> list[Stage]:
        rules = rules_for(problem)
        starts_linearly = self._starts_linearly(problem)
        known = Stage(
            self._linear_start if starts_linearly else self.start,
            self.step,
            self.max_iterations,
            tolerance=rules.tolerances[0],
            epsilon=self.epsilon,
            damping=self.damping,
            slack=rules.slack if self.adaptive else None,
            max_pace=rules.max_pace,
            adaptive=self.adaptive,
            reported=lambda state: (state.x.var, state.h_b.var, state.q.var, state.noise_var, state.change),
            compile_from=tuned.COMPILE_SHORT_STAGE_FROM if starts_linearly else tuned.COMPILE_FROM,
            first_step_differs=not starts_linearly,
            rough=rules.rough and self.epsilon is None,  # A fixed ε can lie below the steps that bfloat16 causes.
        )
        undo = self.adaptive or (self.inner_adaptive and self.inner_steps > 0)
        is_detected = starts_linearly and not problem.x_prior.is_gaussian
        everything = replace(
            known,
            enter=self.add_rows,
            tolerance=rules.tolerances[1] * (tuned.DETECTED_TOLERANCE if is_detected else 1),
            slack=rules.slack if undo else None,
            compile_from=tuned.COMPILE_FROM,
            first_step_differs=True,
            renewal=self.basis_lifetime if starts_linearly else None,
        )
        if not (self.adaptive and self.inner_steps and rules.hurries):
            return [known, everything]
        return [
            replace(known, tolerance=tuned.ROUGH_START_TOLERANCE),
            replace(everything, first_pace=tuned.INNER_SOLVE_PACE, max_pace=tuned.INNER_SOLVE_PACE),
        ]

    def unrolled_stages(self, problem: Problem) -> tuple[Stage, Stage]:
        # The weights were trained for the iterations after a start from the priors, so skip the linear start.
        known, everything = super().unrolled_stages(problem)
        return replace(known, enter=self.start), everything

    def _starts_linearly(self, problem: Problem) -> bool:
        """With fewer pilots or known rows than users, neither Hb nor X follows from a linear step."""
        users, pilots = problem.pilots.shape[1:]
        is_determined = min(pilots, problem.known_rows.shape[1]) >= users
        return self.linear_start is not None and is_determined and not has_coupled_prior(problem)

    def start(self, problem: Problem, previous: None = None) -> TwoLayerState:
        """Return the state on the known rows, with Hb and the data at their priors."""
        sizes = problem.sizes
        h_b = flat_belief(problem.y, sizes.elements, sizes.users)
        data = flat_belief(problem.y, sizes.users, sizes.slots - sizes.pilots)
        return first_state(self.first.bilinear, self.second, problem, h_b, data)

    def _linear_start(self, problem: Problem, previous: None = None) -> TwoLayerState:
        q = start_rows(problem)
        level = Cooling.at(problem, problem.noise_var, 0, self.max_iterations, True).level
        y = problem.y[:, : q.mean.shape[1]]
        assert self.linear_start is not None
        h_b, data = self.linear_start(y, q, problem.pilots, level, problem.h_b_prior, problem.x_prior)
        return first_state(self.first.bilinear, self.second, problem, h_b, data)

    def add_rows(self, problem: Problem, state: TwoLayerState) -> TwoLayerState:
        """Extend ``state`` from the known rows to all rows."""
        prior, open_rows = q_prior(problem)
        q = prior.complete(open_rows)
        # An element's scale converges as fast as the known rows measure it, so the faintest sets the tolerance.
        seen = row_power(problem.known_rows.mT).detach()
        slowness = tuned.USUAL_FAINTEST * frame_mean(seen) / positive(seen.amin(1, keepdim=True))
        return replace(
            state,
            slowness=slowness.square().clamp(1, rules_for(problem).max_slowness),
            residual=frame_mean(self._row_misfit(problem.y, q, state)),
            row_misfit=torch.zeros_like(q.var[..., :1]),
            q=q,
            q_prior=prior,
            rows=self.solver.start(open_rows, problem.pilots.shape[1]) if self.inner_steps else None,
            second=self._on_all_rows(state.second, q, state.u),
        )

    def _on_all_rows(self, old: BilinearMemory | OutputMemory, q: Belief, u: Belief) -> BilinearMemory | OutputMemory:
        """Return the second layer's memory with the rows that are new in ``q``."""
        known = old.s.shape[1]
        if isinstance(old, OutputMemory):
            return replace(old, s=pad(old.s, (0, 0, 0, q.mean.shape[1] - known)))
        assert isinstance(self.second, BilinearLayer)
        prediction = self.second(q, u, q.mean.shape[1] * bool(self.inner_steps))
        if self.inner_steps:
            # The inner solve comes first, and leaves the new rows about as well predicted as the known ones.
            v = frame_mean(old.v).expand_as(prediction.v)
            prediction = Prediction(prediction.mean, v, v)
        fresh = self.second.start(q, u, prediction)
        names = ("s", "v_s", "v_bar", "v", "a")
        return replace(
            old, **{name: torch.cat([getattr(old, name), getattr(fresh, name)[:, known:]], 1) for name in names}
        )

    def step(self, problem: Problem, state: TwoLayerState, control: Control) -> TwoLayerState:
        """Set the working noise level, run the inner solve and the paper's iteration, and measure the progress."""
        state = replace(state, h_b_prior=working_copy(state.h_b_prior), q_prior=working_copy(state.q_prior))
        cap = control.max_iterations or self.max_iterations
        cooled_for = 0 if state.q_prior is None else control.iteration
        cooling = Cooling.at(problem, state.noise_var, cooled_for, cap, self.inner_steps > 0)
        row_noise = cooling.row_noise(problem, state.row_misfit)
        if state.rows is None:
            # Without an inner solve, rows resolve slowly, and slower with less weight. So discount them only late.
            is_late = 2 * control.iteration >= cap
            row_noise = cooling.level + is_late * (row_noise - cooling.level)

        state = self._solve_rows(problem, replace(state, noise_var=cooling.level), row_noise, control)
        y = problem.y[:, : state.q.mean.shape[1]]
        noise = control.scaled("noise", row_noise)
        second_layer = self._by_rows if self._saves_work else self._as_printed
        second, to_u, to_q = second_layer(problem, state, y, noise, control)
        new = self.first(replace(state, second=second), to_u, control)
        if to_q is not None and new.q_prior is not None:
            # Algorithm 2, lines 11 and 12: the posterior of Q.
            open_rows = self.q_denoiser(control.denoiser("q", new.q_prior.prior), to_q)
            new = replace(new, q=new.q_prior.complete(open_rows), q_prior=new.q_prior.learn(to_q))
        row_misfit = self._row_misfit(y, new.q, new)
        v_s = second.v_s[:, :1] / y.shape[1] if self._saves_work else second.v_s
        return replace(
            new,
            residual=cooling.residual(problem, row_misfit),
            row_misfit=row_misfit,
            change=self._change(problem, state, new, cooling),
            noise_var=learn_noise(
                problem, state.noise_var, self._watched(second.s), self._watched(v_s), control.damping
            ),
        )

    def _q_error(self, problem: Problem, state: TwoLayerState, control: Control) -> Tensor:
        """Return the noise (B, rows, 1) that Q's error adds to y. An inner solve has absorbed a part of it."""
        share = 1.0 if state.rows is None else control.scaled("q_error_as_noise", rules_for(problem).q_error_as_noise)
        return state.q.var @ (share * row_power(state.u.mean))

    def _as_printed(
        self, problem: Problem, state: TwoLayerState, y: Tensor, noise: Tensor, control: Control
    ) -> tuple[Any, Message, Message | None]:
        """Return the second layer's memory and its messages to U and to Q, with a variance for each entry."""
        assert isinstance(self.second, BilinearLayer) and isinstance(state.second, BilinearMemory)
        given = problem.known_rows.shape[1] if problem.known_rows_var is None else 0
        given = given if state.rows is None else y.shape[1]
        output = self.second(state.q, state.u, given)
        observed = Message(1 / noise, y * (1 / noise))
        if state.rows is not None:
            output = replace(output, v=output.v + self._q_error(problem, state, control))
        if problem.cells is not None:
            output = self.second.corrected(output, state.second, control.damping)
            observed = _converted(problem.cells, self.second.cavity(output, state.second, control.damping), noise)
        # Algorithm 1, lines 2 to 9.
        memory, to_q, to_u = self.second_backward(
            self.second, state.q, state.u, output, observed, state.second, control.damping, exact_rows=given
        )
        return memory, to_u, to_q if state.rows is None else None

    def _by_rows(
        self, problem: Problem, state: TwoLayerState, y: Tensor, noise: Tensor, control: Control
    ) -> tuple[Any, Message, Message | None]:
        """Return what `_as_printed` does, but with all of Q taken as known, and its error as noise."""
        assert isinstance(self.second, OutputLayer) and isinstance(state.second, OutputMemory)
        q = state.q.mean
        is_exact = state.rows is None and problem.known_rows_var is None
        q_error = 0 if is_exact else self._q_error(problem, state, control)
        if problem.cells is None:
            # Full precision: bfloat16's error here would move U as much as the last steps do.
            residual = add_product(y, q, state.u.mean, -1)
        else:
            cavity = self.second.cavity(mean := product(q, state.u.mean), q, state.second)
            observed = _converted(problem.cells, replace(cavity, var=cavity.var + q_error), noise)
            noise = observed.precision.maximum(tuned.LEAST_PRECISION / noise).reciprocal()
            residual = (observed.weighted_mean - observed.precision * mean) * noise
        memory, to_u = self.second(residual, noise + q_error, q, state.u, state.second, control.damping)
        return memory, to_u, None

    def reobserved(self, problem: Problem, state: TwoLayerState) -> TwoLayerState:
        prior = prior_after_correction(problem, state.x_prior.prior)
        return replace(state, x_prior=KnownEntries(prior, problem.pilots, dim=-1))

    def _watched(self, values: Tensor) -> Tensor:
        """Return some of the slots of ``values`` (B, rows, T): enough to steer the damping and the stop."""
        return values[..., :: max(values.shape[2] // tuned.WATCHED_SLOTS, 1)] if self._saves_work else values

    def _row_misfit(self, y: Tensor, q: Belief, state: TwoLayerState) -> Tensor:
        u = self._watched(state.u_prediction.mean).contiguous()
        return row_power(add_product(self._watched(y), q.mean, u, -1, rough=True))

    def _solve_rows(self, problem: Problem, state: TwoLayerState, row_noise: Tensor, control: Control) -> TwoLayerState:
        """The inner solve of section III-C: refine Q's open rows from Y = Q Û + W."""
        if state.rows is None or state.q_prior is None:
            return state
        fixed = state.q_prior.values.shape[1]
        a, whitener = whiten_means(state.h_b, state.x)
        u_error = frame_mean(state.u.var) * (1.0 if control.is_first else tuned.U_ERROR_AS_NOISE)
        u_error = frame_mean(state.u_prediction.v) if rules_for(problem).doubts_u else u_error
        u_error = problem.phases.shape[2] * control.scaled("u_error_as_noise", u_error)
        # An unresolved row's residual lies in M of the T slots' dimensions.
        excess = (row_noise[:, fixed:] - state.noise_var) * (state.x.mean.shape[2] / state.x.mean.shape[1])
        noise = (state.noise_var + u_error).maximum(tuned.RESIDUAL_AS_NOISE * (not control.is_first) * state.residual)
        started_linearly = self._starts_linearly(problem) and not control.parameters
        is_familiar = started_linearly and not (control.is_first or control.renews)
        rows = RowProblem(product(problem.y[:, fixed:], whitener, rough=True), a, noise, excess, is_familiar)
        pace = control.pace.clamp_max(1) if self.inner_adaptive else torch.ones_like(control.pace)
        first_steps = tuned.FIRST_INNER_STEPS_AFTER_LINEAR_START if started_linearly else tuned.FIRST_INNER_STEPS
        memory, message = self.solver(
            rows,
            control.denoiser("q", state.q_prior.prior),
            state.rows,
            first_steps if control.is_first else self.inner_steps,
            control.share("inner_damping", self.inner_damping * pace),
        )
        q = state.q_prior.complete(memory.q)
        second = state.second
        second = replace(second, a=q.mean) if control.is_first and isinstance(second, BilinearMemory) else second
        return replace(state, q=q, rows=memory, q_prior=state.q_prior.learn(message), second=second)

    def _change(self, problem: Problem, old: TwoLayerState, new: TwoLayerState, cooling: Cooling) -> Tensor:
        """Return the change (B, 1, 1) that the loop stops on. With ``epsilon`` it is the paper's, that of U alone."""
        u_old, u_new = old.u_prediction.mean, new.u_prediction.mean
        u_old, u_new = (u_old, u_new) if self.epsilon else (self._watched(u_old), self._watched(u_new))
        change = relative_change(u_old, u_new)
        on_all_rows = old.q_prior is not None
        if self.epsilon is None:
            change = torch.maximum(change, relative_change(self._watched(old.x.mean), self._watched(new.x.mean)))
            if not on_all_rows:
                # A start only has to be as good as the working noise level.
                return torch.where(cooling.active, change * problem.noise_var / cooling.level, change)
            if old.rows is None:
                # Without an inner solve, Q is the last to settle.
                change = torch.maximum(change, relative_change(old.q.mean, new.q.mean))
            elif self._saves_work:
                # Towards 0 dB the factor falls to 1 again, since further steps would only fit the noise.
                by_noise = (problem.noise_share / tuned.USUAL_NOISE).sqrt() * (1 - problem.noise_share) ** 3
                change = change * by_noise.clamp(1, self.noise_slowness) * new.slowness
        return change + cooling.unfinished if on_all_rows else change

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
        h_b = state.h_b
        q = self._refitted(problem, state) if cooled else state.q
        if state.q_prior is not None:
            h_b, q = calibrated_beliefs(problem, state.x, h_b, q, state.q_prior, problem.bound_noise(state.noise_var))
        return self._report(problem, replace(state, h_b=h_b, q=q))

    def weigh_rivals(self, problem: Problem, state: TwoLayerState, answer: Answer, tally: Tally) -> Answer:
        """Where the hops look unresolved, take their errors from BVAMP."""
        known = problem.sizes.known_rows
        is_checked = self.seeks_faults and known < problem.sizes.antennas and not has_coupled_prior(problem)
        if answer.h_r is None or answer.h_b is None or not is_checked or self.max_iterations < tuned.WITNESS_FROM:
            return answer

        def witnessed(ours: Answer, some: Problem, tally: Tally) -> Answer:
            with compiling(None):
                witness = BVAMP().solve(some, tally)
            return as_witnessed(ours, within_shown_power(some, witness), known)

        usual = tuned.DOUBTFUL + tuned.DOUBTFUL_BY_NOISE * problem.noise_share
        is_unresolved = frame_mean(answer.h_r.var[:, known:]) > usual
        return again(answer, is_unresolved | (power(answer.h_b.mean) > tuned.TOO_STRONG), witnessed, problem, tally)


def _converted(cells: Cells, cavity: Belief, noise: Tensor) -> Message:
    """Return the converters' exact likelihood. Their distortion is part of ``noise``."""
    return cells.message(cavity, (noise - cells.distortion).maximum(tuned.LEAST_THERMAL * cells.distortion))


def learn_noise(problem: Problem, noise_var: Tensor, s: Tensor, v_s: Tensor, damping: Tensor) -> Tensor:
    """Move N0 (B, 1, 1) towards EM's fixed point, at which the output layer's |s̃|² and v_s agree."""
    return problem.bound_noise(damp(noise_var, noise_var * power(s) / positive(frame_mean(v_s)), damping))


class BAMP(TwoLayerReceiver):
    """The paper's BAMP, whose inner solve is AMP. `TwoLayerReceiver` lists the settings."""

    def inner_solver(self) -> RowSolver:
        return AMPSolver()


class BUTAMP(TwoLayerReceiver):
    """The paper's BUTAMP, whose inner solve is UTAMP. `TwoLayerReceiver` lists the settings."""

    noise_slowness = tuned.UTAMP_NOISE_SLOWNESS
    basis_lifetime = tuned.BASIS_LIFETIME

    def inner_solver(self) -> RowSolver:
        return UTAMPSolver() if self.printed else SteadyUTAMPSolver()
