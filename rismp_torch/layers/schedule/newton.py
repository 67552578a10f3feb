"""Solving for the users' columns: conjugate gradients, preconditioned by whatever structure the sizes allow."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from rismp_torch.layers.schedule.excitation import MatrixExcitation
from rismp_torch.layers.schedule.hops import FirstHop
from rismp_torch.numerics.large import DENSE
from rismp_torch.numerics.linalg import add_diagonal, cholesky, conjugate_gradient, eigh
from rismp_torch.numerics.products import gram_matrix
from rismp_torch.numerics.tensors import abs2, positive, to_device

Inverse = Callable[[Tensor], Tensor]
"""Multiplies (B, Q, D, M) by about the inverse of `FirstHop.curvature`."""

_TOLERANCE = 1e-2  # Of the relative residual. The receiver's next iteration removes the rest.
_STEPS = 8


def _inverse_of(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the product of (B, n, Q) with the inverse of ``matrix`` + I."""
    root = cholesky(add_diagonal(matrix, 1.0))
    solve = torch.linalg.solve_triangular
    return lambda values: solve(root.mH, solve(root, values, upper=False), upper=True)


def _by_jacobian(hop: FirstHop) -> Inverse:
    """Precondition by the Jacobian, for any surface. With more unknowns than samples, use Woodbury's identity."""
    elements = hop.h_r.shape[2]
    direct = hop.through[..., elements:, None, None] * hop.sent.symbols[:, None, None]
    rows = torch.cat([hop.sent.jacobian(hop.h_r), direct], 2).flatten(2, 3)
    basis = hop.second.basis[:, None]
    rows = rows - (rows @ basis * (1 - hop.second.remain.sqrt())[:, :, None]) @ basis.mH
    rows = rows.mT.conj().flatten(1, 2).unflatten(2, hop.deviation.shape[1:])
    adjoint = hop.uncoloured(rows).flatten(2).mT * hop.second.noise_var.rsqrt()
    if adjoint.shape[1] <= adjoint.shape[2]:
        whole = _inverse_of(adjoint @ adjoint.mH)
        return lambda values: whole(values.flatten(2).mT).mT.reshape(values.shape)
    inverse = _inverse_of(adjoint.mH @ adjoint)
    return lambda values: values - (adjoint @ inverse(adjoint.mH @ values.flatten(2).mT)).mT.reshape(values.shape)


def _by_unknowns(hop: FirstHop) -> Inverse:
    """Precondition for a diagonal surface: the curvature is the antennas' Gram matrix times the pilots', entrywise."""
    second = hop.second
    through = hop.through
    _, size, users = hop.deviation.shape
    # Approximate what each row of Hr explains by a multiple of the most that any row explains.
    explained = 1 - second.remain
    freest = explained.amax(1, keepdim=True)
    shares = explained.sum(2, keepdim=True) / positive(freest.sum(2, keepdim=True))
    absorbed = hop.sent.feeds.flatten(1, 2) @ (second.basis * freest.sqrt())
    pilots = hop.sent.gram, gram_matrix(absorbed.mT).view_as(hop.sent.gram)
    if hop.sent.direct_path:
        rows = to_device([min(row, hop.h_r.shape[2]) for row in range(size)], through.device)
        pilots = pilots[0][:, rows][:, :, :, rows], pilots[1][:, rows][:, :, :, rows]
    seen, taken = ((through.mH @ (through * weight / second.noise_var))[:, :, None, :, None] for weight in (1, shares))
    curvature = torch.addcmul(seen * pilots[0], taken, pilots[1], value=-1)
    for _ in range(2):
        curvature = hop.uncoloured(curvature.reshape(-1, size * users, size, users).conj()).flatten(2).mT
    inverse = _inverse_of(curvature)
    return lambda values: inverse(values.flatten(2).mT).mT.reshape(values.shape)


def _kronecker(hop: FirstHop) -> Inverse:
    """Precondition at any size, as if Hr were known and all settings had the same symbols. Exact for one setting."""
    sent = hop.sent
    elements = hop.h_r.shape[2]
    by_user = hop.deviation.square().mean(1, keepdim=True).sqrt()
    by_row = (hop.deviation / positive(by_user)).mean(2, keepdim=True)
    symbols = hop.mixing @ (sent.symbols * by_user.mT)
    right_values, right = eigh(symbols @ symbols.mH / hop.second.noise_var)
    energies = abs2(symbols).sum(1, keepdim=True)
    always = torch.ones_like(sent.phases[:, :1]).expand(-1, hop.through.shape[2] - elements, -1)
    phases = torch.cat([sent.phases, always], 1) * by_row * (energies / positive(energies.sum(2, keepdim=True))).sqrt()
    if hop.through.shape[2] > DENSE or isinstance(sent, MatrixExcitation):
        gains = (abs2(hop.through).sum(1) * abs2(phases).sum(2))[..., None] * right_values[:, None]
        return lambda values: (values @ right[:, None] / (1 + gains[:, None])) @ right.mH[:, None]
    curvature = hop.through.mH @ hop.through * (phases.conj() @ phases.mT)
    if (roots := hop.second.colouring.users) is not None:
        curvature = roots.mean(1) @ curvature @ roots.mean(1)
    left_values, left = eigh(curvature)
    remain = (1 + left_values[..., None] * right_values[:, None]).reciprocal()[:, None]
    return lambda values: left[:, None] @ (left.mH[:, None] @ values @ right[:, None] * remain) @ right.mH[:, None]


class NewtonStep(nn.Module):
    """Multiplies by the posterior covariance of the users' columns."""

    def forward(self, hop: FirstHop, targets: Tensor, effort: int = 1) -> Tensor:
        """Solve for ``targets`` (B, Q, D, M). ``effort`` multiplies the most steps that it may take."""
        measurements, unknowns = hop.h_r.shape[1] * hop.sent.symbols.shape[2], hop.deviation[0].numel()
        if min(measurements, unknowns) > DENSE:
            inverse = _kronecker(hop)
        elif measurements < unknowns or isinstance(hop.sent, MatrixExcitation):
            inverse = _by_jacobian(hop)
        else:
            inverse = _by_unknowns(hop)

        def each_alone(function: Inverse) -> Inverse:
            return lambda flat: function(flat.unflatten(0, targets.shape[:2])).flatten(0, 1)

        solved = conjugate_gradient(
            each_alone(hop.curvature), each_alone(inverse), targets.flatten(0, 1), effort * _STEPS, _TOLERANCE / effort
        )
        return solved.view_as(targets)
