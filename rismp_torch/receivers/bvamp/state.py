"""What BVAMP carries between iterations, and where each of its stages starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rismp_torch.layers.vamp.entrywise import EntrywiseKroneckerStep, first_variable, left_curvature
from rismp_torch.layers.vamp.exchange import LinearStep, Variable
from rismp_torch.layers.vamp.linear import ColumnStep, Eigen, KroneckerStep, RowStep
from rismp_torch.numerics.batches import map_frames
from rismp_torch.numerics.linalg import add_diagonal
from rismp_torch.numerics.products import gram_matrix, product
from rismp_torch.numerics.tensors import frame_mean, power, real_inner
from rismp_torch.priors import KnownEntries, Prior
from rismp_torch.problem.problem import Problem
from rismp_torch.receivers.joint.detection import prior_after_correction
from rismp_torch.receivers.known_rows import flat_belief, h_b_prior, q_prior, start_rows
from rismp_torch.receivers.stage import State


@dataclass(frozen=True)
class RowMoments:
    """What some rows of Q and Y say about U = Hb X: E[QᴴQ] (B, N, N), Q̂ᴴ Y and ‖Y‖² in float64.

    Y is as in `BVAMPState.y`, so ``matched`` is (B, N, M + T − Tp).
    """

    gram: Tensor
    matched: Tensor
    energy: Tensor


@dataclass(frozen=True)
class Curvature:
    """Q's factor of the curvature in Hb's step, the share of it that is information, and the rows' mean weight."""

    left: Eigen | Tensor
    trust: Tensor
    weight: Tensor

    def step(self, gradient: Callable[[Tensor], Tensor], right: Tensor, trust: Tensor) -> LinearStep:
        """Return Hb's linear step, with X's side ``right`` (B, M, M)."""
        if isinstance(self.left, Eigen):
            return KroneckerStep(gradient, self.left, right, trust)
        return EntrywiseKroneckerStep(gradient, self.left, right, trust)


@dataclass(frozen=True)
class BVAMPState(State):
    """The three unknowns, and the moments through which they see each other.

    Attributes:
        y: Y, with its pilot slots replaced by Yp Xpᴴ, which is all that any step needs of them, (B, K, M + T − Tp).
        x: the data slots only.
        q: the rows that are not known exactly; None while the known rows are used alone.
        h_b_move: Hb's last step, (B, N, M).
        steps: the iterations of all stages so far, (B, 1, 1).
        caution: the factor on `GUESS_PENALTY`, (B, 1, 1).
        swing: the share of Hb's previous step that its last step reversed, (B, 1, 1).
        known: the moments of the rows that are held fixed.
        open_energy: ‖Y‖² over the other rows, in float64.
        pilot_gram, data_gram, data_covariance: Xp Xpᴴ, X̂d X̂dᴴ and the rest of E[Xd Xdᴴ], each (B, M, M).
        data_weight: the noise in a pilot slot over that in a data slot, (B, 1, 1).
        data_trust: the share of the data slots' information on Hb that fitting X leaves, (B, 1, 1).
        start_errors: the mean variances of X and Hb that the known rows alone left, each (B, 1, 1).
        noise_var: the working noise level, which is never below what the fit leaves unexplained.
    """

    y: Tensor
    x: Variable
    h_b: Variable
    q: Variable | None
    h_b_move: Tensor
    steps: Tensor
    caution: Tensor
    swing: Tensor
    known: RowMoments
    curvature: Curvature
    open_energy: Tensor
    pilot_gram: Tensor
    data_gram: Tensor
    data_covariance: Tensor
    data_weight: Tensor
    data_trust: Tensor
    start_errors: tuple[Tensor, Tensor]
    noise_var: Tensor
    x_prior: Prior
    h_b_prior: Prior
    q_prior: KnownEntries | None

    def weighted_x(self) -> tuple[Tensor, Tensor]:
        """Return X̂'s data (B, M, T − Tp) and E[X Xᴴ] (B, M, M), with the data slots weighted."""
        gram = self.pilot_gram + (self.data_gram + self.data_covariance) * self.data_weight
        return self.x.mean * self.data_weight, gram


def _observed(problem: Problem) -> tuple[Tensor, RowMoments]:
    """Return `BVAMPState.y`, and the moments of the known rows."""
    rows = start_rows(problem)
    on_pilots, on_data = problem.y.tensor_split([problem.pilots.shape[2]], -1)
    compressed = torch.cat([product(on_pilots, problem.pilots.mH), on_data], -1)
    count = rows.mean.shape[1]
    gram = add_diagonal(gram_matrix(rows.mean), rows.var.sum(1))
    y = problem.y[:, :count]
    return compressed, RowMoments(gram, product(rows.mean.mH, compressed[:, :count]), real_inner(y, y))


def reobserved(problem: Problem, state: BVAMPState) -> BVAMPState:
    """Return ``state`` with its moments of y and the pilots recomputed, after those have been corrected."""
    compressed, known = _observed(problem)
    if state.q_prior is not None:
        y = problem.y[:, state.q_prior.values.shape[1] :]
        state = replace(state, open_energy=real_inner(y, y))
        known = known if problem.known_rows_var is None else state.known
    prior = prior_after_correction(problem, state.x_prior)
    pilot_gram = product(problem.pilots, problem.pilots.mH)
    return replace(state, y=compressed, known=known, pilot_gram=pilot_gram, x_prior=prior)


def start(problem: Problem, previous: None) -> BVAMPState:
    """Return the state on the known rows before the first iteration."""
    frames, users, pilots = problem.pilots.shape
    elements = problem.phases.shape[2]
    compressed, known = _observed(problem)
    y = problem.y[:, : problem.known_rows.shape[1]]
    pilot_gram = product(problem.pilots, problem.pilots.mH)
    one = torch.ones_like(problem.noise_var)
    return BVAMPState(
        residual=power(y),
        change=one,
        y=compressed,
        x=Variable.start(flat_belief(y, users, y.shape[2] - pilots), ColumnStep.axis),
        h_b=first_variable(problem.h_b_prior, flat_belief(y, elements, users), KroneckerStep.axis),
        q=None,
        h_b_move=y.new_zeros(frames, elements, users),
        steps=torch.zeros_like(one),
        caution=one,
        swing=torch.zeros_like(one),
        known=known,
        curvature=Curvature(left_curvature(problem.h_b_prior, known.gram), one, one),
        open_energy=torch.zeros_like(known.energy),
        pilot_gram=pilot_gram,
        data_gram=torch.zeros_like(pilot_gram),
        data_covariance=torch.zeros_like(pilot_gram),
        data_weight=torch.zeros_like(one),
        data_trust=one,
        start_errors=(one, one),
        noise_var=problem.noise_var,
        x_prior=problem.x_prior,
        h_b_prior=h_b_prior(problem),
        q_prior=None,
    )


def add_rows(problem: Problem, state: BVAMPState) -> BVAMPState:
    """Extend ``state`` from the known rows to all rows. Rows that were given with an error are opened too."""
    prior, open_rows = q_prior(problem)
    known = state.known if problem.known_rows_var is None else map_frames(torch.zeros_like, state.known)
    y = problem.y[:, prior.values.shape[1] :]
    errors = frame_mean(state.x.belief.var), frame_mean(state.h_b.belief.var)
    return replace(
        state,
        start_errors=errors,
        residual=power(problem.y),
        q=first_variable(prior, open_rows, RowStep.axis),
        known=known,
        open_energy=real_inner(y, y),
        q_prior=prior,
    )
