"""The linear MMSE estimate of the cascade and the direct path, whose entries are taken as independent."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rismp_torch.layers.schedule.excitation import Excitation
from rismp_torch.numerics.linalg import add_diagonal, diagonal, inverse
from rismp_torch.numerics.tensors import abs2


@dataclass(frozen=True)
class LinearPosterior:
    """What Z says of the cascade (B, K, N, M) and the direct path (B, K, M).

    Attributes:
        freedom: the degrees of freedom that one antenna uses for each user, reflected and direct, (B, 2, M).
    """

    cascade: Tensor
    h_d: Tensor
    freedom: Tensor

    @property
    def energies(self) -> Tensor:
        """Each user's estimated energy at one antenna, reflected and direct, (B, 2, M)."""
        return torch.stack([abs2(self.cascade).sum(2).mean(1), abs2(self.h_d).mean(1)], 1)


class LinearStep(nn.Module):
    """The LMMSE solve, as a system in the S columns or in the N M entries, whichever are fewer."""

    def forward(self, z: Tensor, sent: Excitation, powers: Tensor, noise_var: Tensor) -> LinearPosterior:
        """``z`` is (B, K, S), and ``powers`` (B, 2, M) those of each user's entries, reflected and direct."""
        _, users, columns = sent.symbols.shape
        elements = sent.schedule.shape[2]
        solve = self._by_columns if columns <= elements * users else self._by_entries
        return solve(z, sent, powers, noise_var)

    def _by_columns(self, z: Tensor, sent: Excitation, powers: Tensor, noise_var: Tensor) -> LinearPosterior:
        x = sent.symbols
        reflected, direct = (x.mH @ (x * user_powers[..., None]) for user_powers in powers.unbind(1))
        weight = inverse(add_diagonal(reflected * sent.overlap + direct, noise_var[:, 0]))
        seen = [torch.linalg.vecdot(x, x @ kernel).real for kernel in (weight * sent.overlap.conj(), weight)]
        pull = z @ weight
        return LinearPosterior(
            sent.to_cascade(pull) * powers[:, None, :1], pull @ x.mH * powers[:, 1:], torch.stack(seen, 1) * powers
        )

    def _by_entries(self, z: Tensor, sent: Excitation, powers: Tensor, noise_var: Tensor) -> LinearPosterior:
        _, rows, users, _ = sent.feeds.shape
        elements = sent.schedule.shape[2]
        var = torch.cat([powers[:, :1].expand(-1, elements, -1), powers[:, 1:]], 1)[:, :rows]
        deviation = (var / noise_var).sqrt().flatten(1)[:, None]
        remain = inverse(add_diagonal(sent.gram.flatten(3).flatten(1, 2) * (deviation * deviation.mT), 1.0))
        mean = ((z @ sent.feeds.flatten(1, 2).mH * deviation) @ remain.mT * deviation).unflatten(2, (rows, users))
        fitted = (1 - diagonal(remain)).clamp_min(0).unflatten(1, (rows, users))
        mean, fitted = (pad(part, (0, 0, 0, elements + 1 - rows)) for part in (mean, fitted))
        return LinearPosterior(mean[:, :, :-1], mean[:, :, -1], torch.stack([fitted[:, :-1].sum(1), fitted[:, -1]], 1))
