"""The joint posterior of both hops and the direct path, with the model linearised and full Gaussian priors.

Z = (H̄r + D) Â + T(v) + noise, where D is Hr's deviation from its mean and T is linear in each user's whitened
deviations v. D is eliminated exactly, and v is found by conjugate gradients. Tensors have an axis Q after the batch, so
that y and some simulated frames, whose errors give the variances, are solved together.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rismp_torch.numerics.linalg import add_diagonal, conjugate_gradient, eigh, inverse
from rismp_torch.numerics.tensors import abs2, positive


def covariance_root(covariance: Tensor) -> Tensor:
    """Return L with orthogonal columns and L Lᴴ = ``covariance`` (..., n, n), which may be singular."""
    values, vectors = eigh(covariance)
    return vectors * positive(values).sqrt()[..., None, :]


def coloured(roots: tuple[Tensor, ...], white: Tensor) -> Tensor:
    """Return D (B, Q, K, N) for its whitened entries, given the root of its covariance or of each factor of that."""
    if len(roots) == 1:
        return (white.flatten(2) @ roots[0].mT).view_as(white)
    return roots[0][:, None] @ white @ roots[1].mT[:, None]


def _deviation_solver(roots: tuple[Tensor, ...], feeds: Tensor, noise_var: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the map from Z = D ``feeds`` + noise, (B, Q, K, S), to the posterior mean of D's whitened entries."""
    if len(roots) == 1:
        (root,), elements = roots, feeds.shape[1]
        through = ((feeds.conj() @ feeds.mT)[:, None] @ root.unflatten(1, (-1, elements))).flatten(1, 2)
        back = (inverse(add_diagonal(root.mH @ through, noise_var[:, 0])) @ root.mH).mT
        return lambda z: ((z @ feeds.mH[:, None]).flatten(2) @ back).unflatten(2, (-1, elements))
    left, right = roots[0], roots[1].mT @ feeds
    values, vectors = eigh(right @ right.mH)
    gain, back = (abs2(left).sum(1)[..., None] * values[:, None] + noise_var).reciprocal(), right.mH @ vectors
    return lambda z: (left.mH[:, None] @ z @ back[:, None] * gain[:, None]) @ vectors.mH[:, None]


@dataclass(frozen=True)
class Linearised:
    """The model around the estimates ``h_r`` (B, K, N) and ``feeds`` Â (B, N, S).

    Attributes:
        phases, symbols: the setting (B, N, S) and what the users sent (B, M, S) in each column of Z.
        h_r_roots: as for `coloured`.
        user_roots: of the covariance of each user's column of Hb and, below it, any direct path; (B, M, D, D).
        noise_var: (B, 1, 1).
    """

    h_r: Tensor
    feeds: Tensor
    phases: Tensor
    symbols: Tensor
    h_r_roots: tuple[Tensor, ...]
    user_roots: Tensor
    noise_var: Tensor

    def columns(self, white: Tensor) -> Tensor:
        """Return the users' deviations (B, Q, D, M) for their whitened values (B, M, D, Q)."""
        return (self.user_roots @ white).permute(0, 3, 2, 1)

    def send(self, columns: Tensor) -> Tensor:
        """Return the part (B, Q, K, S) of Z that the users' ``columns`` (B, Q, D, M) give through ``h_r``."""
        sent, elements = columns @ self.symbols[:, None], self.h_r.shape[2]
        reflected = self.h_r[:, None] @ (self.phases[:, None] * sent[:, :, :elements])
        return reflected + sent[:, :, elements:] if sent.shape[2] > elements else reflected

    def _back(self, z: Tensor) -> Tensor:
        """The adjoint of `send` after `columns`."""
        both = torch.cat([self.phases.conj()[:, None] * (self.h_r.mH[:, None] @ z), z], 2)
        return self.user_roots.mH @ (both[:, :, : self.user_roots.shape[2]] @ self.symbols.mH[:, None]).permute(
            0, 3, 2, 1
        )

    def _preconditioner(self, noise_var: Tensor) -> Tensor:
        """Return the inverse curvature (B, M, D, D) of each user alone, in white noise."""
        (_, antennas, _), size = self.h_r.shape, self.user_roots.shape[2]
        identity = torch.eye(antennas, dtype=self.h_r.dtype, device=self.h_r.device).expand(len(self.h_r), -1, -1)
        through = torch.cat([self.h_r, identity], 2)[..., :size]
        phases = torch.cat([self.phases, torch.ones_like(self.phases[:, :1]).expand(-1, antennas, -1)], 1)[
            :, None, :size
        ]
        curvature = (
            (phases.conj() * abs2(self.symbols)[:, :, None]) @ phases.mT * (through.mH @ through / noise_var)[:, None]
        )
        return inverse(add_diagonal(self.user_roots.mH @ curvature @ self.user_roots, 1.0))

    def solve(self, z: Tensor, guess: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Return the whitened deviations of Hr (B, Q, K, N), and of the users (B, M, D, Q) from their ``guess``."""
        deviation = _deviation_solver(self.h_r_roots, self.feeds, self.noise_var)

        def weighted(values: Tensor) -> Tensor:
            return (values - coloured(self.h_r_roots, deviation(values)) @ self.feeds[:, None]) / self.noise_var[
                :, None
            ]

        # To the users, what Hr's deviation can explain is noise. Its level is measured along the signal.
        signal = self.send(self.columns(torch.ones_like(guess[..., :1])))
        energies = (torch.linalg.vecdot(signal.flatten(1), each.flatten(1)).real for each in (signal, weighted(signal)))
        level = (positive(next(energies)) / positive(next(energies)))[:, None, None]
        preconditioner = self._preconditioner(level.maximum(self.noise_var))

        def by_column(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda flat: function(flat.unflatten(0, (len(z), -1)).movedim(1, -1)).movedim(-1, 1).flatten(0, 1)

        def curvature(white: Tensor) -> Tensor:
            return white + self._back(weighted(self.send(self.columns(white))))

        target = (self._back(weighted(z)) - curvature(guess)).movedim(-1, 1).flatten(0, 1)
        move = conjugate_gradient(by_column(curvature), by_column(lambda each: preconditioner @ each), target, steps)
        users = guess + move.unflatten(0, (len(z), -1)).movedim(1, -1)
        return deviation(z - self.send(self.columns(users))), users
