"""What a user knows of the hops beforehand: checked, batched, and in a `Problem`'s units."""

import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.linalg import diagonal
from rismp_torch.numerics.tensors import abs2, frame_mean, positive, power, widen
from rismp_torch.problem.checks import check_count
from rismp_torch.problem.inputs import Frames, as_tensor

_FEWEST_IN_CLUSTER, _ROUNDS = 4, 20
_TOLERANCE = 1e-4  # Allowed asymmetry, over a covariance's largest entry. Single precision rounds far less.


@dataclass(frozen=True)
class Statistics:
    """Means and covariances of the hops that are known beforehand, in the caller's units. All are optional.

    A covariance is E[d dᴴ] for the deviation d from the mean, and may be singular. A missing mean is zero, and a
    missing covariance is white with a learned power. Arrays are NumPy or torch; leading axes broadcast to the batch,
    and over a band to its subcarriers.

    Attributes:
        h_r_mean: (K, N).
        h_r_cov: of Hr's entries row by row, (K N, K N); or a pair (K, K), (N, N) whose Kronecker product is that; or
            one variance.
        h_b_mean: (N, M).
        h_b_cov: of each user's column, (M, N, N); or (N, N) for all; or one variance.
        h_d_cov: of each user's direct path, (M, K, K); or (K, K) for all; or one variance.
        doppler: the users' largest Doppler shift in cycles a slot, one for all or one each; or ``auto``.
        h_b_mixture: a Gaussian mixture for a user's column, beside its overall moments: each user's weights (M, C),
            the means (C, N) and the covariances (C, N, N). It needs ``h_r_mean``.
    """

    h_r_mean: Any = None
    h_r_cov: Any = None
    h_b_mean: Any = None
    h_b_cov: Any = None
    h_d_cov: Any = None
    doppler: Any = None
    h_b_mixture: Any = field(default=None, repr=False)

    @classmethod
    def from_samples(cls, h_r: Any = None, h_b: Any = None, h_d: Any = None, *, components: int = 1) -> "Statistics":
        """Fit the statistics of S samples: ``h_r`` (S, K, N), ``h_b`` (S, N, M) and ``h_d`` (S, K, M).

        Few samples would rule out directions that they happen to miss, so each covariance is shrunk towards white as
        far as its own scatter suggests, and a mean towards zero. Hr's covariance is fitted as a pair.

        With several ``components``, the users' columns are also clustered into a mixture, as suits users who may be
        anywhere in a cell. Each frame then weighs the components. That needs an Hr with a line of sight.
        """
        is_mixture = check_count("components", components) > 1
        if is_mixture and (h_r is None or h_b is None):
            raise InputError("components needs samples of both h_r and h_b")
        found: dict[str, Any] = {}
        for name, given in (("h_r", h_r), ("h_b", h_b), ("h_d", h_d)):
            if given is None:
                continue
            samples = widen(as_tensor(name, given))
            if samples.ndim != 3 or len(samples) < 2:
                raise InputError(f"{name} must hold at least 2 samples of a matrix, not shape {tuple(samples.shape)}")
            if name != "h_d" and (mean := _significant_mean(samples)) is not None:
                found[f"{name}_mean"] = mean
                samples = (samples - mean) * (len(samples) / (len(samples) - 1)) ** 0.5
            if name == "h_r":
                antennas, elements = _covariance(samples), _covariance(samples.mT)
                found["h_r_cov"] = antennas, elements / positive(abs2(samples).mean())
            else:
                found[f"{name}_cov"] = torch.stack([_covariance(user) for user in samples.split(1, -1)])
        if is_mixture and "h_r_mean" not in found:
            raise InputError(
                "components needs an h_r with a mean, such as a line of sight: without one, a frame cannot show where "
                "a user is; use components=1"
            )
        return cls(**found, h_b_mixture=_clusters(widen(as_tensor("h_b", h_b)), components) if is_mixture else None)


def _clusters(samples: Tensor, components: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``Statistics.h_b_mixture`` for ``samples`` (S, N, M), by k-means on all users' columns."""
    from scipy.cluster.vq import kmeans2

    columns = samples.mT.flatten(0, 1).cpu().to(torch.complex128)
    if len(columns) < _FEWEST_IN_CLUSTER * components:
        raise InputError(
            f"components={components} needs {_FEWEST_IN_CLUSTER} columns of h_b each, but the samples have "
            f"{len(columns)} in all; give more samples or fewer components"
        )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # k-means warns of empty clusters.
        points = torch.cat([columns.real, columns.imag], 1).numpy()
        labels = torch.from_numpy(kmeans2(points, components, _ROUNDS, minit="points", rng=0)[1])
    members = [chosen for label in labels.unique() if (chosen := labels == label).sum() > 1]
    counts = torch.stack([member.view(len(samples), -1).sum(0) for member in members], 1).double() + 0.1
    means = torch.stack([columns[member].mean(0) for member in members])
    scatter = [_covariance((columns[member] - mean)[..., None]) for member, mean in zip(members, means, strict=True)]
    return counts / counts.sum(1, keepdim=True), means, torch.stack(scatter)


def _significant_mean(samples: Tensor) -> Tensor | None:
    """Return the mean of ``samples`` (S, ...), shrunk by its own error; None if that error explains most of it."""
    mean = samples.mean(0)
    error = abs2(samples - mean).mean() / (len(samples) - 1)
    return mean * (1 - error / abs2(mean).mean()) if abs2(mean).mean() > 3 * error else None


def _covariance(samples: Tensor) -> Tensor:
    """Return Ledoit and Wolf's covariance (n, n) of the columns of independent ``samples`` (S, n, columns)."""
    count, size, columns = samples.shape
    wide = samples.movedim(0, 1).flatten(1)
    sample = wide @ wide.mH / (count * columns)
    white = diagonal(sample).mean() * torch.eye(size, dtype=sample.dtype, device=sample.device)
    scatter = (
        sum(abs2(chunk.mH @ chunk).sum() for chunk in samples.split(64)) / (count * columns**2) - abs2(sample).sum()
    ) / (count - 1)
    return sample + (scatter / positive(abs2(sample - white).sum())).clamp(0, 1) * (white - sample)


@dataclass(frozen=True)
class HopStatistics:
    """`Statistics` with one batch axis B, in double precision. Over a band, an axis of subcarriers follows B.

    Attributes:
        h_r_mean, h_b_mean: (B, K, N) and (B, N, M).
        h_r_cov: one factor (B, K N, K N), or two, (B, K, K) and (B, N, N).
        h_b_cov, h_d_cov: (B, M, N, N) and (B, M, K, K).
    """

    h_r_mean: Tensor | None
    h_r_cov: tuple[Tensor, ...] | None
    h_b_mean: Tensor | None
    h_b_cov: Tensor | None
    h_d_cov: Tensor | None

    @property
    def has_means(self) -> bool:
        """Whether either hop has a known mean, which fixes the scale that each element's two hops share."""
        return self.h_r_mean is not None or self.h_b_mean is not None

    def element_covariance(self, elements: int) -> Tensor | None:
        """Return the covariance (B, N, N) of a row of Hr, as a mean over the antennas."""
        if self.h_r_cov is None:
            return None
        if len(self.h_r_cov) == 2:
            return self.h_r_cov[1] * diagonal(self.h_r_cov[0]).mean(-1)[..., None, None]
        blocks = self.h_r_cov[0].unflatten(-1, (-1, elements)).unflatten(-3, (-1, elements))
        return blocks.diagonal(dim1=-4, dim2=-2).mean(-1)

    def cascade_moments(self, elements: int, powers: Tensor) -> Tensor:
        """Return E[c cᴴ] (B, M, N, N) for a row c of each user's cascade, as a mean over the antennas.

        Where a hop has no covariance, it is white at whatever gives the users' cascades these ``powers`` (B, M).
        """
        white = torch.eye(elements, dtype=powers.dtype, device=powers.device)
        h_r = self.element_covariance(elements)
        if self.h_r_mean is not None:
            h_r = self.h_r_mean.mT @ self.h_r_mean.conj() / self.h_r_mean.shape[1] + (0 if h_r is None else h_r)
        h_b = self.h_b_cov
        if self.h_b_mean is not None:
            means = self.h_b_mean.mT[..., None]
            h_b = means @ means.mH + (0 if h_b is None else h_b)
        moments = (white if h_r is None else h_r[:, None]) * (white if h_b is None else h_b)
        if h_r is not None and h_b is not None:
            return moments
        return moments * (powers / positive(diagonal(moments).mean(-1)))[..., None, None]

    def h_r_unit(self, hops_unit: Tensor, elements: int) -> Tensor:
        """Return the rms (B, 1, 1) of Hr's entries, given that of the cascade's."""

        def size(mean: Tensor | None, cov: Tensor | None) -> Tensor:
            total = (0 if mean is None else power(mean)) + (0 if cov is None else frame_mean(diagonal(cov)))
            return (total + 0 * hops_unit).sqrt()

        h_r, h_b = size(self.h_r_mean, self.element_covariance(elements)), size(self.h_b_mean, self.h_b_cov)
        return torch.where(h_r > 0, h_r, torch.where(h_b > 0, hops_unit / positive(h_b), hops_unit.sqrt()))

    def over(self, h_r: Tensor, h_b: Tensor, h_d: Tensor) -> "HopStatistics":
        """Return the statistics divided by these units of the two hops and the direct path, each (B, 1, 1)."""

        def scaled(values: Tensor | None, unit: Tensor) -> Any:
            return None if values is None else values / unit.view(-1, *[1] * (values.ndim - 1))

        h_r_cov = self.h_r_cov and (scaled(self.h_r_cov[0], h_r.square()), *self.h_r_cov[1:])
        covariances = scaled(self.h_b_cov, h_b.square()), scaled(self.h_d_cov, h_d.square())
        return HopStatistics(scaled(self.h_r_mean, h_r), h_r_cov, scaled(self.h_b_mean, h_b), *covariances)


def _batched(name: str, values: Tensor, shape: tuple[int, ...], frames: Frames, forms: str) -> Tensor:
    try:
        if values.shape[-2:] == shape[-2:]:
            frame_shape = (len(frames.band), *shape) if frames.band else shape
            return values.expand(*frames.batch_shape, *frame_shape).reshape(-1, *frame_shape)
    except RuntimeError:
        pass
    raise InputError(
        f"statistics.{name} must be {forms}, after any axes of batch and band, not of shape {tuple(values.shape)}"
    )


def _checked_covariance(name: str, value: Any, shape: tuple[int, ...], frames: Frames, forms: str) -> Tensor:
    cov = widen(as_tensor(f"statistics.{name}", value, frames.y.device))
    if is_white := cov.numel() == 1:
        cov = cov.reshape(()) * torch.eye(shape[-1], dtype=cov.dtype, device=cov.device)
    _batched(name, cov, shape, frames, forms)
    unit = cov / positive(cov.abs().amax((-2, -1), keepdim=True))
    if ((unit - unit.mH).abs() > _TOLERANCE).any():
        raise InputError(f"statistics.{name} is not Hermitian; a covariance is E[d dᴴ]")
    least = diagonal(unit).min() if is_white else torch.linalg.eigvalsh(unit.cpu()).min()
    if least < -_TOLERANCE * shape[-1] ** 0.5:
        raise InputError(
            f"statistics.{name} is not positive semidefinite: an eigenvalue is {least:.2g} times its largest entry; "
            f"compute it as E[d dᴴ], or set its negative eigenvalues to 0"
        )
    return _batched(name, (cov + cov.mH) / 2, shape, frames, forms)


def check_statistics(given: Any, frames: Frames, direct_path: bool) -> HopStatistics | None:
    """Return `estimate`'s ``statistics`` for each of the ``frames``; None if they say nothing."""
    if given is not None and not isinstance(given, Statistics):
        raise InputError(f"statistics must be a Statistics, not {type(given).__name__}")
    if given is None or all(getattr(given, part.name) is None for part in fields(HopStatistics)):
        return None
    k, n, m = frames.sizes.antennas, frames.sizes.elements, frames.sizes.users
    if given.h_d_cov is not None and not direct_path:
        raise InputError("statistics.h_d_cov is given without direct_path; leave out direct_path=False, or h_d_cov")

    def mean(name: str, shape: tuple[int, int]) -> Tensor | None:
        if (value := getattr(given, name)) is None:
            return None
        values = widen(as_tensor(f"statistics.{name}", value, frames.y.device))
        values = _batched(name, values, shape, frames, str(shape))
        return values if values.any() else None

    def by_user(name: str, size: int) -> Tensor | None:
        value = getattr(given, name)
        forms = f"{m, size, size}, {size, size} or one variance"
        return None if value is None else _checked_covariance(name, value, (m, size, size), frames, forms)

    h_r_cov = given.h_r_cov
    forms = f"{k * n, k * n}, a pair {k, k}, {n, n} or one variance"
    if h_r_cov is not None:
        is_pair = (
            isinstance(h_r_cov, tuple | list)
            and len(h_r_cov) == 2
            and as_tensor("statistics.h_r_cov", h_r_cov[0]).ndim != 1
        )
        if not is_pair and as_tensor("statistics.h_r_cov", h_r_cov).numel() == 1:
            h_r_cov, is_pair = (h_r_cov, 1.0), True
        factors = zip(h_r_cov, (k, n), strict=True) if is_pair else [(h_r_cov, k * n)]
        h_r_cov = tuple(_checked_covariance("h_r_cov", factor, (size, size), frames, forms) for factor, size in factors)
    return HopStatistics(
        mean("h_r_mean", (k, n)), h_r_cov, mean("h_b_mean", (n, m)), by_user("h_b_cov", n), by_user("h_d_cov", k)
    )
