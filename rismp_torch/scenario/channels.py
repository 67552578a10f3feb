"""Random channel models."""

import functools
import math
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.memory import require_memory
from rismp_torch.numerics.tensors import abs2
from rismp_torch.priors import BernoulliGaussian
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.checks import surface_shapes
from rismp_torch.problem.inputs import as_tensor, check_densities
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.statistics import Statistics
from rismp_torch.scenario.beams import array_response, to_beam_domain
from rismp_torch.scenario.fading import Fading, Fadings
from rismp_torch.scenario.validation import Count, Group, Number

Drawn = tuple[Tensor, Tensor, Tensor | None]
Correlation = Annotated[Number, Field(ge=0, lt=1)]


class Channel(Group):
    """A model of both hops. Its fields are its config keys."""

    def draw(self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool) -> tuple[Tensor, Tensor]:
        """Return Hr (K, N) and Hb (N, M) of the trial numbered ``trial``, at any scale, using only ``rng``."""
        if type(self).draw_link is Channel.draw_link:
            raise NotImplementedError
        h_r, h_b, _ = self.draw_link(sizes, rng, trial, real, None)
        return h_r[0], h_b[0]

    def draw_link(
        self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool, tones: np.ndarray | None
    ) -> Drawn:
        """Return Hr (F, K, N), Hb (F, N, M) and any direct path (F, K, M), at ``tones`` (F,) Hz from the carrier.

        A narrowband frame has no ``tones``, and F = 1. A model overrides this if it has delays or a direct path.
        """
        h_r, h_b = (as_tensor("the drawn channel", hop) for hop in self.draw(sizes, rng, trial, real))
        return h_r[None], h_b[None], None

    @property
    def has_direct_path(self) -> bool:
        """Whether `draw_link` gives one."""
        return False

    def largest_shift(self) -> float:
        """Return the users' Doppler shift in cycles a slot."""
        return 0

    def fading(self, sizes: Sizes, rng: np.random.Generator, trial: int, motion: np.random.Generator) -> Fadings:
        """Return how Hb and any direct path move. ``rng`` is as `draw_link` gets it, and ``motion`` is for the rest."""
        return Fading.scattered(lambda: self.draw(sizes, motion, trial, False)[1], motion), None

    def realization(self, seed: int, trial: int) -> int:
        """Return the ``trial`` number to pass to `draw_link`. A model with a list of draws may shuffle it by seed."""
        return trial

    def check_band(self, subcarriers: int | None) -> None:
        """Raise `InputError` if the model cannot give so many subcarriers; None is narrowband."""
        if subcarriers is not None:
            raise InputError("this channel has no delays, so no system.subcarriers; use multipath, paths, cdl or file")

    def densities(self, sizes: Sizes) -> tuple[float | None, float | None]:
        """Return the densities of Hr and Hb that a receiver may be told; None where it must learn them."""
        return None, None

    def statistics(self, sizes: Sizes) -> Statistics | None:
        """Return the hops' means and covariances, if they have a closed form. If not, they are fitted to draws."""
        return None

    def prior(self) -> str:
        """Return the kind of prior that suits this model: ``sparse``, ``mixture`` or ``lines``."""
        return "sparse"

    def largest(self) -> dict[str, int]:
        """Return the ``antennas``, ``elements`` and ``users`` that this model has, where it fixes them."""
        return {}

    def check(self, sizes: Sizes, real: bool) -> None:
        """Raise `InputError` if such channels cannot be drawn."""

    def fingerprint(self) -> str | None:
        """Return a digest of whatever the draws depend on besides the settings, such as a file's content."""
        return None


def equalising_gains(h_r: Tensor, h_b: Tensor) -> Tensor:
    """Return the factors (M,) that give all users the same received power, on average over random phases."""
    received = (abs2(h_r).sum(-2)[..., None, :] @ abs2(h_b)).reshape(-1, h_b.shape[-1]).sum(0)
    return torch.where(received > 0, received.mean() / received, 1).sqrt()


_SPARSE_DRAWS = 1000


class SparseChannel(Channel):
    """Independent Bernoulli-Gaussian entries in the beam domain. ``density`` is one number or (h_r, h_b)."""

    density: Any = 0.2

    def densities(self, sizes: Sizes) -> tuple[float, float]:
        h_r, h_b = check_densities(self.density, "channel.density")
        if h_r is None or h_b is None:
            raise InputError("channel.density must be given for channel=sparse; learn=true hides it from the receiver")
        return h_r, h_b

    def draw(self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool) -> tuple[Tensor, Tensor]:
        priors = [BernoulliGaussian(density) for density in self.densities(sizes)]
        # A link that carries nothing has no SNR and no NMSE, so it is drawn again.
        for _ in range(_SPARSE_DRAWS):
            h_r = priors[0].sample((sizes.antennas, sizes.elements), rng, real)
            h_b = priors[1].sample((sizes.elements, sizes.users), rng, real)
            if h_r[: sizes.known_rows or None].any() and (h_r.any(0) & h_b.any(1)).any():
                return h_r, h_b
        raise InputError(f"channel.density={self.density} leaves no path at all with {sizes}; raise it")


class GeometricChannel(Channel):
    """Section II's model, in the beam domain: ``paths`` rays from each element to the array, and to the users.

    Angles are uniform in (−90°, 90°) at half-wavelength spacing, or distinct points of the DFT grid.
    """

    paths: Count = 30
    on_grid: bool = True

    def _waves(self, elements: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        gains = standard_normal((elements, self.paths), rng)
        return gains, torch.from_numpy(np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (elements, self.paths))) / 2)

    def waves(self, sizes: Sizes, rng: np.random.Generator) -> list[tuple[Tensor, Tensor]]:
        """Return the gains and spatial frequencies, each (N, paths), of the hops that `draw` gives off the grid."""
        return [self._waves(sizes.elements, rng) for _ in range(2)]

    def _hop(self, elements: int, size: int, rng: np.random.Generator) -> Tensor:
        """Return each element's beam-domain vector, (``elements``, ``size``)."""
        if self.on_grid:
            gains = standard_normal((elements, self.paths), rng)
            beams = torch.from_numpy(rng.random((elements, size)).argpartition(self.paths - 1)[:, : self.paths])
            return gains.new_zeros(elements, size).scatter_(1, beams, gains)
        gains, frequency = self._waves(elements, rng)
        # Path by path, so that memory does not grow with their number.
        rays = (gain[:, None] * array_response(size, angle) for gain, angle in zip(gains.T, frequency.T, strict=True))
        return to_beam_domain(sum(rays, gains.new_zeros(elements, size)), dim=-1)

    def draw(self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool) -> tuple[Tensor, Tensor]:
        return self._hop(sizes.elements, sizes.antennas, rng).T, self._hop(sizes.elements, sizes.users, rng)

    def densities(self, sizes: Sizes) -> tuple[float | None, float | None]:
        return (self.paths / sizes.antennas, self.paths / sizes.users) if self.on_grid else (None, None)

    def prior(self) -> str:
        return "sparse" if self.on_grid else "lines"

    def check(self, sizes: Sizes, real: bool) -> None:
        if real:
            raise InputError("channel=geometric is complex, so it cannot be used with system.real=true")
        if self.on_grid and self.paths > (beams := min(sizes.antennas, sizes.users)):
            raise InputError(f"channel.paths={self.paths} is more than the {beams} beams of the smaller grid; lower it")


def correlate(values: Tensor, correlation: float, dim: int) -> Tensor:
    """Give independent entries the covariance ``correlation`` ** |i − j| along ``dim``."""
    rows = values.movedim(dim, 0).clone()
    for index in range(1, len(rows)):
        rows[index] = correlation * rows[index - 1] + (1 - correlation**2) ** 0.5 * rows[index]
    return rows.movedim(0, dim)


@functools.lru_cache(4)
def _dense_surface(shapes: tuple[tuple[int, ...], ...], spacing: float) -> tuple[Tensor, Tensor]:
    """Return the elements' correlation sinc(2 d) at the distance d in wavelengths, (N, N), and its symmetric root."""
    require_memory(48 * sum(map(math.prod, shapes)) ** 2, "the correlation of channel.spacing")
    places = (spacing * torch.from_numpy(np.indices(shape).reshape(len(shape), -1).T.astype(float)) for shape in shapes)
    exact = "donot_use_mm_for_euclid_dist"
    correlation = torch.block_diag(*(torch.sinc(2 * torch.cdist(own, own, compute_mode=exact)) for own in places))
    values, vectors = torch.linalg.eigh(correlation)
    return correlation, vectors * values.clamp_min(0).sqrt() @ vectors.T


class RayleighChannel(Channel):
    """Dense Gaussian hops in the antenna domain, with exponential correlation between antennas and between elements.

    With the elements' ``spacing`` in wavelengths, their correlation is that of isotropic scattering in its place.
    """

    antenna_correlation: Correlation = 0.5
    element_correlation: Correlation = 0.5
    spacing: Annotated[Number, Field(gt=0)] | None = None
    doppler: Annotated[Number, Field(ge=0)] = 0

    def largest_shift(self) -> float:
        return self.doppler

    def draw(self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool) -> tuple[Tensor, Tensor]:
        h_r = correlate(standard_normal((sizes.antennas, sizes.elements), rng, real), self.antenna_correlation, 0)
        h_b = standard_normal((sizes.elements, sizes.users), rng, real)
        if self.spacing is not None:
            root = _dense_surface(tuple(surface_shapes(sizes.ris_shape or (sizes.elements,))), self.spacing)[1].to(h_b)
            return h_r @ root, root @ h_b
        return correlate(h_r, self.element_correlation, 1), correlate(h_b, self.element_correlation, 0)

    def densities(self, sizes: Sizes) -> tuple[float, float]:
        return 1.0, 1.0

    def statistics(self, sizes: Sizes) -> Statistics:
        antennas, elements = (
            correlation ** abs(np.subtract.outer(np.arange(size), np.arange(size)))
            for correlation, size in (
                (self.antenna_correlation, sizes.antennas),
                (self.element_correlation, sizes.elements),
            )
        )
        if self.spacing is not None:
            shapes = tuple(surface_shapes(sizes.ris_shape or (sizes.elements,)))
            elements = _dense_surface(shapes, self.spacing)[0].numpy()
        return Statistics(h_r_cov=(antennas, elements), h_b_cov=elements)
