"""Compressed-sensing baselines: each user's cascade from the pilots, on a grid of angles; then the data by LS."""

import math
from types import MappingProxyType

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.layers.paths.pursuit import Support, pursue
from rismp_torch.numerics.linalg import diagonal, eigh, pseudo_inverse
from rismp_torch.numerics.reflection import factor_cascade
from rismp_torch.numerics.tensors import abs2, frame_mean, frame_sum, positive, power, split_blocks
from rismp_torch.numerics.waves import scan_angles, waves
from rismp_torch.priors import Belief
from rismp_torch.problem.checks import check_count, check_switch, surface_shapes
from rismp_torch.problem.problem import Problem
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.solution import Solution
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.detection import with_linear_data
from rismp_torch.receivers.baselines.filling import by_setting_alone
from rismp_torch.receivers.known_rows import no_message


class _OnGrid(Receiver):
    """LS for each block's channel, then a sparse fit to each user's blocks. A subclass gives the `_pursue`."""

    uses_shape = True
    features = MappingProxyType(
        {"decoder": "approximates", "prior": "ignores"}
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
        x = split_blocks(problem.spread_pilots()[0], problem.phases.shape[1])
        inverse = pseudo_inverse(problem.by_setting(x @ x.mH))
        # Blocks are weighted alike for all users, by the noise that their pilots leave.
        gain = positive(diagonal(inverse).mean(-1))
        weight = (gain.mean(1, keepdim=True) / gain).sqrt()
        noise = problem.noise_var * gain.mean(1)[:, None, None]
        z = (problem.by_setting(split_blocks(problem.y, x.shape[1]) @ x.mH) @ inverse).permute(0, 3, 2, 1) * weight[
            :, None, None
        ]
        beams, grid = (
            waves(scan_angles(shape or (), problem.y, self.oversampling), shape or ())
            for shape in (problem.bs_shape, problem.ris_shape)
        )
        beams = beams / beams.shape[1] ** 0.5
        found = self._pursue(z, beams, (grid @ problem.schedule.mT) * weight[:, None], noise, grid.shape[1])
        cascade = ((beams[found.beams] * found.gains[..., None]).mT @ grid[found.waves]).permute(0, 2, 3, 1)

        # The best of many atoms overfits, so the residual understates the error by a factor that grows with the grid.
        atoms, misfit = frame_mean(found.gains != 0) * (found.gains[0].numel() / z[0].numel()), power(found.residual)
        modes = eigh(((z - found.residual) @ (z - found.residual).mH).sum(1))[0].sqrt()
        picked = (
            atoms * z.shape[2] * math.log(len(grid)) * frame_sum(modes.square()) / positive(frame_sum(modes).square())
        ).clamp_max(2)
        error = (misfit - noise * (1 - atoms)).clamp_min(0) * picked.exp() + 2 * atoms * noise
        share = (error / positive(power(z - found.residual))).clamp_max(1e3) / 2
        h_r, h_b = factor_cascade(cascade)
        h_b_belief, h_r_belief = [
            Belief(hop, (share * power(hop).clamp_min(1e-3)).expand_as(hop)) for hop in (h_b, h_r)
        ]
        channel = torch.einsum("bknm,bpn->bpkm", cascade, problem.phases)
        unknown = Belief(problem.y[:, :0], problem.y.real[:, :0])
        solution = Solution(
            unknown, channel, problem.noise_var, no_message(problem.y, 0, 0), h_b_belief, h_r_belief, cascade=cascade
        )
        return with_linear_data(problem, solution, self.lmmse)


class OMP(_OnGrid):
    """``omp``: orthogonal matching pursuit for each user, over pairs of a beam and a direction at the RIS.

    Args:
        oversampling: of the DFT grid, along each axis of both arrays.
        max_atoms: the most for one user. It ends sooner where the best atom is no more than noise.
        lmmse: detect the data by LMMSE, not LS.
    """

    def __init__(self, *, oversampling: int = 2, max_atoms: int = 64, lmmse: bool = False) -> None:
        super().__init__()
        self.oversampling, self.max_atoms = (
            check_count("oversampling", oversampling),
            check_count("max_atoms", max_atoms),
        )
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
        self.common_paths, self.lmmse = check_count("common_paths", common_paths, least=0), check_switch("lmmse", lmmse)
        if common_paths > user_paths:
            raise InputError(f"common_paths={common_paths} is more than user_paths={user_paths}")

    def _pursue(self, z: Tensor, beams: Tensor, measured: Tensor, noise: Tensor, elements: int) -> Support:
        (frames, users, _, blocks), in_beams = z.shape, beams.conj() @ z
        energy, rows = abs2(in_beams).mean((1, 3)).topk(min(self.bs_paths, len(beams)))
        is_row = energy > noise[:, 0] * (1 + 3 / (users * blocks) ** 0.5)
        chosen = torch.take_along_dim(in_beams, rows[:, None, :, None], 2) * is_row[:, None, :, None]
        problems, one = chosen.flatten(1, 2)[:, :, None], beams.new_ones(1, 1)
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
