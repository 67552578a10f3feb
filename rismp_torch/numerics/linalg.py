"""Batched linear algebra in which one bad frame cannot stop, or silently pass, the others."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.numerics.tensors import frame_sum, is_tracing, positive, widen

_MAX_BATCH = 16_384
_FEW_ROWS, _MANY_ROWS = 200, 1024
_SHORT_RUN = 32
_RANK_CUTOFF = 10  # Rounding units of the largest eigenvalue. A null eigenvalue comes out below about 3.

_MAX_EIGH_BATCH = 512  # On a GPU, where batched eigh takes up to 2 MB of workspace a matrix, however small.
EIGH_WORKSPACE = _MAX_EIGH_BATCH * 2 * 2**20
_CHECKED_CALLS = 2  # For each shape. Two, because the known fault of CUDA's eigh can depend on an earlier call.
_EIGH_ERROR = 1000  # Rounding units of error. A correct result has a tenth of that; a faulty one is entirely wrong.

EIGH_ROUTES: dict[str, str] = {}
"""For each kind of device that is checked, where `eigh` runs: ``plain``, in ``double`` precision, or on the ``cpu``."""

EIGH_CHECKS = Counter[tuple[object, ...]]()
"""How often `eigh` has been checked on each device, shape and dtype."""


def reads_are_free(tensor: Tensor) -> bool:
    """Tell whether the host can look at ``tensor`` without waiting for a device."""
    return tensor.is_cpu and not is_tracing()


def diagonal(matrix: Tensor) -> Tensor:
    """Return the real diagonal (..., n) of a Hermitian (..., n, n)."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def trace(matrix: Tensor) -> Tensor:
    """Return the trace (..., 1, 1) of a Hermitian (..., n, n)."""
    return diagonal(matrix).sum(-1)[..., None, None]


def add_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    """Return ``matrix`` (..., n, n) plus ``values`` (broadcast to (..., n)) on its diagonal."""
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(values)
    return result


def smaller_gram(matrix: Tensor) -> Tensor:
    """Return A Aᴴ or Aᴴ A for A (..., rows, columns), whichever is smaller. Their non-zero eigenvalues are the same."""
    return matrix @ matrix.mH if matrix.shape[-2] < matrix.shape[-1] else matrix.mH @ matrix


def _in_parts(
    factor: Callable[[Tensor], tuple[Tensor, Tensor]], matrices: Tensor, most: int = _MAX_BATCH
) -> tuple[Tensor, Tensor]:
    """Apply a factorisation to ``matrices`` (..., n, n), in parts if the batch is too large for cuSOLVER."""
    batch = matrices.shape[:-2]
    if batch.numel() <= most:
        return factor(matrices)
    first, second = zip(*map(factor, matrices.flatten(0, -3).split(most)), strict=True)
    return torch.cat(first).unflatten(0, batch), torch.cat(second).unflatten(0, batch)


def _converged_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return torch's ``eigh``. It can fail to converge on many null eigenvalues, so then shift those away from 0."""
    try:
        return torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError:
        values, vectors = torch.linalg.eigh(add_diagonal(widen(matrices), 1.0))
        return (values - 1).to(matrices.real), vectors.to(matrices)


def _eigh_by_route(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Run ``eigh`` as `EIGH_ROUTES` says. Check the first results of each shape, as a fault can depend on the batch."""
    device = matrices.device
    route = EIGH_ROUTES.get(matrices.device.type)
    if route is None:
        return _converged_eigh(matrices)
    values, vectors = _converged_eigh(
        matrices if route == "plain" else widen(matrices).to("cpu" if route == "cpu" else device)
    )
    values, vectors = values.to(matrices.real), vectors.to(matrices)
    key = device, route, matrices.shape, matrices.dtype
    if EIGH_CHECKS[key] >= _CHECKED_CALLS or not matrices.numel():
        return values, vectors
    rebuilt = (vectors * values[..., None, :]) @ vectors.mH
    errors = (rebuilt - matrices).tril().norm(dim=(-2, -1)) / positive(matrices.norm(dim=(-2, -1)))
    error = errors.nan_to_num(1).max().item()
    if error <= _EIGH_ERROR * torch.finfo(values.dtype).eps * max(matrices.shape[-1] / 100, 1):
        EIGH_CHECKS[key] += 1
        return values, vectors
    fault = f"eigh is wrong on {device} for a batch of shape {tuple(matrices.shape)} (error {error:.0e})"
    if route == "cpu":
        raise InputError(f"the {fault}; try another build of torch")
    EIGH_ROUTES[device.type], how = ("double", "in double precision") if route == "plain" else ("cpu", "on the CPU")
    warnings.warn(f"{fault}, so it runs {how}", SetupWarning, stacklevel=1)
    return _eigh_by_route(matrices)


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return torch's ``eigh`` of finite ``matrices`` (..., n, n), by the route that is safe on their device."""
    return _in_parts(_eigh_by_route, matrices, _MAX_EIGH_BATCH if matrices.device.type in EIGH_ROUTES else _MAX_BATCH)


class _Eigh(torch.autograd.Function):
    """``eigh`` with a gradient that stays finite where eigenvalues coincide, as a Gram matrix of low rank has them.

    The vectors are then not unique. No result here depends on which are chosen, nor on their phases.
    """

    @staticmethod
    def forward(context: Any, matrices: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = batched_eigh(matrices)
        context.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        (values, vectors), (by_values, by_vectors) = context.saved_tensors, gradients
        gaps = values[..., None, :] - values[..., None]
        blur = torch.finfo(values.dtype).eps ** (2 / 3) * values[..., -1:, None]
        inner = (vectors.mH @ by_vectors) * (gaps / positive(gaps.square() + blur.square()))
        return vectors @ add_diagonal((inner + inner.mH) / 2, by_values) @ vectors.mH


def eigh(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Factor a positive semidefinite (..., n, n) into ascending eigenvalues (..., n) and vectors (..., n, n).

    torch raises for the whole batch on one NaN matrix. Here that frame alone gets NaN eigenvalues.
    """
    if gram.shape[-1] == 1:
        return diagonal(gram).clamp_min(0), torch.ones_like(gram)
    scale = positive(diagonal(gram).mean(-1, keepdim=True))
    scaled = gram * scale.reciprocal()[..., None]
    finite = (scaled.sum((-2, -1))[..., None] + scale).isfinite()
    scaled = torch.where(finite[..., None], scaled, 0)
    factor = torch.ops.rismp.eigh if is_tracing() else _Eigh.apply if scaled.requires_grad else batched_eigh
    values, vectors = factor(scaled)
    return torch.where(finite, values.clamp_min(0) * scale, torch.nan), vectors


def eigenvalues(gram: Tensor) -> Tensor:
    """Return `eigh`'s values alone. For thousands of rows on the CPU, that is several times as fast."""
    if gram.shape[-1] < _MANY_ROWS or not gram.is_cpu or not gram.sum().isfinite():
        return eigh(gram)[0]
    try:
        return torch.linalg.eigvalsh(gram).clamp_min(0)
    except torch.linalg.LinAlgError:
        return eigh(gram)[0]


def cholesky(gram: Tensor) -> Tensor:
    """Return L with L Lᴴ = ``gram`` (..., n, n), after a diagonal loading at the rounding level; NaN if it fails."""
    entries = diagonal(gram)
    rounding = torch.finfo(entries.dtype).eps * gram.shape[-1] ** 0.5 * 4
    load = positive(rounding * (entries + rounding * entries.mean(-1, keepdim=True)))
    factor, info = _in_parts(torch.linalg.cholesky_ex, add_diagonal(gram, load))
    return torch.where((info == 0)[..., None, None], factor, torch.nan)


def inverse(gram: Tensor) -> Tensor:
    """Invert a positive definite (..., n, n), without waiting for the host on CUDA."""
    if reads_are_free(gram) and gram.shape[-1] > _FEW_ROWS and (root := cholesky(gram)).isfinite().all():
        return torch.cholesky_inverse(root)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(cholesky(gram), identity.expand_as(gram), upper=False)
    return root.mH @ root


def in_range(values: Tensor) -> Tensor:
    """Tell which of the ascending eigenvalues (..., n) of a Gram matrix are more than its rounding errors."""
    return values > values[..., -1:] * (_RANK_CUTOFF * torch.finfo(values.dtype).eps)


def whitener(values: Tensor, vectors: Tensor) -> Tensor:
    """Return W (..., n, n) for which Wᴴ G W is the identity on the range of a G that `eigh` has factored."""
    return vectors * (in_range(values) * positive(values).rsqrt())[..., None, :]


def invert_on_range(values: Tensor, vectors: Tensor) -> Tensor:
    """Return the pseudo-inverse (..., n, n) of a matrix that `eigh` has factored."""
    return (vectors * (in_range(values) / positive(values))[..., None, :]) @ vectors.mH


def pseudo_inverse(gram: Tensor) -> Tensor:
    """Invert a positive semidefinite (..., n, n) on its numerical range."""
    return invert_on_range(*eigh(gram))


def each_times(stack: Tensor, matrix: Tensor) -> Tensor:
    """Return ``stack`` (B, Q, I, J) times ``matrix`` (B, J, L). Broadcasting would copy that Q times."""
    return (stack.flatten(1, 2) @ matrix).unflatten(1, stack.shape[1:3])


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    target: Tensor,
    steps: int,
    tolerance: float | None = None,
) -> Tensor:
    """Solve ``apply(x) = target`` (B, ...) for each frame's own definite operator, starting from zero.

    With a ``tolerance`` on the relative residual it may end early. That takes a read on the host, so on a GPU a short
    run goes on to its end, with the same result.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return frame_sum((a.conj() * b).real).view(-1, *[1] * (target.ndim - 1))

    solution = torch.zeros_like(target)
    residual = target
    direction = precondition(residual)
    size = inner(residual, direction)
    solved = size * (tolerance or torch.finfo(size.dtype).eps) ** 2
    may_end = tolerance is not None and (reads_are_free(target) or steps > _SHORT_RUN)
    for step in range(steps):
        if may_end and not (size > solved).any():
            break
        image = apply(direction)
        # Past the rounding level the recurrences only amplify noise.
        length = torch.where(size <= solved, 0, size / positive(inner(direction, image)))
        solution = solution + length * direction
        if step + 1 == steps:
            break
        residual = residual - length * image
        preconditioned = precondition(residual)
        size, previous = inner(residual, preconditioned), size
        direction = preconditioned + (size / positive(previous)) * direction
    return solution


def masked_fit(
    send: Callable[[Tensor], Tensor],
    back: Callable[[Tensor], Tensor],
    y: Tensor,
    heard: Callable[[Tensor], Tensor],
    ridge: Tensor | float,
) -> Tensor:
    """Return the fit of ``y`` (B, K, T) by ridge regression on the observed samples; of least norm at ridge 0.

    ``send`` maps coefficients (B, K, D) to arrays like y, and ``back`` is its adjoint. ``heard`` projects on the
    observed samples.
    """
    target = back(heard(y))
    steps = 4 * min(target[0].numel(), max(target.shape[2], _MANY_ROWS))
    return send(conjugate_gradient(lambda c: back(heard(send(c))) + ridge * c, lambda c: c, target, steps, 1e-9))
