"""The sensing matrix A through which a hop's paths are measured: the other hop, the schedule and the symbols."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from rismp_torch.numerics.large import LARGE
from rismp_torch.numerics.linalg import each_times, eigh
from rismp_torch.numerics.reflection import under_settings
from rismp_torch.numerics.tensors import abs2, join_blocks

_FAINT_DELAY = 1e-6  # Of the strongest delay's energy: about the rounding of single precision.


class Feed:
    """A[f, n, (p, j)] = Φ[p, n] Σ_m ``hop``[f, m, n] ``mix``[f, p, m, j], held as a whole, (B, F, N, S).

    Args:
        phases: (B, P, N).
        hop: (B, F, M, N).
        mix: (B, F, P, M, J); or real, (B, F, P, 1, 1), for that multiple of the identity.
        copies: how many times the batch repeats ``phases`` and ``hop``, each time with another real ``mix``.
    """

    def __init__(self, phases: Tensor, hop: Tensor, mix: Tensor, copies: int = 1) -> None:
        self.phases = phases
        self.hop = hop
        self.mix = mix
        self.copies = copies

    @staticmethod
    def of(phases: Tensor, hop: Tensor, mix: Tensor, copies: int = 1) -> "Feed":
        """Return the feed in the form that suits its size."""
        is_large = hop.shape[1] > 1 and hop[0].numel() * phases.shape[1] > LARGE
        is_thin = hop.shape[1] == 1 and not mix.is_complex()  # Such an A multiplies too few rows to be worth forming.
        return (_FactoredFeed if is_large or is_thin else Feed)(phases, hop, mix, copies)

    @cached_property
    def _matrix(self) -> Tensor:
        if not self.mix.is_complex():
            return ((self.phases[:, None, :, None] * self.mix) * self.hop[:, :, None]).flatten(2, 3).mT
        incident = (join_blocks(self.mix).mT @ self.hop).unflatten(2, (self.phases.shape[1], -1))
        return (incident * self.phases[:, None, :, None]).flatten(2, 3).mT

    def send(self, rows: Tensor) -> Tensor:
        """Return ``rows`` (B, F, R, N) times A."""
        return rows @ self._matrix

    def back(self, values: Tensor) -> Tensor:
        """Return ``values`` (B, F, R, S) times Aᴴ."""
        return (values.conj() @ self._matrix.mT).conj_physical_()

    def waves(self, waves: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield some subcarriers at a time, with ``waves`` (B, n, N), which all share, times their A: (B, f, n, S)."""
        yield slice(None), waves[:, None] @ self._matrix

    def element_energies(self) -> Tensor:
        """Return |A|² summed for each element, (B, F, N)."""
        return abs2(self._matrix.mT).sum(2)

    def column_energies(self) -> Tensor:
        """Return |A|² summed for each column, (B, F, S)."""
        return abs2(self._matrix.mT).sum(3)

    def to_hop(self, rows: Tensor, values: Tensor) -> Tensor:
        """Return the adjoint of ``hop`` ↦ `send` (``rows``), at ``values`` (B, F, R, S): (B, F, M, N)."""
        back = (values.mT @ rows.conj()).unflatten(2, (self.phases.shape[1], -1))
        return join_blocks(self.mix).conj() @ (back * self.phases.conj()[:, None, :, None]).flatten(2, 3)


class _FactoredFeed(Feed):
    """A `Feed` that never forms A. Each product is taken through its factors, with one schedule for the band."""

    def _mixed(self, by_user: Tensor, band: slice = slice(None)) -> Tensor:
        """Turn (B, F, R, M, P) into (B, F, R, S)."""
        mix = self.mix[:, band, None]
        by_user = by_user.mT
        if not mix.is_complex():
            return (by_user * mix[..., 0]).flatten(3)
        parts = [by_user[..., user, None] * mix[..., user, :] for user in range(by_user.shape[-1])]
        return sum(parts[1:], parts[0]).flatten(3)

    def _unmixed(self, values: Tensor) -> Tensor:
        """Return the adjoint of `_mixed`, taken back through the schedule: (B, F, R, M, N)."""
        by_setting = values.unflatten(3, (self.phases.shape[1], 1, -1))
        mix = self.mix[:, :, None]
        by_user = (by_setting * mix.conj()).sum(-1) if mix.is_complex() else (by_setting * mix)[..., 0, :]
        return under_settings(by_user.mT.conj(), self.phases.mT).conj()

    def send(self, rows: Tensor) -> Tensor:
        return self._mixed(under_settings(rows[:, :, :, None] * self.hop[:, :, None], self.phases))

    def back(self, values: Tensor) -> Tensor:
        return (self._unmixed(values) * self.hop.conj()[:, :, None]).sum(3)

    def to_hop(self, rows: Tensor, values: Tensor) -> Tensor:
        return (self._unmixed(values) * rows.conj()[:, :, :, None]).sum(2)

    @cached_property
    def _delays(self) -> tuple[Tensor, Tensor]:
        """``hop`` as (B, F, D) times (B, D, M N), for the few delays D that the band spans."""
        hop = self.hop.flatten(2)
        energies, vectors = eigh(hop @ hop.mH)
        # This waits for a GPU, which costs little beside products of this size.
        count = int((energies > _FAINT_DELAY * energies[:, -1:]).sum(1).max().clamp_min(1))
        return vectors[..., -count:], vectors[..., -count:].mH @ hop

    @cached_property
    def _unmixed_matrix(self) -> Tensor:
        """A on one carrier without its ``mix``, once for all copies: (B / copies, N, S)."""
        frames = len(self.hop) // self.copies
        return (self.phases[:frames, :, None] * self.hop[:frames]).flatten(1, 2).mT

    def waves(self, waves: Tensor) -> Iterator[tuple[slice, Tensor]]:
        if self.hop.shape[1] == 1:
            # On one carrier the waves are so many that forming A costs less.
            by_copy = waves.unflatten(0, (self.copies, -1)).transpose(0, 1)
            sent = each_times(by_copy, self._unmixed_matrix).transpose(0, 1)
            mix = self.mix.flatten(1).repeat_interleave(self.hop.shape[2], 1).to(sent)
            yield slice(None), (mix.view(self.copies, -1, 1, mix.shape[1]) * sent).flatten(0, 1)[:, None]
            return
        across, hops = self._delays
        users, settings = self.hop.shape[2], self.phases.shape[1]
        by_delay = [
            under_settings(waves[:, :, None] * hop.unflatten(1, (1, users, -1)), self.phases) for hop in hops.unbind(1)
        ]
        stacked = torch.stack(by_delay, 1)
        step = max(LARGE // (4 * waves.shape[1] * users * settings), 1)
        for first in range(0, across.shape[1], step):
            band = slice(first, first + step)
            yield band, self._mixed((across[:, band] @ stacked.flatten(2)).unflatten(2, stacked.shape[2:]), band)

    def _pairs(self) -> Tensor:
        return self.hop[:, :, :, None] * self.hop.conj()[:, :, None]

    def element_energies(self) -> Tensor:
        gains = abs2(self.phases).mT
        if not self.mix.is_complex():
            return under_settings(self.mix[..., 0, 0].square(), gains) * abs2(self.hop).sum(2)
        sent = (self.mix[..., None, :] * self.mix.conj()[..., None, :, :]).sum(-1).movedim(2, -1)
        by_element = torch.complex(*(under_settings(part, gains) for part in (sent.real, sent.imag)))
        return (self._pairs() * by_element).sum((2, 3)).real

    def column_energies(self) -> Tensor:
        gains = abs2(self.phases)
        if not self.mix.is_complex():
            return (under_settings(abs2(self.hop), gains).mT * self.mix[..., 0].square()).flatten(2)
        received = under_settings(self._pairs(), gains.to(self.hop.dtype)).movedim(-1, 2)
        return (self.mix * (received @ self.mix.conj())).sum(3).real.flatten(2)
