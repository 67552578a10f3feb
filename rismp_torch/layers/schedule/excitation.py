"""What a frame sends into the channel: a setting and a vector of symbols for each of its S columns."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import each_times
from rismp_torch.numerics.products import gram_matrix
from rismp_torch.numerics.scattering import Scattering
from rismp_torch.numerics.tensors import abs2, to_device


@dataclass(frozen=True)
class Excitation:
    """Column s of Z is (Hr diag(φ_s) Hb + Hd) x_s + noise. Nothing is assumed of how the φ_s and x_s repeat.

    Attributes:
        schedule: the distinct settings, (B, P, N).
        settings: the number of each column's setting.
        symbols: (B, M, S).
        direct_path: whether there is an Hd. It counts as one more element, whose coefficient is always 1.
    """

    schedule: Tensor
    settings: tuple[int, ...]
    symbols: Tensor
    direct_path: bool

    @cached_property
    def index(self) -> Tensor:
        """``settings``, on the device."""
        return to_device(self.settings, self.symbols.device)

    @cached_property
    def phases(self) -> Tensor:
        """Each column's setting, (B, N, S)."""
        return self.schedule.mT.index_select(2, self.index)

    @cached_property
    def coefficients(self) -> Tensor:
        """``phases``, and below them the direct path's, (B, N + 1 or N, S)."""
        return torch.cat([self.phases, torch.ones_like(self.phases[:, : self.direct_path])], 1)

    @cached_property
    def feeds(self) -> Tensor:
        """What multiplies each entry (n, m) of the cascade, (B, N + 1 or N, M, S)."""
        return self.coefficients[:, :, None] * self.symbols[:, None]

    @cached_property
    def gram(self) -> Tensor:
        """Σ_s conj(feeds) feeds, as (B, n, m, n', m')."""
        return gram_matrix(self.feeds.flatten(1, 2).mT).view(*self.feeds.shape[:3], *self.feeds.shape[1:3])

    @cached_property
    def overlap(self) -> Tensor:
        """φ_sᴴ φ_s' for each pair of columns, (B, S, S)."""
        return (self.schedule.conj() @ self.schedule.mT)[:, self.index[:, None], self.index]

    def energies(self) -> Tensor:
        """Return the energy that each user sends through the whole surface, and past it: (B, 2, M)."""
        through = abs2(self.phases).sum(1, keepdim=True)
        return torch.cat([through, torch.ones_like(through)], 1) @ abs2(self.symbols).mT

    def reflect(self, h_b: Tensor) -> Tensor:
        """Return what leaves the surface, (B, Q, N, S), for Q hops ``h_b`` (B, Q, N, M)."""
        return each_times(h_b, self.symbols).mul_(self.phases[:, None])

    def back(self, values: Tensor) -> Tensor:
        """The adjoint of `reflect`."""
        return each_times(self.phases.conj()[:, None] * values, self.symbols.mH)

    def to_cascade(self, values: Tensor) -> Tensor:
        """Return ``values`` (B, K, S) matched to each entry of the cascade, (B, K, N, M)."""
        by_column = values[:, :, None] * self.symbols.conj()[:, None]
        by_setting = values.new_zeros(*by_column.shape[:3], self.schedule.shape[1]).index_add(3, self.index, by_column)
        return (by_setting.flatten(1, 2) @ self.schedule.conj()).unflatten(1, by_column.shape[1:3]).mT

    def jacobian(self, h_r: Tensor) -> Tensor:
        """Return the change of Z with each entry of Hb, (B, K, N, M, S), through ``h_r`` (B, K, N)."""
        return h_r[..., None, None] * self.feeds[:, None, : h_r.shape[2]]


@dataclass(frozen=True)
class MatrixExcitation(Excitation):
    """The same through any ``surface``: Z = (Hr Θ_s Hb + Hd) x_s. ``schedule`` holds only each element's gain."""

    surface: Scattering

    @cached_property
    def _blocks(self) -> Tensor:
        """Each column's Θ, (B, S, sides, A, G, G)."""
        return self.surface.blocks[:, self.index].to(self.symbols)

    @cached_property
    def _by_side(self) -> Tensor:
        """The symbols of the users on each side, (B, sides, M, S)."""
        sides = to_device(self.surface.sides, self.symbols.device)
        return torch.stack([self.symbols * (sides == side)[:, None] for side in range(self._blocks.shape[2])], 1)

    def reflect(self, h_b: Tensor) -> Tensor:
        arriving = (h_b[:, :, None] @ self._by_side[:, None]).unflatten(3, (-1, self.surface.group))
        return torch.einsum("bseagh,bqeahs->bqags", self._blocks, arriving).flatten(2, 3)

    def back(self, values: Tensor) -> Tensor:
        arriving = torch.einsum(
            "bseagh,bqags->bqeahs", self._blocks.conj(), values.unflatten(2, (-1, self.surface.group))
        )
        return (arriving.flatten(3, 4) @ self._by_side.mH[:, None]).sum(2)

    def jacobian(self, h_r: Tensor) -> Tensor:
        seen = torch.einsum("bkag,bseagh->bkahes", h_r.unflatten(2, (-1, self.surface.group)), self._blocks)
        return self.surface.by_user(seen.flatten(2, 3), 3) * self.symbols[:, None, None]

    def column_overlaps(self) -> Tensor:
        """Return E[z_sᴴ z_s'] (B, S, S) at one antenna, through white hops of unit power."""
        blocks = self._blocks.flatten(3).transpose(1, 2)
        return (blocks.conj() @ blocks.mT * (self._by_side.mH @ self._by_side)).sum(1)
