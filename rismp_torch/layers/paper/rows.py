"""The linear problem Y = Q (Hb X) + W in Q's rows, and the paper's two inner solvers for it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from rismp_torch.numerics.linalg import cholesky, eigh
from rismp_torch.numerics.products import accumulate, add_product, product
from rismp_torch.numerics.tensors import abs2, damp, frame_mean, positive
from rismp_torch.priors import Belief, Message, Prior
from rismp_torch.priors.vectors import couples_entries

_PRIOR_WEIGHT = 4.0
_MIN_WEIGHT = 0.02  # Of the mean; an element that no user reaches must not be scaled up without limit.


def element_weights(energy: Tensor, noise_var: Tensor) -> Tensor:
    """Return the elements' weights (B, 1, N), of mean 1, under which one variance suits a whole row of Q.

    An entry's error falls with the ``energy`` (B, N) of its row of U, but never exceeds its prior's variance.
    """
    weights = energy[:, None] + _PRIOR_WEIGHT * noise_var
    weights = weights + _MIN_WEIGHT * frame_mean(weights)
    return weights / positive(frame_mean(weights))


def singular_basis(a: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the squared singular values (B, 1, M) and right vectors (B, M, M) of ``a`` (B, N, M) with scaled rows.

    They come from the M × M Gram matrix, because CUDA batches ``eigh`` but not ``svd``.
    """
    values, vectors = eigh(a.mH @ (a * weights.mT.reciprocal()))
    return values[:, None], vectors


def whiten(h_b: Tensor, x: Tensor, x_gram: Tensor) -> tuple[Tensor, Tensor]:
    """Compress Y = Q Hb X + W from T columns to M, as Y B = Q A + noise. Return A (B, N, M) and B (B, T, M).

    With ``x_gram`` = L Lᴴ, which is about X Xᴴ, they are Hb L and Xᴴ L⁻ᴴ.
    """
    root = cholesky(x_gram)
    return h_b @ root, torch.linalg.solve_triangular(root, x, upper=False).mH


@dataclass(frozen=True)
class RowProblem:
    """Z = Q A + noise: a sufficient statistic of Y = Q Û + noise for Q, in M columns instead of T.

    Attributes:
        z: (B, rows, M).
        a: (B, N, M).
        noise_var: (B, 1, 1).
        row_noise: further noise in each row, (B, rows, 1).
        is_familiar: A has moved so little since the last solve that its singular vectors from then still serve.
    """

    z: Tensor
    a: Tensor
    noise_var: Tensor
    row_noise: Tensor | float = 0.0
    is_familiar: bool = False


@dataclass(frozen=True)
class RowMemory:
    """An inner solver's warm start: its belief about the rows (B, rows, N) and its scaled residual (B, rows, M).

    The residual is in the ``basis`` (B, M, M) of the last solve, if that had one.
    """

    q: Belief
    s: Tensor
    basis: Tensor | None = None


class RowSolver(nn.Module):
    """An inner solve for the rows of Q."""

    def start(self, q: Belief, users: int) -> RowMemory:
        """Return the memory before the first solve, from the belief ``q`` (B, rows, N)."""
        return RowMemory(q, q.mean.new_zeros(*q.mean.shape[:2], users))

    def forward(
        self, problem: RowProblem, prior: Prior, memory: RowMemory, steps: int, damping: Tensor
    ) -> tuple[RowMemory, Message]:
        """Return the memory after ``steps`` ≥ 1 iterations, and the last message (B, rows, N) to the prior."""
        raise NotImplementedError


def _iterate(
    problem: RowProblem,
    weights: Tensor,
    spectrum: Tensor,
    prior: Prior,
    memory: RowMemory,
    steps: int,
    damping: Tensor,
    s_damping: Tensor | float,
) -> tuple[RowMemory, Message]:
    """Run AMP with one variance per row of Q; ``spectrum`` (B, 1, M) is the weighted energy of each column of A."""
    q = memory.q
    s = memory.s
    gains = spectrum / weights.shape[-1]
    # Off the grid, some elements are very weak in A. One variance a row would overstate their precision.
    energy = abs2(problem.a) if couples_entries(prior) else None
    noise_var = problem.noise_var + problem.row_noise
    for _ in range(steps):
        tau = (q.var @ weights.mT, gains) if energy is None else (q.var @ energy, gains.new_ones(()))
        v_s = torch.addcmul(noise_var, *tau).reciprocal_()
        # One update applies both the Onsager term and the damping, as in `OutputLayer`.
        left = add_product(problem.z, q.mean, problem.a, -1, rough=True).addcmul_(s, noise_var, value=-1)
        s = torch.addcmul(s, left, v_s * s_damping)
        precision = (v_s @ gains.mT) * weights if energy is None else v_s @ energy.mT
        message = Message(precision, accumulate(q.mean * precision, s, problem.a.mH, rough=True))
        new = prior(message)
        q = Belief(damp(q.mean, new.mean, damping), damp(q.var, new.var, damping))
    return RowMemory(q, s), message


class AMPSolver(RowSolver):
    """BAMP's inner solve: AMP, which takes A for a matrix of independent entries."""

    def forward(
        self, problem: RowProblem, prior: Prior, memory: RowMemory, steps: int, damping: Tensor
    ) -> tuple[RowMemory, Message]:
        energy = abs2(problem.a)
        weights = element_weights(energy.sum(-1), problem.noise_var)
        return _iterate(problem, weights, weights.reciprocal() @ energy, prior, memory, steps, damping, damping)


class UTAMPSolver(RowSolver):
    """BUTAMP's inner solve: AMP after the unitary transform by Û's singular vectors."""

    def start(self, q: Belief, users: int) -> RowMemory:
        identity = torch.eye(users, dtype=q.mean.dtype, device=q.mean.device)
        return replace(super().start(q, users), basis=identity.expand(len(q.mean), -1, -1))

    def forward(
        self, problem: RowProblem, prior: Prior, memory: RowMemory, steps: int, damping: Tensor
    ) -> tuple[RowMemory, Message]:
        weights = element_weights(abs2(problem.a).sum(-1), problem.noise_var)
        if problem.is_familiar and memory.basis is not None:
            basis, s = memory.basis, memory.s
        else:
            _, basis = singular_basis(problem.a, weights)
            s = product(memory.s, basis if memory.basis is None else product(memory.basis.mH, basis))
        rotated = replace(problem, z=product(problem.z, basis, rough=True), a=product(problem.a, basis))
        spectrum = weights.reciprocal() @ abs2(rotated.a)
        memory, message = _iterate(rotated, weights, spectrum, prior, RowMemory(memory.q, s), steps, damping, 1.0)
        return replace(memory, basis=basis), message
