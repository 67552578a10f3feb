"""The bound for hops that are made of paths: the model linearised at the true ones."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rismp_torch.layers.paths.geometry import Geometry, Paths
from rismp_torch.numerics.linalg import add_diagonal, diagonal
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import join_blocks, split_blocks
from rismp_torch.numerics.waves import places
from rismp_torch.scenario.multipath import Rays
from rismp_torch.scenario.trials import Scenario
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.bound import support_bound, without_scale_errors
from rismp_torch.scoring.metrics import Guess


def _derivatives(
    rays: Rays, hop: int, paths: Paths, geometry: Geometry, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the derivatives of the hops by each real parameter, in units of its prior's deviation.

    Each is the product of three vectors: (hops, n, F), (hops, n, K) and (hops, n, N). Also returns the parameters' true
    values (hops, n). A gain's prior has its own power, and an angle's spans about one lobe.
    """
    gains, angles = paths.gains.to(device), paths.angles.to(device)
    responses = [response.to(device) for response in rays.responses(hop)]
    base = [geometry.delay_waves(angles), gains * responses[0], responses[1]]
    axes = [(0, geometry.band_places(angles))] * bool(geometry.band)
    axes += [
        (side, axis) for side, shape in ((1, geometry.rows), (2, geometry.ris)) for axis in places(shape, angles).T
    ]
    factors: list[tuple[int, Tensor | complex]] = [(1, 0.5**0.5), (1, 1j * 0.5**0.5)]
    factors += [
        (side, 0.5j * axis * lobe) for (side, axis), lobe in zip(axes, geometry.resolution(angles), strict=True)
    ]
    if rays.distances is not None:
        # The inverse of each distance, whose prior has its own size.
        nearer = (response.to(device) for response in rays.responses(hop, 1 + 1e-6))
        factors += [(side, (near / here - 1) * 1e6) for side, near, here in zip((1, 2), nearer, responses, strict=True)]
    delays, rows, waves = (
        torch.cat([vectors * factor if side == which else vectors for side, factor in factors], 1)
        for which, vectors in enumerate(base)
    )
    true = angles.new_zeros(len(angles), len(factors), angles.shape[1])
    true[:, 0] = 2**0.5
    return delays, rows, waves, true.flatten(1)


def _by_blocks(beams: Tensor, seen: Tensor, through: Tensor, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Gram matrix of y's derivatives by all parameters, and their match with the ``noise``.

    For P blocks of L slots, ``x`` is (P, M, L) and ``noise`` (P, K, L). A derivative of block p's channel is
    ``beams``[i] ⊗ ``seen``[i, p] for Hr, and ``through``[m, j, p] in user m's column.
    """
    x_gram = x @ x.mH
    noise = noise @ x.mH
    weighted = torch.einsum("ipm,pml->ipl", seen, x_gram)
    h_r_gram = (beams @ beams.mH) * (weighted.flatten(1) @ seen.flatten(1).mH)
    cross = torch.einsum("ipm,mjpi->imj", weighted, through.conj() @ beams.T).flatten(1)
    by_user = [
        (own * x_gram[:, user].T[:, None, :, None]).flatten(2) @ through.flatten(2).mH
        for user, own in enumerate(through)
    ]
    h_b_gram = torch.cat(by_user, 1).movedim(0, 1).flatten(1)
    gram = torch.cat([torch.cat([h_r_gram, cross], 1), torch.cat([cross.mH, h_b_gram], 1)])
    h_r_slope = torch.einsum("ipm,ipm->i", torch.einsum("ik,pkm->ipm", beams.conj(), noise), seen.conj())
    return gram, torch.cat([h_r_slope, torch.einsum("mjpk,pkm->mj", through.conj(), noise).flatten()])


def _by_slots(
    beams: Tensor, seen: Tensor, through: Tensor, x: Tensor, noise: Tensor, bases: Tensor
) -> tuple[Tensor, Tensor]:
    """`_by_blocks` behind combiners with these ``bases`` (T, K, R), for the ``noise`` (K, T)."""
    heard = bases.conj().unflatten(0, (len(x), -1))
    of_h_r = torch.einsum("plkr,ik->iplr", heard, beams) * torch.einsum("ipm,pml->ipl", seen, x)[..., None]
    of_h_b = torch.einsum("plkr,mjpk->mjplr", heard, through) * x.transpose(0, 1)[:, None, :, :, None]
    slopes = torch.cat([of_h_r, of_h_b.flatten(0, 1)]).flatten(1)
    return slopes @ slopes.mH, slopes.conj() @ torch.einsum("tkr,kt->tr", bases.conj(), noise).flatten()


def _path_errors(truth: Truth, frame: int, rays: Rays, hops: Sequence[tuple[Paths, Geometry]]) -> tuple[Tensor, Tensor]:
    """Return the errors of Hr (F, K, N) and Hb (F, N, M) for the frame's own noise, with all else known."""
    (d, a, b, h_r_true), (user_d, gain, wave, h_b_true) = (
        _derivatives(rays, hop, *pair, truth.y.device) for hop, pair in enumerate(hops)
    )
    d, a, b = d[0], a[0], b[0]  # Hr's derivatives along the subcarriers, the antennas and the elements.
    user_waves = gain * wave
    count = d.shape[-1]
    h_r, h_b = split_blocks(truth.h_r[frame], count), truth.h_b[frame].unflatten(0, (count, -1))
    phases = truth.phases[frame][None, ..., None]
    noise_var = truth.noise_var[frame]
    x = split_blocks(truth.x[frame], count * truth.phases.shape[1])

    seen = (torch.einsum("in,fpnm->ifpm", b, phases * h_b[:, None]) * d[..., None, None]).flatten(1, 2)
    through = torch.einsum("mjn,fpnk->mjfpk", user_waves, phases * h_r.mT[:, None])
    through = (through * user_d[..., None, None]).flatten(2, 3)
    if truth.combiner_bases is None:
        gram, slope = _by_blocks(a, seen, through, x, split_blocks(truth.noise[frame], len(x)))
    else:
        gram, slope = _by_slots(a, seen, through, x, truth.noise[frame], truth.combiner_bases[frame])
    gram, slope = gram.real * 2 / noise_var, slope.real * 2 / noise_var[0]
    true = torch.cat([h_r_true.flatten(), h_b_true.flatten()])
    error = torch.linalg.solve(add_diagonal(gram, 1 + 1e-13 * diagonal(gram)), slope - true)
    e_b = (user_d * error[len(a) :].view(len(wave), -1, 1)).mT @ user_waves
    return ((d * error[: len(a), None]).T[:, None] * a.T) @ b, e_b.permute(1, 2, 0)


def path_bound(truth: Truth, rays: Sequence[Rays], scenario: Scenario, dtype: torch.dtype) -> Guess:
    """Return the MMSE estimate of a genie that knows the symbols and the number of paths, and linearises at them.

    The errors of any diffuse parts and direct path are added, each found with the paths known. Over a band, the genie
    knows those too.
    """
    band = () if truth.band is None else truth.band.subcarriers
    errors = (
        _path_errors(truth, frame, trial, trial.over(band, scenario.system.subcarrier_spacing))
        for frame, trial in enumerate(rays)
    )
    e_r, e_b = map(torch.stack, zip(*errors, strict=True))
    e_r, e_b = without_scale_errors(truth, join_blocks(e_r), e_b.flatten(1, 2))
    if band:
        return Guess(h_r=truth.h_r + e_r, h_b=truth.h_b + e_b)
    e_eff = effective_channel(e_r, truth.phases, truth.h_b) + effective_channel(truth.h_r, truth.phases, e_b)
    h_r_diffuse, h_b_diffuse = (
        torch.stack([0 * hop[0] if ray.diffuse_taps is None else ray.diffuse_taps[side].sum(0).to(hop) for ray in rays])
        for side, hop in enumerate((truth.h_r, truth.h_b))
    )
    diffuse = support_bound(truth, scenario.signal, scenario.exact_rows, dtype, (h_r_diffuse, h_b_diffuse))
    errors_by_name = {"h_r": e_r, "h_b": e_b, "h_eff": e_eff}
    return replace(diffuse, **{name: getattr(diffuse, name) + error for name, error in errors_by_name.items()})
