"""Limits that the sizes do not show, but a batch's own phases, pilots and y do."""

from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.numerics.batches import take_frames
from rismp_torch.numerics.linalg import add_diagonal, eigenvalues, eigh, smaller_gram
from rismp_torch.numerics.tensors import abs2, positive, widen
from rismp_torch.priors import Constellation
from rismp_torch.problem.design import is_even, symbol_grams, undetermined
from rismp_torch.problem.identifiability import assess, settings_needed
from rismp_torch.problem.problem import Problem

_WEAK_SETTING = 0.01  # An eigenvalue of the schedule below this share of their mean does not count towards its rank.
_ENOUGH_RANK = 0.7  # A schedule with less than this share of the full rank gets a warning. Random settings have 0.9.
_DEPENDENT = 1e-10
_USABLE_SNR = 10.0  # Below this, a mode does not carry QPSK with few errors.
_WEAK_MODE = 0.01  # A mode above this share of the strongest also counts: its limit is the SNR, not the channel.


def _schedule_limits(problem: Problem, open_unknowns: int | None) -> list[str]:
    phases = problem.schedule[0]
    if len(phases) == 1:
        return []
    if phases.shape[0] == phases.shape[1] and torch.equal(phases, phases.diagonal().diag()):
        return [
            f"phases is a diagonal matrix, which is read as {len(phases)} settings with one element on in each; if "
            f"it is meant as the one matrix Phi, pass its diagonal"
        ]
    if open_unknowns == 0:
        return []
    values = eigenvalues(smaller_gram(widen(phases)))
    if (rank := int((values > _WEAK_SETTING * values.mean()).sum())) < _ENOUGH_RANK * len(values):
        return [
            f"the {len(phases)} settings span only {rank} independent directions of {phases.shape[1]}, as a narrow "
            f"sweep or a repeated cycle does, so the cascaded channel is seen in those alone; use random settings"
        ]
    if problem.known_rows.shape[1] or problem.ris_shape:
        return []
    columns = torch.cat([phases, torch.ones_like(phases[:, :1])], 1) if problem.direct_path else phases
    columns = columns * positive(abs2(columns).sum(0)).rsqrt()
    twins = (abs2(columns.mH @ columns).triu(1) > 1 - 1e-5).nonzero()
    if not len(twins):
        return []
    first, second = twins[0].tolist()
    other = "the direct path" if second == phases.shape[1] else f"element {second}"
    return [
        f"element {first} and {other} keep the same relative phase in all settings, so their channels cannot be told "
        f"apart; use more settings or other phases"
    ]


def _pilot_limits(problem: Problem) -> list[str]:
    sizes = problem.sizes
    pilots = widen(problem.pilots)
    limits = []
    pilots = pilots * positive(abs2(pilots).sum(-1, keepdim=True)).rsqrt()
    gram = pilots @ pilots.mH
    if sizes.pilots > 1 and len(twins := (abs2(gram).triu(1) > 1 - 1e-6).nonzero()):
        first, second = twins[0, 1:].tolist()
        limits.append(
            f"users {first} and {second} send the same pilots, so they cannot be told apart; give each its own"
        )
    elif sizes.pilots >= sizes.users and (rank := sizes.users - _null_count(gram)) < sizes.users:
        limits.append(
            f"the pilots have rank {rank}, so they cannot tell {sizes.users} users apart; make them independent"
        )
    blocks = {slot * sizes.phase_blocks // sizes.slots for slot in problem.pilot_slots}
    sizes = replace(sizes.unfolded(problem.band), phase_blocks=problem.schedule.shape[1])
    blocks = {problem.settings[block] for block in blocks} if problem.settings else blocks
    covered = len({block % sizes.phase_blocks for block in blocks})
    if covered < min(sizes.phase_blocks, settings_needed(sizes, problem.direct_path)):
        limits.append(
            f"only {covered} of the {sizes.phase_blocks} settings have pilots, too few to find the channel; spread "
            f"the pilots over the blocks, and say where they are with pilot_slots"
        )
    return limits


def _null_count(gram: Tensor) -> int:
    """Return the largest rank deficit of any frame's ``gram`` (B, M, M), which has a unit diagonal."""
    # A factorisation is far cheaper than the eigenvalues, and nearly always enough.
    if not torch.linalg.cholesky_ex(add_diagonal(gram, -_DEPENDENT))[1].any():
        return 0
    return int((eigh(gram)[0] < _DEPENDENT).sum(-1).max())


def _mode_limits(problem: Problem) -> list[str]:
    sizes = problem.sizes
    sparse_on_known_rows = sizes.phase_blocks == 1 and sizes.known_rows and not problem.h_r_prior.is_gaussian
    # With few users the count is cheap. With many, a sparse channel that can be identified has full rank.
    if (
        (sparse_on_known_rows and sizes.users > 16)
        or not problem.data_slots
        or sizes.chains
        or sizes.users > min(sizes.antennas, sizes.elements, sizes.slots)
    ):
        return []
    powers = eigh(smaller_gram(problem.y))[0] / sizes.slots
    noise = problem.noise_var[:, 0]
    edge = noise * (1 + (sizes.antennas / sizes.slots) ** 0.5) ** 2
    usable = (powers > edge + _USABLE_SNR * noise) | (powers > _WEAK_MODE * powers[:, -1:])
    if (modes := int(usable.sum(-1).min())) >= sizes.users:
        return []
    return [
        f"y shows only {modes} usable modes for {sizes.users} users: a hop is nearly of low rank or some users are far "
        "weaker than others, so expect symbol errors and less gain from the data; serve fewer users at once, "
        "equalise their powers or raise the SNR"
    ]


def _unseen_limits(problem: Problem) -> list[str]:
    if problem.unseen is None:
        return []
    return [
        "the known rows hardly see some elements, so the hops of those are not determined, and are given as zero "
        "with their prior's variance; give more known rows, or switch the phases"
    ]


def _open_unknowns(problem: Problem) -> int | None:
    """Return what the first frame's design leaves `undetermined`; None where counting its settings tells as much."""
    sizes = problem.sizes
    first = take_frames(problem, [0])
    if problem.schedule.shape[1] == 1 or problem.ris_shape or is_even(first):
        return None
    rows = sizes.antennas if problem.statistics is not None and problem.statistics.has_means else sizes.known_rows
    return undetermined(first.schedule[0].detach(), symbol_grams(first)[0], sizes.antennas, rows, problem.direct_path)


def _count_limits(problem: Problem) -> list[str]:
    """Compare the samples with the hops' unknowns, which holds for any surface."""
    sizes = problem.sizes
    unknowns = sizes.elements * (sizes.antennas - sizes.known_rows + sizes.users - 1)
    samples = sizes.antennas * min(sizes.slots, sizes.phase_blocks * sizes.users)
    if samples >= unknowns or problem.statistics is not None:
        return []
    return [f"the hops have {unknowns} unknowns, but the frame measures only {samples} values; add settings or slots"]


def observed_limits(problem: Problem, densities: tuple[float | None, float | None] | None = None) -> list[str]:
    """Return the limits of the first frame's design, and of the worst frame's pilots and modes.

    With the hops' ``densities``, they begin with what the setup cannot identify.
    """
    if problem.surface is not None or problem.doppler is not None:
        return _count_limits(problem) + _pilot_limits(problem)
    lacking = _open_unknowns(problem)
    limits = list[str]()
    if densities is not None:
        sizes = replace(problem.sizes.unfolded(problem.band), phase_blocks=problem.schedule.shape[1])
        knows_hop = problem.statistics is not None and problem.statistics.has_means
        is_discrete = isinstance(problem.x_prior, Constellation)
        limits += assess(sizes, densities, is_discrete, problem.direct_path, knows_hop, lacking).limits
    limits += _schedule_limits(problem, lacking) + _pilot_limits(problem)
    return limits + _mode_limits(problem) + _unseen_limits(problem)
