"""BVAMP: Q, Hb and X in turn, each by an exact linear step and its denoiser. docs/algorithms.md derives it."""

from dataclasses import replace
from functools import partial

import torch

from rismp_torch.numerics.tensors import frame_mean, positive, power, real_inner, relative_change
from rismp_torch.priors import BernoulliGaussian, KnownEntries
from rismp_torch.priors.vectors import working_copy
from rismp_torch.problem.answer import Answer
from rismp_torch.problem.checks import check_count, check_share
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.solution import Solution, Status
from rismp_torch.receivers.bvamp import tuning as tuned
from rismp_torch.receivers.bvamp.state import BVAMPState, add_rows, reobserved, start
from rismp_torch.receivers.bvamp.updates import HbUpdate, QUpdate, StageRules, XUpdate, rules_for
from rismp_torch.receivers.calibration.one_setting import at_least
from rismp_torch.receivers.choice import pick
from rismp_torch.receivers.control import Control, denoiser_names
from rismp_torch.receivers.known_rows import KnownRowsReceiver, has_coupled_prior, solution_from_q, start_rows
from rismp_torch.receivers.progress import Tally
from rismp_torch.receivers.rerun import again
from rismp_torch.receivers.stage import Stage


class BVAMP(KnownRowsReceiver):
    """The default receiver for one phase setting. It sets its own schedule.

    Args:
        max_iterations: the cap on each stage. The search with fewer pilots than users gets three times as many.
        tolerance: of the last stage. A tenth of the default gains about half a dB for twice the time.
    """

    trainable = (
        *("damping", "q_damping", "q_noise", "q_shrink", "open_row_weight", "h_b_noise", "h_b_curvature"),
        *("x_noise", "x_step", *denoiser_names("x", "h_b", "q")),
    )

    fits_impairments = seeks_faults = True

    def __init__(self, *, max_iterations: int = 200, tolerance: float = 0.085) -> None:
        super().__init__()
        self.tolerance = check_share("tolerance", tolerance)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.q_update = QUpdate()
        self.h_b_update = HbUpdate()
        self.x_update = XUpdate()

    def stages(self, problem: Problem) -> list[Stage]:
        _, users, pilots = problem.pilots.shape
        everything = Stage(
            add_rows,
            partial(self._step, StageRules()),
            self.max_iterations,
            self.tolerance,
            damping=rules_for(problem).damping,
            overshot=lambda state: state.swing > tuned.MAX_SWING,
            reported=lambda state: [
                state.noise_var,
                state.change,
                *(variable.belief.var for variable in (state.x, state.h_b, state.q) if variable),
            ],
            renewal=tuned.REFRESH,
            rough=not (has_coupled_prior(problem) or problem.h_r_prior.is_gaussian),
            compile_from=tuned.COMPILE_FROM,
        )
        known = replace(
            everything,
            enter=start,
            step=partial(self._step, StageRules(h_b_rounds=tuned.START_H_B_ROUNDS)),
            tolerance=tuned.START_TOLERANCE,
            renewal=None,
            rough=False,
            compile_from=tuned.COMPILE_START_FROM,
        )
        if pilots >= users and problem.known_rows.shape[1] >= users:
            return [known, everything]
        # Neither X nor Hb follows from the pilots and known rows alone, so both must be searched for together.
        searching = StageRules(min_curvature=tuned.MIN_TRUST, searching=True)
        search_limit = self.max_iterations * (tuned.LONG_SEARCH if pilots < users else 1)
        search = Stage(
            start,
            partial(self._step, searching),
            search_limit,
            tuned.SEARCH_TOLERANCE,
            damping=tuned.SEARCH_DAMPING,
            compile_from=tuned.COMPILE_FROM,
        )
        # Converge on the known rows first, or the other rows would lock in the errors that the search has left.
        settle = replace(
            known, enter=lambda _, state: state, tolerance=tuned.SETTLE_TOLERANCE, damping=tuned.SETTLE_DAMPING
        )
        return [search, settle, everything]

    def _step(self, rules: StageRules, problem: Problem, state: BVAMPState, control: Control) -> BVAMPState:
        state = replace(state, h_b_prior=working_copy(state.h_b_prior), q_prior=working_copy(state.q_prior))
        if (first_noise := rules_for(problem).first_noise) and problem.known_rows.shape[1] < state.h_b.mean.shape[1]:
            level = first_noise * problem.signal_power * tuned.COOLING**control.iteration
            state = replace(state, noise_var=state.noise_var.clamp_min(level))
        x_weighted, x_gram = state.weighted_x()
        new, rows = self.q_update(problem, state, control, x_weighted, x_gram)
        new, spread = self.h_b_update(new, rows, rules, control, x_weighted, x_gram)
        new = self.x_update(problem, new, rows, spread, rules, control)

        move = new.h_b.mean - state.h_b.mean
        swing = -real_inner(move, state.h_b_move) / positive(real_inner(state.h_b_move, state.h_b_move))
        change = torch.maximum(power(move) / positive(power(new.h_b.mean)), relative_change(state.x.mean, new.x.mean))
        if new.q is not None and state.q is not None:
            # Convergence is slow in a frame that has taken long, and at a low SNR, so tighten the tolerance there.
            slowness = torch.maximum(
                (state.steps / tuned.USUAL_STEPS).square(), (problem.noise_share / tuned.USUAL_NOISE).sqrt()
            )
            # Q's error can stay far above the noise, so its step is measured against that error.
            q_change = power(new.q.mean - state.q.mean) / positive(frame_mean(new.q.belief.var))
            change = torch.maximum(
                change * slowness.clamp(1, tuned.MAX_SLOWNESS), tuned.Q_CHANGE_WEIGHT * problem.noise_share * q_change
            )
        if rules.searching:
            change = torch.where(frame_mean(new.x.belief.var) < tuned.DETECTED, 0, change)
        return replace(new, change=change, h_b_move=move, steps=state.steps + 1, swing=swing.to(change.dtype))

    def weigh_rivals(self, problem: Problem, state: BVAMPState, answer: Answer, tally: Tally) -> Answer:
        """Where the known rows alone stall, only poorly determined rows can lead on. So try trusting those more.

        That needs exactly sparse hops, and Gaussian symbols: a constellation's decisions would confirm the errors.
        """
        priors = (problem.h_r_prior, problem.h_b_prior)
        is_sparse = all(isinstance(prior, BernoulliGaussian) for prior in priors)
        if state.q is None or answer.h_b is None or not (is_sparse and problem.x_prior.is_gaussian):
            return answer
        is_stalled = frame_mean(answer.h_b.var) > tuned.STALLED * problem.noise_share
        is_stalled = is_stalled & (frame_mean(state.q.belief.var) > tuned.RESOLVED)
        return again(answer, is_stalled, self._bolder, problem, tally)

    def _bolder(self, cautious: Answer, problem: Problem, tally: Tally) -> Answer:
        """Start again with less caution. Unresolved rows confirm any Hb, so the result counts only if they resolve."""
        *first, everything = self.stages(problem)

        def enter(problem: Problem, state: BVAMPState) -> BVAMPState:
            return replace(add_rows(problem, state), caution=tuned.BOLD_CAUTION * state.caution)

        last, status, start_iterations = self.run_stages(problem, tally, [*first, replace(everything, enter=enter)])
        bold = self.answer(problem, last, status, start_iterations)
        is_resolved = (frame_mean(last.q.belief.var) < tuned.RESOLVED) & (status != Status.DIVERGED).view(-1, 1, 1)
        return pick(cautious, bold, is_resolved)

    def reobserved(self, problem: Problem, state: BVAMPState) -> BVAMPState:
        return reobserved(problem, state)

    def solution(self, problem: Problem, state: BVAMPState) -> Solution:
        x = state.x.belief
        h_b = state.h_b.belief
        q = start_rows(problem)
        if state.q is not None and state.q_prior is not None:
            # The denoiser's and the linear step's means agree in a converged row. In any other, only the latter fits y.
            q = state.q_prior.complete(replace(state.q.belief, mean=state.q.mean))
            # Poorly determined rows fit any X and Hb, so the error falls only as far as those rows are resolved.
            # Their errors and Hb's confirm each other, so Hb's falls only with the root: 3 dB near the threshold.
            unresolved = frame_mean(state.q.belief.var).clamp_max(1)
            x_floor = state.start_errors[0] * unresolved
            h_b_floor = state.start_errors[1] * unresolved.sqrt()
            x, h_b = at_least(x, x_floor) if problem.x_prior.is_gaussian else x, at_least(h_b, h_b_floor)
        x = KnownEntries(problem.x_prior, problem.pilots, dim=-1).complete(x)
        return solution_from_q(problem, x, h_b, q, state.noise_var, state.x.message, state.x_prior)
