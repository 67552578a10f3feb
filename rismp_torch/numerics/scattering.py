"""A surface's response as a matrix that is dense in groups of elements, with one such matrix for each of its sides."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.tensors import abs2, power, to_device


@dataclass(frozen=True)
class Scattering:
    """P settings Θ of N = A G elements, in A groups of G.

    Attributes:
        blocks: (B, P, sides, A, G, G).
        sides: the side of the surface that each user is on.
        coupling: if the elements are weakly coupled, their S (B, N, N). ``blocks`` is then only the diagonal Φ, and
            Θ = (Φ⁻¹ − S)⁻¹ is formed when a solver asks for `dense`. The other methods ignore S.
    """

    blocks: Tensor
    sides: tuple[int, ...]
    coupling: Tensor | None = None

    @classmethod
    def of_phases(cls, phases: Tensor) -> "Scattering":
        """Return the diagonal surface with these ``phases`` (B, P, N)."""
        return cls(phases[:, :, None, :, None, None], ())

    @property
    def group(self) -> int:
        """G, the elements in a group. The hops' scale ambiguity is one factor for each group, not for each element."""
        return self.blocks.shape[-1]

    def dense(self) -> "Scattering":
        """Return it with any ``coupling`` written out in the ``blocks``."""
        if self.coupling is None:
            return self
        return Scattering(coupled(self.blocks.flatten(2), self.coupling[:, None])[:, :, None, None], self.sides)

    def over(self, unit: Tensor, dtype: torch.dtype) -> "Scattering":
        """Return Θ divided by ``unit`` (B, 1, 1)."""
        blocks = (self.blocks * unit.reciprocal()[..., None, None, None]).to(dtype)
        return Scattering(blocks, self.sides, None if self.coupling is None else (self.coupling * unit).to(dtype))

    def by_user(self, values: Tensor, axis: int) -> Tensor:
        """Turn the ``axis`` of sides in ``values`` into one of users, or leave it at length 1."""
        return values if values.shape[axis] == 1 else values.index_select(axis, to_device(self.sides, values.device))

    def leaving(self, h_b: Tensor) -> Tensor:
        """Return Θ Hb (B, P, N, M) for ``h_b`` (B, N, M)."""
        if self.group == 1:
            return self.by_user(self.blocks.flatten(3), 2).mT * h_b[:, None]
        grouped = h_b.unflatten(1, (-1, self.group))
        by_side = (self.blocks @ grouped[:, None, None]).flatten(3, 4)
        return by_side[:, :, 0] if by_side.shape[2] == 1 else self.by_user(by_side, 2).diagonal(dim1=2, dim2=4)

    def arriving(self, values: Tensor) -> Tensor:
        """Return Θᴴ times each setting's own ``values`` (B, P, N, M). Its sum over them is the adjoint of `leaving`."""
        blocks = self.by_user(self.blocks, 2)
        grouped = values.mT.unflatten(3, (-1, self.group))[..., None]
        return (blocks.conj() * grouped if self.group == 1 else blocks.mH @ grouped).flatten(3).mT

    def channel(self, cascade: Tensor) -> Tensor:
        """Return the reflected channel (B, P, K, M) for a ``cascade`` (B, K, N G, M) as `route_cascade` gives it."""
        return torch.einsum("bpmr,bkrm->bpkm", self.by_user(self.blocks.flatten(3), 2), cascade.to(self.blocks))

    def gains(self) -> Tensor:
        """Return the rms gain (B, P, N) with which each element passes on what it receives."""
        return abs2(self.blocks).sum(4).mean(2).flatten(2).sqrt()

    def routes(self) -> Tensor:
        """Return the mean power (B, A, G, G) that leaves each element (row) for what arrives at each (column)."""
        routes = abs2(self.blocks).mean((1, 2))
        return routes / routes.sum(2).mean((1, 2))[:, None, None, None]


def route_cascade(h_r: Tensor, h_b: Tensor, group: int) -> Tensor:
    """Return the hops' product (B, K, N G, M). Route n G + g leaves element n, and arrives at its group's g-th."""
    return (h_r.unflatten(2, (-1, group))[..., None, None] * h_b.unflatten(1, (-1, 1, group))[:, None]).flatten(2, 4)


def diagonal_blocks(matrices: Tensor, group: int) -> Tensor:
    """Return the blocks (..., A, G, G) on the diagonal of ``matrices`` (..., N, N)."""
    return matrices.unflatten(-1, (-1, group)).unflatten(-3, (-1, group)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def from_blocks(blocks: Tensor) -> Tensor:
    """The inverse of `diagonal_blocks`."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)


def require_coupled_memory(settings: int, elements: int, device: torch.device | None = None) -> None:
    """Refuse a coupled surface whose dense responses would not fit: several copies of each, in double precision."""
    require_memory(5 * 16 * settings * elements**2, f"{settings} settings of {elements} coupled elements", device)


def coupled(phases: Tensor, coupling: Tensor) -> Tensor:
    """Return (Φ⁻¹ − S)⁻¹ (..., N, N) for ``phases`` (..., N), in a form that allows elements that are off."""
    require_coupled_memory(phases.shape[:-1].numel(), phases.shape[-1], phases.device)
    identity = torch.eye(phases.shape[-1], dtype=phases.dtype, device=phases.device)
    return torch.linalg.inv_ex(identity - phases[..., None] * coupling)[0] * phases[..., None, :]


WEAK_COUPLING = 0.6
"""The norm of Φ S up to which a wave's bounces between the elements die out fast enough to be summed."""


_ROUGH = 0.03  # The share of power in the last bounce of a rough sum. Less than a third of that is left out.


def through_coupling(
    phases: Tensor, coupling: Tensor, arriving: Tensor, guess: Tensor | None = None, rough: bool = False
) -> Tensor:
    """Return (Φ⁻¹ − S)⁻¹ times each column of ``arriving`` (B, N, S), whose own Φ is that column of ``phases``.

    It sums the Neumann series of the bounces between elements, until a term has under 50 eps of the first's power.
    From a ``guess`` at the result, it sums only what that lacks. A ``rough`` sum ends far sooner. That is enough for
    weighting a residual: it biases nothing, and only loses the share of the information that it leaves out.
    """
    phases, coupling = phases.resolve_conj().contiguous(), coupling.resolve_conj()
    total = bounce = arriving.contiguous() * phases
    least = (_ROUGH if rough else 50 * torch.finfo(phases.dtype).eps) * power(total)
    if guess is not None:
        total = torch.addcmul(total, coupling @ guess, phases)
        bounce = total - guess
    while (power(bounce) > least).any():
        bounce = (coupling @ bounce).mul_(phases)
        total = total + bounce
    return total
