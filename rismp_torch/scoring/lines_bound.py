"""The bound for the geometric channel off the grid: the model linearised at each element's true paths."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rismp_torch.numerics.batches import take_frames
from rismp_torch.numerics.tensors import rms
from rismp_torch.priors import Prior
from rismp_torch.scenario.beams import array_response, to_beam_domain
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.bound import Coordinates, linearised_estimate
from rismp_torch.scoring.metrics import Guess


def _stacked(vectors: Tensor) -> Tensor:
    """Return complex ``vectors`` (..., length) as real ones of twice the length."""
    return torch.view_as_real(vectors.contiguous()).flatten(-2)


def _paired(vectors: Tensor) -> Tensor:
    """Undo `_stacked`."""
    return torch.view_as_complex(vectors.unflatten(-1, (-1, 2)).contiguous())


@dataclass(frozen=True)
class _PathCoordinates(Coordinates):
    """The real parameters of one frame's paths, two to a complex number, in a basis that makes them orthogonal.

    Attributes:
        basis: the change of each element's `_stacked` vector for each of them, (N, parameters, 2 × length).
        dim: the axis of the hop along which those vectors lie.
    """

    basis: Tensor
    dim: int

    def matrix(self, values: Tensor) -> Tensor:
        return _paired(_stacked(values)[0, :, None] @ self.basis).transpose(0, 1).movedim(-1, self.dim)

    def adjoint(self, matrix: Tensor) -> Tensor:
        return _paired((self.basis @ _stacked(matrix.movedim(self.dim, -1))[0, ..., None])[None, ..., 0])

    def curvature(self, by_entry: Tensor) -> Tensor:
        energy = self.basis.square().sum(-1).unflatten(-1, (-1, 2)).mean(-1)
        return energy * by_entry.movedim(self.dim, -1).mean(-1, keepdim=True)


def _coordinates(
    gains: Tensor, frequency: Tensor, hop: Tensor, dim: int, known: int, dtype: torch.dtype
) -> Coordinates:
    """Return what is left open of ``hop`` (1, rows, columns), whose first ``known`` beams are given to rounding.

    A gain's prior has its own power, and an angle's spans about one beam.
    """
    length = hop.shape[dim]
    waves = (gains / rms(hop)[0])[..., None] * array_response(length, frequency)
    turn = 2j * torch.pi * (0.5 - torch.arange(length, device=hop.device) / length)
    basis = _stacked(to_beam_domain(torch.cat([waves, 1j * waves, turn * waves], 1), dim=-1))
    true = pad(torch.ones_like(frequency), (0, 2 * gains.shape[1] + gains.shape[1] % 2))[..., None]
    basis = pad(basis, (0, 0, 0, gains.shape[1] % 2))
    if known:
        given = basis[..., : 2 * known] / torch.finfo(dtype).eps
        # The stacked identity is the prior, and keeps the factor accurate where a Gram matrix would not be.
        identity = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device).expand(len(basis), -1, -1)
        root = torch.linalg.qr(torch.cat([given, identity], -1).mT, mode="r").R.mT
        basis, true = (torch.linalg.solve_triangular(root, values, upper=False) for values in (basis, true))
        basis[..., : 2 * known] = 0
    rotation = torch.linalg.eigh(basis @ basis.mT)[1].mT
    true = _paired((rotation @ true)[None, ..., 0])
    return _PathCoordinates(true, torch.ones_like(true.real), (rotation @ basis).to(dtype), dim)


def lines_bound(
    truth: Truth, waves: Sequence[Sequence[tuple[Tensor, Tensor]]], signal: Prior, exact_rows: int, dtype: torch.dtype
) -> Guess:
    """Return the `linearised_estimate` of a genie that knows each frame's `GeometricChannel.waves` to first order."""
    guesses = []
    for frame, hops in enumerate(waves):
        one = take_frames(truth, [frame])
        (r_gains, r_frequency), (b_gains, b_frequency) = ((part.to(one.y.device) for part in hop) for hop in hops)
        h_r = _coordinates(r_gains, r_frequency, one.h_r, -2, exact_rows, dtype)
        h_b = _coordinates(b_gains, b_frequency, one.h_b, -1, 0, dtype)
        guesses.append(linearised_estimate(one, signal, (h_r, h_b), exact_rows, dtype))
    names = [field.name for field in fields(Guess) if isinstance(getattr(guesses[0], field.name), Tensor)]
    joined: dict[str, Any] = {name: torch.cat([getattr(guess, name) for guess in guesses]) for name in names}
    return Guess(**joined)
