"""What a frame's settings and pilots measure, whatever the channel."""

import math

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import diagonal, eigenvalues, eigh, in_range, invert_on_range, whitener
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, split_blocks, widen
from rismp_torch.problem.description import FEW_SPARE
from rismp_torch.problem.problem import Problem

_EVEN, _FAIRLY_EVEN = 0.7, 0.4  # Evenness is 1 for orthogonal pilots, 0.5 for random M × M, 1 / M for one slot.
_PLENTY = 1.25  # A fairly even design must also measure this many directions for each element.
_FAINT = 0.05  # Of the mean energy with which a setting measures a direction among the users.
_NULL = 1e-12  # In double precision, a Gram matrix's eigenvalue below this share of the largest counts as zero.
_MOST_FOR_RANK = 512  # With more entries of Hb, computing the rank would take as long as the estimate.
_SAMPLED = 256  # Only this many elements' phases are compared with all others'.
MOST_SETTINGS = 600
"""`PilotFit` takes only the first so many. A check on more would take longer than the fit."""


def symbol_grams(problem: Problem, with_data: bool = True) -> Tensor:
    """Return the expected X Xᴴ (B, P, M, M) under each setting. A band's subcarriers are summed."""
    pilots, is_data = problem.spread_pilots()
    blocks = problem.sizes.phase_blocks
    x = split_blocks(widen(pilots), blocks)
    data = is_data.view(blocks, -1).sum(1)[:, None] * with_data
    grams = x @ x.mH + (data * torch.ones_like(x.real[0, :, :, 0])).diag_embed()
    return problem.by_setting(problem.by_subcarrier(grams).sum(1))


def _by_subcarrier_and_block(problem: Problem, signal: Tensor) -> Tensor:
    """Turn (B, rows, F T) into (B, F, P, rows, T / P), in double precision."""
    return problem.by_subcarrier(split_blocks(widen(signal), problem.sizes.phase_blocks))


class PilotFit:
    """Least squares on each setting's own pilots.

    Attributes:
        weights: (B, P, 1). They give all settings the same noise, summed over users and subcarriers. A setting that
            lacks a user has the weight 0.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._x = _by_subcarrier_and_block(problem, problem.spread_pilots()[0])
        gram = problem.by_setting(self._x @ self._x.mH)[:, :, :MOST_SETTINGS]
        values, vectors = eigh(gram)
        self._inverse = invert_on_range(values, vectors)
        is_whole = (in_range(values).sum(-1) == in_range(eigh(gram.sum(2, keepdim=True))[0]).sum(-1)).all(1)
        self.weights = (is_whole * positive(diagonal(self._inverse).sum((1, 3))).rsqrt())[..., None]

    def channels(self, y: Tensor) -> Tensor:
        """Return each setting's channel (B, F, P, rows, M) in ``y`` (B, rows, F T)."""
        matched = self._problem.by_setting(_by_subcarrier_and_block(self._problem, y) @ self._x.mH)
        return matched[:, :, :MOST_SETTINGS] @ self._inverse


def is_even(problem: Problem, fairly: bool = False) -> Tensor:
    """Tell (B, 1, 1) whether each setting measures all users about alike, and no two elements switch alike.

    With ``fairly``, random pilots pass too, if they have full rank under each setting and there are spare settings.
    """
    grams = symbol_grams(problem).detach()
    phases = widen(problem.schedule).detach()
    whitening = whitener(*eigh(grams.sum(1, keepdim=True)))
    # Evenness is the effective rank of the P whitened Gram matrices together, over P M. Their traces add up to M.
    _, settings, users, _ = grams.shape
    whitened = whitening.mH @ grams @ whitening
    evenness = users / (settings * positive(frame_sum(abs2(whitened))))
    is_alike = evenness > _EVEN
    if fairly:
        has_rank = frame_sum(eigenvalues(whitened) > _NULL) > settings * (users - 0.5)
        has_plenty = evenness * settings * users > _PLENTY * phases.shape[2]
        is_alike = is_alike | ((evenness > _FAIRLY_EVEN) & has_rank & has_plenty)
    if users > 1 and phases.shape[2] <= settings < FEW_SPARE * phases.shape[2]:
        # No setting is spare to fill a gap, such as a slot that a burst has struck. Only the other users' slots can.
        has_gap = frame_sum(eigenvalues(whitened) * settings < _FAINT) > 0
        is_alike = is_alike & ~(has_gap & (evenness > _EVEN))
    unit = phases * positive(abs2(phases).sum(1, keepdim=True)).rsqrt()
    closest = abs2(unit[..., :_SAMPLED].mH @ unit).topk(min(2, unit.shape[2])).values[..., -1].mean(1)
    # The largest squared correlation among N random schedules, with a margin. For real phases it is twice as large.
    by_chance = (1.3 + 0.7 * unit.square().sum(1).abs().mean(1)) * (math.log(unit.shape[2]) + 0.6) / unit.shape[1]
    return is_alike & ((closest <= by_chance) | (unit.shape[2] == 1))[:, None, None]


def _outside(rows: Tensor, span: Tensor) -> tuple[Tensor, int]:
    """Return ``rows`` (R, S) with the row space of ``span`` projected out, and the rank of ``span``."""
    values, vectors = eigh(span @ span.mH)
    basis = (vectors * values.rsqrt()).mH[values > _NULL * values[-1:]] @ span
    return rows - rows @ basis.mH @ basis, len(basis)


def undetermined(phases: Tensor, grams: Tensor, antennas: int, known_rows: int, direct_path: bool) -> int:
    """Return how many of the hops' unknowns a design leaves open.

    That is the rank deficit of the model linearised at random hops, not counting each element's free scale. For more
    than 512 entries of Hb, it is only the unknowns minus the independent samples.

    Args:
        phases, grams: the settings (P, N), and X Xᴴ under each, (P, M, M).
        antennas, known_rows, direct_path: as for `identify`.
    """
    elements, users = phases.shape[1], grams.shape[-1]
    unknowns = elements * (antennas - known_rows + users - (known_rows == 0)) + direct_path * antennas * users
    values, vectors = eigh(grams.to("cpu", torch.complex128))
    settings, directions = (values > 1e-9 * values.max()).nonzero().T
    if elements * users > _MOST_FOR_RANK:
        return max(unknowns - antennas * len(settings), 0)
    x, phases = vectors[settings, :, directions].T, phases.to("cpu", torch.complex128)[settings].T
    seeded = torch.Generator().manual_seed(0)
    h_r, h_b = (
        torch.randn(shape, generator=seeded, device="cpu", dtype=x.dtype)
        for shape in ((antennas, elements), (elements, users))
    )
    feeds, direct = (phases[:, None] * x).flatten(0, 1), x * direct_path
    # Each antenna spends some of the slots' dimensions on its own row of Hr and direct path. The rest measure Hb.
    curvature = torch.zeros(1, dtype=x.dtype, device="cpu")
    rank = 0
    for rows, own in ((h_r[:known_rows], direct), (h_r[known_rows:], torch.cat([phases * (h_b @ x), direct]))):
        left, taken = _outside(feeds, own)
        seen = (rows.mH @ rows).repeat_interleave(users, 0).repeat_interleave(users, 1)
        curvature = curvature + seen * (left.conj() @ left.T)
        rank = rank + len(rows) * taken
    largest = antennas * abs2(feeds).sum(1).max()
    rank += int((torch.linalg.eigvalsh(curvature) > 10 * _NULL * largest).sum())
    return unknowns - rank
