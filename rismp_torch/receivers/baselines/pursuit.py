"""Compressed-sensing baselines: each user's cascade from the pilots, on a grid of angles; then the data by LS."""

import math
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.impairments.base import Effect, Leftover
from rismp_torch.layers.paths.pursuit import Support, pursue
from rismp_torch.numerics.linalg import add_diagonal, eigh, inverse
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import abs2, as_real, frame_mean, frame_sum, positive, power
from rismp_torch.numerics.waves import Shape, places, scan_angles, turn, waves
from rismp_torch.priors import Belief
from rismp_torch.problem.checks import check_count, check_switch, surface_shapes
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.detection import with_linear_data
from rismp_torch.receivers.baselines.filling import by_setting_alone
from rismp_torch.receivers.baselines.least_squares import channel_of_each_setting
from rismp_torch.receivers.known_rows import no_message

Found = tuple[Tensor, Tensor, Tensor]

_RING_STEP = 1.5  # Radians at an array's edge between two rings of curvature. Midway, an atom loses a tenth.
_SBL_BEAMS = 32  # The most beams of a user that are fitted. The weaker ones are taken as empty.


class _OnGrid(Receiver):
    """LS for each block's channel, then a sparse fit to each user's blocks. A subclass gives the `_pursue`."""

    uses_shape = True
    features = MappingProxyType(
        {"decoder": "approximates", "prior": "ignores", "combiners": "uses"}
        | dict.fromkeys(("one_setting", "known_rows", "direct_path"), "refuses")
    )
    oversampling = 1
    lmmse: bool

    def _pursue(self, z: Tensor, beams: Tensor, measured: Tensor, noise: Tensor, elements: int) -> Support:
        """Return each user's atoms for the blocks' channels ``z`` (B, M, K, P), whose entries have ``noise``."""
        raise NotImplementedError

    def check_sizes(self, sizes: Sizes) -> None:
        name = type(self).__name__
        if sizes.ris_shape is None or sizes.bs_shape is None:
            raise InputError(f"{name} needs ris_shape and bs_shape (system.ris_shape, system.bs_shape) for its grid")
        if len(surface_shapes(sizes.ris_shape)) > 1:
            raise InputError(f"{name} has a grid for one surface, but ris_shape lists several; use algorithm=auto")
        if sizes.pilots < sizes.users * sizes.phase_blocks:
            raise InputError(f"{name} needs a schedule of phases, with as many pilots in each block as users")

    def filling(self, problem: Problem) -> Tensor:
        return by_setting_alone(problem)

    def solution(self, problem: Problem, state: None) -> Solution:
        channels, gains = channel_of_each_setting(problem)
        if (noise_var := Leftover.of_pilots(problem, Effect()).spare_noise()) is not None:
            problem = replace(problem, noise_var=problem.bound_noise(noise_var))
        # Blocks are weighted alike for all users, by the noise that their pilots leave.
        gain = positive(gains.mean(-1).to(problem.noise_var))
        weight = (gain.mean(1, keepdim=True) / gain).sqrt()
        noise = problem.noise_var * gain.mean(1)[:, None, None]
        z = channels.to(problem.y).permute(0, 3, 2, 1) * weight[:, None, None]
        beams, grid = self._dictionaries(problem)
        beams = beams / beams.shape[1] ** 0.5
        measured = (grid @ problem.schedule.mT) * weight[:, None]
        cascade, error, freedom = self._estimate(z, beams, grid, measured, noise)
        return self._reported(problem, cascade, error, freedom)

    def _dictionaries(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the waves at the base station (beams, K) and at the RIS (waves, N), of modulus 1."""
        shapes = problem.bs_shape or (), problem.ris_shape or ()
        beams, grid = (waves(scan_angles(shape, problem.y, self.oversampling), shape) for shape in shapes)
        return beams, grid

    def _estimate(self, z: Tensor, beams: Tensor, grid: Tensor, measured: Tensor, noise: Tensor) -> Found:
        """Return the cascade (B, K, N, M), its error over its power, and the values fitted, both (B, 1, 1)."""
        found = self._pursue(z, beams, measured, noise, grid.shape[1])
        cascade = ((beams[found.beams] * found.gains[..., None]).mT @ grid[found.waves]).permute(0, 2, 3, 1)

        # The best of many atoms overfits, so the residual understates the error by a factor that grows with the grid.
        atoms = frame_mean(found.gains != 0) * (found.gains[0].numel() / z[0].numel())
        modes = eigh(((z - found.residual) @ (z - found.residual).mH).sum(1))[0].sqrt()
        picked = (
            atoms * z.shape[2] * math.log(len(grid)) * frame_sum(modes.square()) / positive(frame_sum(modes).square())
        ).clamp_max(2)
        error = (power(found.residual) - noise * (1 - atoms)).clamp_min(0) * picked.exp() + 2 * atoms * noise
        return cascade, error / positive(power(z - found.residual)), atoms * z[0].numel()

    def _reported(self, problem: Problem, cascade: Tensor, error: Tensor, freedom: Tensor) -> Solution:
        share = error.clamp_max(1e3) / 2
        h_r, h_b = factor_cascade(cascade)
        h_b_belief, h_r_belief = [
            Belief(hop, (share * power(hop).clamp_min(1e-3)).expand_as(hop)) for hop in (h_b, h_r)
        ]
        channel = torch.einsum("bknm,bpn->bpkm", cascade, problem.phases)
        unknown = Belief(problem.y[:, :0], problem.y.real[:, :0])
        solution = Solution(
            unknown,
            channel,
            problem.noise_var,
            no_message(problem.y, 0, 0),
            h_b_belief,
            h_r_belief,
            cascade=cascade,
            freedom=freedom,
        )
        return with_linear_data(problem, solution, self.lmmse)


class OMP(_OnGrid):
    """``omp``: orthogonal matching pursuit for each user, over pairs of a beam and a direction at the RIS.

    Args:
        oversampling: of the DFT grid, along each axis of both arrays.
        max_atoms: the most atoms for one user. The pursuit ends sooner once the best atom could be noise.
        lmmse: detect the data by LMMSE, not LS.
    """

    def __init__(self, *, oversampling: int = 2, max_atoms: int = 64, lmmse: bool = False) -> None:
        super().__init__()
        self.oversampling = check_count("oversampling", oversampling)
        self.max_atoms = check_count("max_atoms", max_atoms)
        self.lmmse = check_switch("lmmse", lmmse)

    def _pursue(self, z: Tensor, beams: Tensor, measured: Tensor, noise: Tensor, elements: int) -> Support:
        return pursue(z, beams, measured, min(self.max_atoms, max(z[0, 0].numel() // 2, 1)), noise, elements)


class DSOMP(_OnGrid):
    """``ds_omp``: the double-structured OMP of Wei, Shen and Dai (2021), on the DFT grid.

    All users share the beams at the base station, and within a beam ``common_paths`` of their directions at the RIS.
    ``bs_paths`` and ``user_paths`` are the most beams, and directions in each: those that are no more than noise are
    left out.
    """

    def __init__(self, *, bs_paths: int = 16, user_paths: int = 16, common_paths: int = 0, lmmse: bool = False) -> None:
        super().__init__()
        self.bs_paths, self.user_paths = check_count("bs_paths", bs_paths), check_count("user_paths", user_paths)
        self.common_paths = check_count("common_paths", common_paths, least=0)
        self.lmmse = check_switch("lmmse", lmmse)
        if common_paths > user_paths:
            raise InputError(f"common_paths={common_paths} is more than user_paths={user_paths}; lower it to that")

    def _pursue(self, z: Tensor, beams: Tensor, measured: Tensor, noise: Tensor, elements: int) -> Support:
        frames, users, _, blocks = z.shape
        in_beams = beams.conj() @ z
        energy, rows = abs2(in_beams).mean((1, 3)).topk(min(self.bs_paths, len(beams)))
        is_row = energy > noise[:, 0] * (1 + 3 / (users * blocks) ** 0.5)
        chosen = torch.take_along_dim(in_beams, rows[:, None, :, None], 2) * is_row[:, None, :, None]
        problems = chosen.flatten(1, 2)[:, :, None]
        one = beams.new_ones(1, 1)
        steps = min(self.user_paths, max(blocks // 2, 1))
        found = pursue(problems, one, measured, steps, noise, elements)
        if self.common_paths:
            votes = found.waves.new_zeros(*found.waves.shape[:2], measured.shape[1])
            votes = votes.scatter_add(2, found.waves, (found.gains != 0).long()).unflatten(1, (users, -1)).sum(1)
            common = votes.topk(min(self.common_paths, steps, measured.shape[1])).indices
            found = pursue(problems, one, measured, steps, noise, elements, common.repeat(1, users, 1))
        explained = beams[rows].mT[:, None] @ (chosen - found.residual.view_as(chosen))
        beam = rows[:, None, :, None].expand(-1, users, -1, steps).flatten(2)
        return Support(beam, found.waves.view(frames, users, -1), found.gains.view(frames, users, -1), z - explained)


class PolarOMP(OMP):
    """``polar_omp``: OMP on a near-field dictionary, as in Cui and Dai's polar domain (2022).

    Each direction comes with ``rings`` curvatures, evenly spaced in the inverse distance. At the RIS both hops'
    curvatures add up, so it has twice as many. The other arguments are those of `OMP`.
    """

    def __init__(self, *, rings: int = 4, **settings: Any) -> None:
        super().__init__(**settings)
        self.rings = check_count("rings", rings)

    def _dictionaries(self, problem: Problem) -> tuple[Tensor, Tensor]:
        def curved(flat: Tensor, shape: Shape, rings: int) -> Tensor:
            squares = places(shape, flat).square()
            longest = max(max(shape) - 1, 1) / 2
            levels = torch.arange(rings, device=flat.device)[:, None, None] * _RING_STEP
            return (flat * turn(-levels * squares.sum(1) / longest**2)).flatten(0, 1)

        beams, grid = super()._dictionaries(problem)
        bs_shape, ris_shape = problem.bs_shape or (), problem.ris_shape or ()
        # The base station is the smaller array, and a wave's curvature at the edge falls with the square of the size.
        bs_rings = 1 + round((self.rings - 1) * min(max(bs_shape) / max(ris_shape), 1) ** 2)
        return curved(beams, bs_shape, bs_rings), curved(grid, ris_shape, 2 * self.rings - 1)


class SBL(_OnGrid):
    """``sbl``: Tipping's sparse Bayesian learning of each user's cascade, with a learned variance for each atom.

    The base station has its orthogonal DFT beams, so each beam of each user is a problem of its own.

    Args:
        oversampling: of the DFT grid, along each axis of the RIS.
        rounds: of MacKay's update of the variances.
        lmmse: detect the data by LMMSE, not LS.
    """

    def __init__(self, *, oversampling: int = 2, rounds: int = 20, lmmse: bool = False) -> None:
        super().__init__()
        self.oversampling = check_count("oversampling", oversampling)
        self.rounds = check_count("rounds", rounds)
        self.lmmse = check_switch("lmmse", lmmse)

    def _dictionaries(self, problem: Problem) -> tuple[Tensor, Tensor]:
        shape = problem.bs_shape or ()
        return waves(scan_angles(shape, problem.y, 1), shape), super()._dictionaries(problem)[1]

    def _estimate(self, z: Tensor, beams: Tensor, grid: Tensor, measured: Tensor, noise: Tensor) -> Found:
        _, users, _, settings = z.shape
        in_beams = beams.conj() @ z
        energies, strongest = abs2(in_beams).mean(3).topk(min(_SBL_BEAMS, len(beams)))
        rows = torch.take_along_dim(in_beams, strongest[..., None], 2).flatten(1, 2)
        # A beam that noise alone could have filled stays empty, or its many atoms would fit that noise.
        excess = ((energies - noise) * (energies > noise * (1 + 3 / settings**0.5))).flatten(1)[..., None]
        variances = (excess / frame_sum(abs2(measured).mean(2))).expand(-1, -1, len(grid))
        fits = [_sparse_fit(*frame, self.rounds) for frame in zip(rows, measured, variances, noise, strict=True)]
        gains, used, missed = map(torch.stack, zip(*fits, strict=True))
        cascade = (beams[strongest].mT @ (gains @ grid).unflatten(1, (users, -1))).permute(0, 2, 3, 1)
        unfitted = (frame_sum(abs2(in_beams)) - frame_sum(abs2(rows))) / settings
        error = frame_sum(missed) + unfitted - noise * users * z.shape[2]
        freedom = frame_sum(used)
        error = error.maximum(noise * freedom / settings)
        return cascade, error / positive(frame_sum(abs2(gains @ measured)) / settings), freedom


def _learn_atoms(rows: Tensor, atoms: Tensor, variances: Tensor, noise: Tensor, rounds: int) -> Found:
    """Explain each of one frame's ``rows`` (J, P) by the ``atoms`` (G, P), from these first ``variances`` (J, G).

    Returns each atom's gain, the share of it that has been fitted, and its next variance, all (J, G).
    """
    require_memory(32 * atoms.numel() * atoms.shape[1], f"sbl with {atoms.shape[1]} settings", atoms.device)
    pairs = as_real(atoms[:, :, None] * atoms.conj()[:, None]).flatten(1)
    noise = noise.maximum(1e3 * torch.finfo(noise.dtype).eps * abs2(rows).mean(1, keepdim=True))
    for _ in range(rounds):
        covariance = torch.view_as_complex((variances @ pairs).view(len(rows), *atoms.shape[1:] * 2, 2))
        precision = inverse(add_diagonal(covariance, noise))
        used = variances * (as_real(precision).flatten(1) @ pairs.T).clamp_min(0)
        gains = variances * ((precision @ rows[..., None])[..., 0] @ atoms.mH)
        variances = abs2(gains) / used.clamp_min(1e-9)
        variances = variances * (used > 1e-6)  # Prune, or subnormal numbers would slow the products down.
    return gains, used, variances


def _sparse_fit(rows: Tensor, atoms: Tensor, variances: Tensor, noise: Tensor, rounds: int) -> Found:
    """Return the gains and shares of `_learn_atoms`, and each row's mean squared error (J,) at unseen settings.

    The learned variances treat their atoms as certain, and understate the error. So the first half of the rounds holds
    out an eighth of the settings, on which the error is measured.
    """
    kept = max(rows.shape[1] * 7 // 8, 1)
    gains, _, learned = _learn_atoms(rows[:, :kept], atoms[:, :kept], variances, noise, -(-rounds // 2))
    missed = abs2(rows - gains @ atoms)[:, min(kept, rows.shape[1] - 1) :].mean(1)
    gains, used, _ = _learn_atoms(rows, atoms, learned + 0.01 * variances, noise, -(-rounds // 2))
    return gains, used, missed
