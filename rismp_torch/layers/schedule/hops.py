"""The joint posterior of two Gaussian hops, linearised at an estimate: Z = (Hr Θ_s Hb + Hd) x_s + noise.

Hr is eliminated exactly, since Z is linear in it. That leaves a problem in the users' *columns*. Each holds a user's
column of Hb and below it any direct path, D values in all. Hr and the columns are in whitened coordinates, so singular
covariances need no care. Tensors have an axis Q after the batch, for several right-hand sides.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rismp_torch.layers.schedule.excitation import Excitation
from rismp_torch.numerics.linalg import add_diagonal, diagonal, each_times, eigh, inverse, whitener
from rismp_torch.numerics.tensors import positive


@dataclass(frozen=True)
class Colouring:
    """The correlation of the hops' entries, as Hermitian square roots of mean power 1. None means uncorrelated.

    Attributes:
        modes: the basis (B, K, K) of the antennas in which Hr's rows are independent. All rows here are in it.
        elements: of a row of Hr, (B, N, N).
        whole: of all of Hr, (B, K N, K N), if that is no Kronecker product. ``elements`` then approximates it.
        users: of each user's column, (B, M, D, D).
    """

    modes: Tensor
    elements: Tensor | None = None
    whole: Tensor | None = None
    users: Tensor | None = None

    def h_r(self, white: Tensor) -> Tensor:
        """Return Hr's deviation (B, Q, K, N) from its mean."""
        if self.whole is not None:
            return (white.flatten(2) @ self.whole.mT).view_as(white)
        return white if self.elements is None else each_times(white, self.elements.mT)

    def columns(self, white: Tensor) -> Tensor:
        """Return the columns' deviation (B, Q, D, M) from their mean. It is its own adjoint."""
        return white if self.users is None else (self.users @ white.permute(0, 3, 2, 1)).permute(0, 3, 2, 1)


@dataclass(frozen=True)
class SecondHop:
    """The posterior of Hr's deviation from its mean, given the signal ``lit`` (B, N, S) that leaves the surface.

    Attributes:
        var: the prior variance of its white coordinates in each row, (B, K, 1).
    """

    lit: Tensor
    colouring: Colouring
    var: Tensor
    noise_var: Tensor

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """The energies (B, 1, R) of R orthonormal directions (B, S, R) among the columns, and what feeds each."""
        lit = self.lit if self.colouring.elements is None else self.colouring.elements.mT @ self.lit
        if lit.shape[2] < lit.shape[1]:
            values, basis = eigh(lit.mH @ lit)
        else:
            values, vectors = eigh(lit @ lit.mH)
            basis = lit.mH @ whitener(values, vectors)
        return values[:, None], basis, lit @ basis

    @property
    def basis(self) -> Tensor:
        """The directions (B, S, R) in which Hr can explain Z."""
        return self._factors[1]

    @cached_property
    def remain(self) -> Tensor:
        """The share (B, K, R) of each direction that a row of Hr leaves unexplained."""
        return self.noise_var / (self.noise_var + self.var * self._factors[0])

    @cached_property
    def _whole_covariance(self) -> Tensor:
        """The posterior covariance of Hr's white coordinates, relative to their prior's."""
        assert self.colouring.whole is not None
        elements = self.lit.shape[1]
        root = self.colouring.whole * (self.var / self.noise_var).sqrt().repeat_interleave(elements, 1).mT
        through = ((self.lit.conj() @ self.lit.mT)[:, None] @ root.unflatten(1, (-1, elements))).flatten(1, 2)
        return inverse(add_diagonal(root.mH @ through, 1.0))

    @property
    def freedom(self) -> Tensor:
        """The degrees of freedom that each row of Hr uses, (B, K, 1)."""
        if self.colouring.whole is None:
            return (1 - self.remain).sum(-1, keepdim=True)
        return (1 - diagonal(self._whole_covariance)).unflatten(1, (-1, self.lit.shape[1])).sum(-1, keepdim=True)

    def fit(self, z: Tensor) -> Tensor:
        """Return the white coordinates (B, Q, K, N) that explain ``z`` (B, Q, K, S), under a prior of mean zero."""
        if self.colouring.whole is None:
            gain = self.remain * (self.var / self.noise_var)
            return each_times(each_times(z, self.basis) * gain[:, None], self._factors[2].mH)
        deviation = (self.var / self.noise_var).sqrt()[:, None]
        matched = self.colouring.h_r(each_times(z, self.lit.mH)) * deviation
        return (matched.flatten(2) @ self._whole_covariance.mT).view_as(matched) * deviation

    def send(self, white: Tensor) -> Tensor:
        """Return the part (B, Q, K, S) of Z that these coordinates give."""
        return each_times(self.colouring.h_r(white), self.lit)

    def weigh(self, z: Tensor) -> Tensor:
        """Return what Hr cannot explain of ``z`` (B, Q, K, S), over the noise."""
        if self.colouring.whole is not None:
            return (z - self.send(self.fit(z))) / self.noise_var[:, None]
        explained = each_times(each_times(z, self.basis) * (1 - self.remain)[:, None], self.basis.mH)
        return (z - explained).mul_(self.noise_var.reciprocal()[:, None])


@dataclass(frozen=True)
class FirstHop:
    """The linear model of the users' columns, seen in Z through ``h_r`` (B, K, N), with Hr's error marginalised out.

    Attributes:
        deviation: the prior's standard deviation of their white coordinates, (B, D, M).
        mixing: a Hermitian root (B, M, M) of the correlation between the users' coordinates in Hb.
    """

    sent: Excitation
    h_r: Tensor
    second: SecondHop
    deviation: Tensor
    mixing: Tensor

    @cached_property
    def through(self) -> Tensor:
        """The channel from each entry of a column to the antennas' modes, (B, K, D)."""
        return torch.cat([self.h_r, self.second.colouring.modes.mH], 2)[..., : self.deviation.shape[1]]

    def mixed(self, unit: Tensor) -> Tensor:
        """Return (B, Q, D, M) with Hb's rows times ``mixing``."""
        h_b, h_d = unit.tensor_split([self.h_r.shape[2]], 2)
        return torch.cat([each_times(h_b, self.mixing), h_d], 2)

    def coloured(self, unit: Tensor) -> Tensor:
        """Return a change (B, Q, D, M) of the columns, from that in units of their prior."""
        return self.second.colouring.columns(self.mixed(unit) * self.deviation[:, None])

    def uncoloured(self, columns: Tensor) -> Tensor:
        """The adjoint of `coloured`."""
        return self.mixed(self.second.colouring.columns(columns) * self.deviation[:, None])

    def send(self, unit: Tensor) -> Tensor:
        """Return the change (B, Q, K, S) of Z for a change (B, Q, D, M) of the columns, in units of their prior."""
        h_b, h_d = self.coloured(unit).tensor_split([self.h_r.shape[2]], 2)
        z = self.h_r[:, None] @ self.sent.reflect(h_b)
        return z + each_times(self.second.colouring.modes.mH[:, None] @ h_d, self.sent.symbols) if h_d.numel() else z

    def back(self, z: Tensor) -> Tensor:
        """The adjoint of `send`."""
        direct = self.through[..., self.h_r.shape[2] :].mH[:, None] @ each_times(z, self.sent.symbols.mH)
        return self.uncoloured(torch.cat([self.sent.back(self.h_r.mH[:, None] @ z), direct], 2))

    def curvature(self, unit: Tensor) -> Tensor:
        """Multiply by the posterior precision, which is a Schur complement."""
        return unit + self.back(self.second.weigh(self.send(unit)))


def hermitian_root(covariance: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return the root of ``covariance`` (..., n, n) over its mean power, or None if it is white; and that power."""
    mean_power = diagonal(covariance).mean(-1)
    if not add_diagonal(covariance, -diagonal(covariance)[..., :1]).any():
        return None, mean_power
    values, vectors = eigh(covariance)
    return (vectors * (values / positive(mean_power)[..., None]).sqrt()[..., None, :]) @ vectors.mH, mean_power
