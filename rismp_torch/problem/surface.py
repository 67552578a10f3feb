"""`Surface`: the settings of a RIS whose response is more than one coefficient for each element."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.large import LARGE
from rismp_torch.numerics.scattering import WEAK_COUPLING, Scattering, coupled, diagonal_blocks, from_blocks
from rismp_torch.problem.inputs import Frames, as_tensor

_ROUNDING = 1e-7  # An entry of Θ below this share of the largest counts as zero, when groups are found.


@dataclass(frozen=True)
class Surface:
    """Stands in place of ``phases``. Leading axes are as there: (..., P) for `estimate`, and (...) for `sum_rate`.

    Attributes:
        phases: each element's reflection coefficient, (..., N).
        matrices: or else the scattering matrices Θ (..., N, N). Groups of neighbours are found by their zeros.
        coupling: the known S (N, N) between the elements, for Θ = (diag(phases)⁻¹ − S)⁻¹.
        transmitted: what the users ``behind`` a STAR surface see in place of ``phases`` or ``matrices``.
        behind: those users, counted from 0.
    """

    phases: Any = None
    matrices: Any = None
    coupling: Any = None
    transmitted: Any = None
    behind: Sequence[int] = ()

    def __post_init__(self) -> None:
        if (self.phases is None) == (self.matrices is None):
            raise InputError("a Surface takes either phases or matrices")
        if self.coupling is not None and self.phases is None:
            raise InputError("a Surface's coupling goes with phases; matrices already hold it")
        if (self.transmitted is None) != (self.behind is None or not len(self.behind)):
            raise InputError("a STAR Surface needs both transmitted and behind")

    def blocks(self, device: torch.device | None = None) -> Tensor:
        """Return Θ as (..., sides, A, G, G), in the smallest groups that hold it."""
        name = "phases" if self.matrices is None else "matrices"
        names = [name, *["transmitted"] * (self.transmitted is not None)]
        sides = [as_tensor(f"the Surface's {side}", getattr(self, side), device, keep_graph=True) for side in names]
        shape = tuple(sides[0].shape)
        if not sides[0].numel() or not shape or (name == "matrices" and shape[-2:] != (shape[-1],) * 2):
            raise InputError(f"the Surface's {name} must be (..., {'N' if name == 'phases' else 'N, N'}), not {shape}")
        if sides[-1].shape != shape:
            raise InputError(f"the Surface's transmitted has shape {tuple(sides[-1].shape)}, but its {name} {shape}")
        values = torch.stack([side.to(torch.complex128) for side in sides], -2 if name == "phases" else -3)
        if self.coupling is not None:
            if (coupling := as_tensor("the Surface's coupling", self.coupling, values.device)).shape != shape[-1:] * 2:
                raise InputError(f"the Surface's coupling must be {shape[-1:] * 2}, not {tuple(coupling.shape)}")
            if not (values := coupled(values, coupling)).isfinite().all():
                raise InputError(
                    "the Surface's coupling resonates with one of its settings, which has no response; check that the "
                    "coupling is passive, with a norm below 1"
                )
        elif name == "phases":
            return values[..., None, None]
        largest = values.detach().abs().reshape(-1, shape[-1], shape[-1]).amax(0)
        links = largest > _ROUNDING * largest.max()
        groups = (size for size in range(1, shape[-1] + 1) if shape[-1] % size == 0)
        return diagonal_blocks(values, next(g for g in groups if diagonal_blocks(links, g).sum() == links.sum()))

    def sides(self, users: int) -> tuple[int, ...]:
        """Return 1 for each of the ``users`` that is behind the surface, and 0 for the others."""
        return user_sides(self.behind, users)


def user_sides(behind: Any, users: int) -> tuple[int, ...]:
    """Return 1 for each of the ``users`` that ``behind`` lists, and 0 for the others."""
    listed = [] if behind is None else as_tensor("behind", behind).flatten().tolist()
    if not set(listed) <= set(range(users)) or len(set(listed)) < len(listed):
        raise InputError(f"behind must list users from 0 to {users - 1}, each once, not {behind!r}")
    return tuple(int(user in listed) for user in range(users))


def as_surface(scattering: Scattering) -> Surface:
    """Return what a caller would pass for ``scattering``, which may lack the axis of settings."""
    front, *back = from_blocks(scattering.blocks).unbind(-3)
    behind = [user for user, side in enumerate(scattering.sides) if side]
    return Surface(matrices=front, transmitted=back[0] if back else None, behind=behind)


def arguments_of(frames: Frames) -> dict[str, Any]:
    """Return `Frames.arguments`, with any `Surface` as its ``phases``."""
    return frames.arguments() | ({} if frames.surface is None else {"phases": as_surface(frames.surface)})


def _is_weakly_coupled(surface: Surface) -> bool:
    """Tell whether the schedule is large and its coupling weak, so that a sum of bounces replaces its matrices Θ."""
    if surface.coupling is None or surface.transmitted is not None:
        return False
    phases = as_tensor("the Surface's phases", surface.phases)
    coupling = as_tensor("the Surface's coupling", surface.coupling)
    if phases.ndim < 2 or coupling.shape != phases.shape[-1:] * 2 or phases.shape[-2] * coupling.numel() < LARGE:
        return False
    return bool(torch.linalg.matrix_norm(coupling.cpu(), 2) * phases.abs().max().cpu() <= WEAK_COUPLING)


def split_surface(phases: Any, y: Any) -> tuple[Any, Tensor | None]:
    """Return each element's gain, to check in place of ``phases``, and Θ's blocks (..., P, sides, A, G, G).

    For a plain diagonal surface, those are the phases themselves and None.
    """
    if not isinstance(phases, Surface):
        _refuse_bare_matrices(phases, y)
        return phases, None
    if _is_weakly_coupled(phases):
        own = as_tensor("the Surface's phases", phases.phases, keep_graph=True).to(torch.complex128)
        return own.abs().to(own), own[..., None, :, None, None]
    blocks = phases.blocks()
    blocks = blocks if blocks.ndim > 4 else blocks[None]
    if blocks.shape[-4] == blocks.shape[-1] == 1:
        return blocks.flatten(-4), None
    gains = Scattering(blocks.reshape(-1, *blocks.shape[-5:]), ()).gains()
    return gains.reshape(*blocks.shape[:-4], -1).to(blocks.dtype), blocks


def _refuse_bare_matrices(phases: Any, y: Any) -> None:
    """A stack of square schedules for one y is far more likely to be one frame's scattering matrices."""
    shape = tuple(getattr(phases, "shape", ()))
    if len(shape) > 2 and shape[-3] > 1 and shape[-1] == shape[-2] > 1 and 0 < getattr(y, "ndim", 0) < len(shape):
        raise InputError(
            f"phases has shape {shape}, but y has no such batch; phases holds diagonals, so pass scattering matrices "
            f"as Surface(matrices=...), or give y that axis"
        )


def with_surface(frames: Frames, surface: Any, blocks: Tensor | None) -> Frames:
    """Return the checked ``frames`` with what `split_surface` has taken out of ``surface``."""
    if blocks is None:
        return frames
    if frames.band is not None:
        raise InputError("a Surface takes one carrier; pass the subcarriers as a batch, without subcarriers")
    blocks = blocks.to(frames.y.device).expand(*frames.batch_shape, *blocks.shape[-5:]).reshape(-1, *blocks.shape[-5:])
    coupling = None
    if _is_weakly_coupled(surface):
        coupling = as_tensor("the Surface's coupling", surface.coupling).to(blocks).expand(len(blocks), -1, -1)
    return replace(frames, surface=Scattering(blocks, surface.sides(frames.sizes.users), coupling))
