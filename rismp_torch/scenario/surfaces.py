"""How a surface that is more than a diagonal, and users that move, change a drawn frame."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismp_torch.beamforming.surfaces import symmetric_unitary
from rismp_torch.errors import InputError
from rismp_torch.numerics.scattering import Scattering, coupled, require_coupled_memory
from rismp_torch.numerics.tensors import join_blocks, power, split_blocks
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.system import SurfaceKind
from rismp_torch.scenario.truth import Truth


def design_arguments(kind: SurfaceKind, sizes: Sizes) -> dict[str, Any]:
    """Return ``kind`` as `design_phases` takes it. Coupled elements stand a quarter of a wavelength apart."""
    given = {"groups": kind.groups, "behind": list(range(sizes.users - kind.behind, sizes.users))}
    if not kind.coupling:
        return given
    places = np.indices(sizes.ris_shape or (sizes.elements,)).reshape(-1, sizes.elements).T
    radians = np.pi / 2 * np.linalg.norm(places[:, None] - places, axis=-1)
    return given | {"coupling": kind.coupling * np.exp(-1j * radians) / np.where(radians > 0, radians, np.inf)}


@functools.lru_cache(4)
def _coupling_norm(shape: tuple[int, ...], coupling: float) -> float:
    sizes = Sizes(1, 1, math.prod(shape), 1, 1, ris_shape=shape)
    return float(np.linalg.norm(design_arguments(SurfaceKind(coupling=coupling), sizes)["coupling"], 2))


def check_coupling(kind: SurfaceKind, sizes: Sizes) -> None:
    """Refuse a coupled surface that is too large, or whose elements would give each other more power than they get."""
    if not kind.coupling:
        return
    require_coupled_memory(sizes.phase_blocks, sizes.elements)
    if (norm := _coupling_norm(tuple(sizes.ris_shape or (sizes.elements,)), kind.coupling)) > 1:
        raise InputError(
            f"surface.coupling={kind.coupling:g} is not passive on these {sizes.elements} elements: its scattering "
            f"matrix has the norm {norm:.2f}; use at most {math.floor(100 * kind.coupling / norm) / 100}"
        )


def draw_surface(kind: SurfaceKind, phases: Tensor, sizes: Sizes, rngs: list[np.random.Generator]) -> Scattering:
    """Return a random setting of such a surface for each of a plain one's, ``phases`` (B, P, N)."""
    sides = tuple(int(user >= sizes.users - kind.behind) for user in range(sizes.users))
    shape = phases.shape[1], 1, sizes.elements // kind.groups, kind.groups, kind.groups
    drawn = torch.stack([standard_normal(shape, rng, False) for rng in rngs]).to(phases.device)
    if kind.coupling:
        coupling = torch.from_numpy(design_arguments(kind, sizes)["coupling"]).to(phases.device)
        return Scattering(coupled(phases.to(coupling), coupling)[:, :, None, None], sides)
    if kind.behind:
        return Scattering(torch.cat([phases[:, :, None, :, None, None].to(drawn), drawn.sgn()], 2) / 2**0.5, sides)
    return Scattering(symmetric_unitary(drawn), sides)


def _reflected(truth: Truth, arriving: Tensor) -> Tensor:
    """Return Hr Θ times what is ``arriving`` (B, P, N, columns) under each setting."""
    surface = truth.response
    leaving = replace(surface, blocks=surface.blocks.flatten(0, 1)[:, None]).leaving(arriving.flatten(0, 1))
    return truth.h_r[:, None] @ leaving.reshape(arriving.shape)


def through_surface(truth: Truth, surface: Scattering) -> Truth:
    """Return ``truth`` with the channels of this ``surface``."""
    h_eff = truth.h_r[:, None] @ surface.leaving(truth.h_b) + (0 if truth.h_d is None else truth.h_d[:, None])
    return replace(truth, surface=surface, phases=surface.gains().to(surface.blocks), h_eff=h_eff)


def moving(truth: Truth, h_b: Tensor, h_d: Tensor | None) -> Truth:
    """Return ``truth`` with a channel for each slot's ``h_b`` (B, T, N, M) and ``h_d``, and the hops of the last."""
    hold = h_b.shape[1] // truth.phases.shape[1]
    surface = truth.surface and replace(truth.surface, blocks=truth.surface.blocks.repeat_interleave(hold, 1))
    truth = replace(truth, phases=truth.phases.repeat_interleave(hold, 1), surface=surface)
    h_eff = _reflected(truth, h_b) + (0 if h_d is None else h_d)
    return replace(truth, h_eff=h_eff, h_b=h_b[:, -1], h_d=None if h_d is None else h_d[:, -1])


def with_surface_noise(truth: Truth, level_db: float, unit_noise: Tensor) -> Truth:
    """Add ``unit_noise`` (B, N, T) at the elements, ``level_db`` over what arrives there from the users."""
    variance = power(truth.h_b) * truth.h_b.shape[2] * 10 ** (level_db / 10)
    front = replace(truth, surface=truth.surface and replace(truth.surface, blocks=truth.surface.blocks[:, :, :1]))
    noise = join_blocks(_reflected(front, split_blocks(unit_noise * variance.sqrt(), truth.phases.shape[1])))
    return replace(truth, y=truth.y + noise, noise=truth.noise + noise, surface_noise=variance)
