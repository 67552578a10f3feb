"""Hr Φ Hb under many settings, in whichever order keeps the intermediate small; and the hops of a cascade."""

from torch import Tensor

from rismp_torch.numerics.large import LARGE
from rismp_torch.numerics.linalg import eigh
from rismp_torch.numerics.tensors import split_blocks


def effective_channel(h_r: Tensor, phases: Tensor, h_b: Tensor) -> Tensor:
    """Return Hr Φ_p Hb (B, ..., P, K, M) for (B, ..., K, N), (B, ..., P, N) and (B, ..., N, M)."""
    settings, antennas = phases.shape[-2], h_r.shape[-2]
    # The first order gives a contiguous result. That is worth a small intermediate, even if 4 times the other's size.
    if settings <= antennas * (4 if h_b[0].numel() * settings <= LARGE else 1):
        leaving = phases[..., None, :] * h_b.mT.contiguous()[..., None, :, :]
        return split_blocks(h_r @ leaving.flatten(-3, -2).mT, settings)
    return under_settings(h_r[..., None, :] * h_b.mT[..., None, :, :], phases).movedim(-1, -3)


def under_settings(rows: Tensor, phases: Tensor) -> Tensor:
    """Return ``rows`` (B, ..., N) times Φᵀ as (B, ..., P), in one product, for one schedule (B, ..., P, N) a frame."""
    return (rows.flatten(1, -2) @ phases.flatten(1, -2).mT).view(*rows.shape[:-1], -1)


def factor_cascade(cascade: Tensor) -> tuple[Tensor, Tensor]:
    """Return Hr (B, K, N) and Hb (B, N, M) from the best rank-one fit to each element of (B, K, N, M)."""
    by_element = cascade.movedim(2, 1)
    length = cascade.shape[-1] ** 0.5
    direction = eigh(by_element.mH @ by_element)[1][..., -1:]
    return (by_element @ direction)[..., 0].mT / length, direction[..., 0].conj() * length
