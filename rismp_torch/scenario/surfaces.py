"""How a surface that is more than a diagonal, and users that move, change a drawn frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismp_torch.beamforming.surfaces import symmetric_unitary
from rismp_torch.numerics.scattering import Scattering, coupled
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


def _channels(truth: Truth, h_b: Tensor, h_d: Tensor | None) -> Tensor:
    """Return each setting's channel (B, P, K, M) for these hops of the users."""
    leaving = truth.phases[..., None] * h_b[:, None] if truth.surface is None else truth.surface.leaving(h_b)
    return truth.h_r[:, None] @ leaving + (0 if h_d is None else h_d[:, None])


def through_surface(truth: Truth, surface: Scattering) -> Truth:
    """Return ``truth`` with the channels of this ``surface``."""
    truth = replace(truth, surface=surface, phases=surface.gains().to(surface.blocks))
    return replace(truth, h_eff=_channels(truth, truth.h_b, truth.h_d))


def moving(truth: Truth, functions: Tensor, another: Callable[[int], tuple[Tensor, Tensor | None]]) -> Truth:
    """Return ``truth`` with a channel for each slot, and the hops of the last.

    Each of Clarke's ``functions`` (T, Q) weighs a draw of Hb and the direct path; ``another`` gives all but the first.
    """
    hold = len(functions) // truth.phases.shape[1]
    draws = [(truth.h_b, truth.h_d), *map(another, range(1, functions.shape[1]))]
    channels = (_channels(truth, *each).repeat_interleave(hold, 1) for each in draws)
    h_eff = sum(each * weight[:, None, None] for each, weight in zip(channels, functions.T, strict=True))
    h_b, h_d = (
        None if hops[0] is None else torch.stack(hops, -1) @ functions[-1].to(hops[0])
        for hops in zip(*draws, strict=True)
    )
    surface = truth.surface and replace(truth.surface, blocks=truth.surface.blocks.repeat_interleave(hold, 1))
    phases = truth.phases.repeat_interleave(hold, 1)
    return replace(truth, h_eff=h_eff, h_b=h_b, h_d=h_d, phases=phases, surface=surface)  # type: ignore[arg-type]
