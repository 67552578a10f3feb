"""Uniform linear arrays, and the transforms between antenna and beam domain: H̃r = F1 Hr, Ỹ = F1 Y, H̃b = Hb F2."""

import torch
from torch import Tensor


def array_response(size: int, frequency: Tensor) -> Tensor:
    """Return the unit-norm responses (..., ``size``) at the spatial ``frequency`` (...), d sin(angle) / wavelength."""
    angle = -2 * torch.pi * frequency[..., None] * torch.arange(size, device=frequency.device)
    return torch.polar(torch.full_like(angle, size**-0.5), angle)


def dft_matrix(size: int) -> Tensor:
    """Return the unitary, symmetric F (``size``, ``size``), whose column i is the response at frequency i / size."""
    return array_response(size, torch.arange(size, dtype=torch.float64) / size)


def to_beam_domain(values: Tensor, dim: int = -2) -> Tensor:
    """Multiply by Fᴴ along ``dim``: -2 for Y and Hr, -1 for Hb."""
    return torch.fft.ifft(torch.as_tensor(values), dim=dim, norm="ortho")


def to_antenna_domain(values: Tensor, dim: int = -2) -> Tensor:
    """Undo `to_beam_domain`."""
    return torch.fft.fft(torch.as_tensor(values), dim=dim, norm="ortho")
