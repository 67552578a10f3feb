"""The bound for hops that are made of paths: the model linearised at the true ones."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.evaluation.bound import support_bound, without_scale_errors
from rismp_torch.evaluation.metrics import Guess
from rismp_torch.layers.paths import Geometry, Paths
from rismp_torch.numerics.linalg import add_diagonal, diagonal
from rismp_torch.numerics.tensors import map_frames, split_blocks
from rismp_torch.numerics.waves import places
from rismp_torch.priors import Prior
from rismp_torch.scenario.multipath import Rays
from rismp_torch.scenario.trials import Truth, effective_channel


def _derivatives(paths: Paths, geometry: Geometry) -> tuple[Tensor, Tensor, Tensor]:
    """Return the derivatives of the hops by each real parameter, in units of its prior's deviation.

    Each is a row vector (hops, n, K) times a wave (hops, n, N). Also returns the parameters' true values (hops, n).
    A gain's prior has its own power, and an angle's spans about one lobe.
    """
    left, right = paths.gains * geometry.row_waves(paths.angles), geometry.ris_waves(paths.angles)
    lobes = geometry.resolution(left) / 2
    rows, ris = (
        places(geometry.rows, left) * lobes[: len(geometry.rows)],
        places(geometry.ris, left) * lobes[len(geometry.rows) :],
    )
    lefts = [left, 1j * left, *(1j * left * axis for axis in rows.T), *[1j * left] * len(geometry.ris)]
    rights = [right] * (2 + len(geometry.rows)) + [right * axis for axis in ris.T]
    lefts[:2] = (each * 0.5**0.5 for each in lefts[:2])
    true = left.real.new_zeros(len(left), len(lefts), left.shape[1])
    true[:, 0] = 2**0.5
    return torch.cat(lefts, 1), torch.cat(rights, 1), true.flatten(1)


def _path_errors(truth: Truth, frame: int, rays: Rays) -> tuple[Tensor, Tensor]:
    """Return the errors of Hr (K, N) and Hb (N, M) for the frame's own noise, with all else known."""
    far, near = map_frames(lambda each: each.to(truth.y.device), (rays.far, rays.near))
    (a, b, far_true), (gain, wave, near_true) = (
        _derivatives(*each) for each in zip((far, near), rays.geometries, strict=True)
    )
    a, b, user_waves = a[0], b[0], gain * wave
    h_r, h_b, phases, noise_var = truth.h_r[frame], truth.h_b[frame], truth.phases[frame], truth.noise_var[frame]
    x = split_blocks(truth.x[frame], len(phases))
    x_gram, noise = x @ x.mH, split_blocks(truth.noise[frame], len(phases)) @ x.mH

    # A derivative of block p's channel is a[i] ⊗ seen[i, p] for Hr, and through[m, j, p] in user m's column.
    seen = torch.einsum("in,pnm->ipm", b, phases[..., None] * h_b)
    through = torch.einsum("mjn,pnk->mjpk", user_waves, phases[..., None] * h_r.T)
    weighted = torch.einsum("ipm,pml->ipl", seen, x_gram)
    far_gram = (a @ a.mH) * (weighted.flatten(1) @ seen.flatten(1).mH)
    cross = torch.einsum("ipm,mjpi->imj", weighted, through.conj() @ a.T).flatten(1)
    near_gram = (
        torch.cat(
            [
                (own[None] * x_gram[:, user].T[:, None, :, None]).flatten(2) @ through.flatten(2).mH
                for user, own in enumerate(through)
            ],
            1,
        )
        .movedim(0, 1)
        .flatten(1)
    )
    gram = torch.cat([torch.cat([far_gram, cross], 1), torch.cat([cross.mH, near_gram], 1)]).real * 2 / noise_var
    far_slope = torch.einsum("ipm,ipm->i", torch.einsum("ik,pkm->ipm", a.conj(), noise), seen.conj())
    slope = (
        torch.cat([far_slope, torch.einsum("mjpk,pkm->mj", through.conj(), noise).flatten()]).real * 2 / noise_var[0]
    )
    true = torch.cat([far_true.flatten(), near_true.flatten()])
    error = torch.linalg.solve(add_diagonal(gram, 1 + 1e-13 * diagonal(gram)), slope - true)
    return (a.T * error[: len(a)]) @ b, (user_waves * error[len(a) :].view(len(wave), -1, 1)).sum(1).T


def path_bound(truth: Truth, rays: Sequence[Rays], signal: Prior, exact_rows: int, dtype: torch.dtype) -> Guess:
    """Return the MMSE estimate of a genie that knows the symbols and the number of paths, and linearises at them.

    The errors of any diffuse parts and direct path are added, each found with the paths known.
    """
    errors = (_path_errors(truth, frame, each) for frame, each in enumerate(rays))
    e_r, e_b = without_scale_errors(truth, *map(torch.stack, zip(*errors, strict=True)))
    e_eff = effective_channel(e_r, truth.phases, truth.h_b) + effective_channel(truth.h_r, truth.phases, e_b)
    rests = [
        (each.far_rest + 0 * h_r.cpu(), each.near_rest + 0 * h_b.cpu())
        for each, h_r, h_b in zip(rays, truth.h_r, truth.h_b, strict=True)
    ]
    far_rest, near_rest = (torch.stack(each).to(truth.h_r) for each in zip(*rests, strict=True))
    rest = support_bound(truth, signal, exact_rows, dtype, (far_rest, near_rest))
    errors_by_name = {"h_r": e_r, "h_b": e_b, "h_eff": e_eff}
    return replace(rest, **{name: getattr(rest, name) + error for name, error in errors_by_name.items()})
