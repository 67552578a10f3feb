"""`Link`, which holds a caller's hops after checking and scaling, and the users' rates on the uplink and downlink."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.linalg import add_diagonal
from rismp_torch.numerics.tensors import abs2, widen
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.inputs import as_tensor

LINKS = ("uplink", "downlink")
_AXES = {"h_r": "KN", "h_b": "NM", "h_d": "KM", "precoder": "KM", "phases": "N", "weights": "M", "noise_var": ""}
_AXES |= {"coefficients": "NC", "stuck": "N", "stuck_at": "N", "matrix": "NN", "surface_noise": "", "budget": ""}
_PER_SUBCARRIER = ("h_r", "h_b", "h_d", "precoder")


@dataclass(frozen=True)
class Link:
    """Hops scaled to a noise variance of 1, in double precision. The batch is flattened to B; F counts subcarriers.

    Attributes:
        h_r, h_b, h_d: (B, F, K, N), (B, F, N, M), and (B, F, K, M) or None.
        weights: (B, 1, M).
        phases, precoder: as the caller gave them, (B, 1, N) and (B, F, K, M), or None.
        dtype: the real dtype of the caller's hops.
        coefficients, stuck, stuck_at: as the caller gave them, (B, 1, N, C), (B, 1, N) and (B, 1, N), or None.
        matrix: Θ (B, 1, N, N), if ``h_b`` holds Θ Hb for a `Surface`.
        surface_noise, budget: in the units of ``h_b``, (B, 1, 1, 1), or None.
    """

    h_r: Tensor
    h_b: Tensor
    h_d: Tensor | None
    weights: Tensor
    phases: Tensor | None
    precoder: Tensor | None
    downlink: bool
    batch_shape: tuple[int, ...]
    dtype: torch.dtype
    coefficients: Tensor | None = None
    stuck: Tensor | None = None
    stuck_at: Tensor | None = None
    matrix: Tensor | None = None
    surface_noise: Tensor | None = None
    budget: Tensor | None = None

    def whitened(self, channel: Tensor, routes: Tensor) -> Tensor:
        """Whiten ``channel`` (B, ..., K, M) for the antennas' noise plus the surface's, sent via ``routes`` Hr Θ."""
        assert self.surface_noise is not None
        noise = routes @ routes.mH * self.surface_noise.view(-1, *[1] * (routes.ndim - 1))
        root = torch.linalg.cholesky_ex(add_diagonal(noise, 1.0))[0]
        return torch.linalg.solve_triangular(root, channel, upper=False)

    def channel(self, phases: Tensor) -> Tensor:
        """Return G (B, F, K, M) for ``phases`` (B, 1, N)."""
        reflected = self.h_r @ (phases[..., None] * self.h_b)
        return reflected if self.h_d is None else reflected + self.h_d

    def with_fixed(self, stuck: Tensor, phases: Tensor) -> "Link":
        """Return the link in which the ``stuck`` elements, at these ``phases``, are part of the direct path."""
        return replace(self, h_b=self.h_b * ~stuck[..., None], h_d=self.channel(phases * stuck))


def _argument(name: str, value: Any, device: torch.device | None) -> Tensor:
    if value is None:
        raise InputError(f"{name} is None; a receiver gives hops only under a schedule of phases, or with known rows")
    checked = as_tensor(name, value, device)
    # `as_tensor` detaches. Keep the caller's graph, so that the rate can serve as a training loss.
    return value.to(checked.device, checked.dtype) if isinstance(value, Tensor) else checked


def check_link(link: str, wideband: bool, **given: Any) -> Link:
    """Check the arguments of `design_phases` or `sum_rate` against each other, and broadcast them."""
    if link not in LINKS:
        raise InputError(f"link must be uplink or downlink, not {link!r}")
    device = next((value.device for value in given.values() if isinstance(value, Tensor)), None)
    optional = ("h_d", "weights", "precoder", "coefficients", "stuck", "stuck_at", "matrix", "surface_noise", "budget")
    arrays = {
        name: _argument(name, value, device)
        for name, value in given.items()
        if value is not None or name not in optional
    }
    elements = arrays["h_r"].shape[-1:]
    if (table := arrays.get("coefficients")) is not None and table.ndim and table.shape[-2:-1] in ((), (1,)):
        arrays["coefficients"] = table.expand(*table.shape[:-2], *elements, -1)
    if "stuck_at" in arrays and arrays["stuck_at"].ndim == 0:
        arrays["stuck_at"] = arrays["stuck_at"].expand(elements)
    sizes: dict[str, tuple[int, str]] = {}
    batch: tuple[int, ...] = (1,) * check_switch("wideband", wideband)
    for name, array in arrays.items():
        axes = _AXES[name]
        lead = array.ndim - len(axes)
        if lead < 0 or array.numel() == 0:
            raise InputError(f"{name} must have shape (..., {', '.join(axes)}), not {tuple(array.shape)}")
        for letter, size in zip(axes, array.shape[lead:], strict=True):
            if (first := sizes.setdefault(letter, (size, name)))[0] != size:
                raise InputError(
                    f"{name} has shape {tuple(array.shape)} for (..., {', '.join(axes)}), but {first[1]} has "
                    f"{letter} = {first[0]}; is one of them transposed?"
                )
        if not (wideband and name in _PER_SUBCARRIER):
            arrays[name] = array = array.unsqueeze(lead)
        try:
            batch = np.broadcast_shapes(batch, array.shape[: array.ndim - len(axes)])
        except ValueError:
            raise InputError(
                f"the batch of {name} has shape {tuple(array.shape[:lead])}, which does not fit the others'"
            ) from None
    if wideband and max(arrays["h_r"].ndim, arrays["h_b"].ndim) < 3:
        raise InputError("with wideband=True, h_r must have shape (..., F, K, N) and h_b (..., F, N, M)")
    noise_var = arrays["noise_var"]
    weights = arrays.setdefault("weights", arrays["h_r"].real.new_ones(1, sizes["M"][0]))
    if noise_var.is_complex() or (noise_var <= 0).any():
        raise InputError("noise_var must be real and above 0")
    if weights.is_complex() or (weights < 0).any() or (weights.sum(-1) == 0).any():
        raise InputError("weights must be real, not negative and not all zero")
    if "precoder" in arrays and link == "uplink":
        raise InputError("precoder is for link=downlink; on the uplink each user has power 1")

    for name in arrays.keys() & {"surface_noise", "budget"}:
        if link == "downlink":
            raise InputError(f"{name} is for link=uplink")
        if arrays[name].is_complex() or (arrays[name] < 0).any() or (name == "budget" and not arrays[name].all()):
            raise InputError(f"{name} must be a real power, {'above 0' if name == 'budget' else 'from 0 up'}")

    if "stuck" in arrays and not ((arrays["stuck"] == 0) | (arrays["stuck"] == 1)).all():
        raise InputError("stuck must be a mask (..., N), true for each element that cannot be set")
    if "stuck_at" in arrays and "stuck" not in arrays:
        raise InputError("stuck_at is given without stuck")

    def flat(name: str) -> Tensor:
        core = arrays[name].shape[arrays[name].ndim - len(_AXES[name]) :]
        band = batch[-1] if name in _PER_SUBCARRIER else 1
        values = widen(arrays[name]) if _AXES[name] in ("M", "") else arrays[name].to(torch.complex128)
        return values.expand(*batch[:-1], band, *core).reshape(-1, band, *core)

    # At their physical scales the hops would not survive the search's single precision. So Hb is scaled to a largest
    # entry of 1, and Hr takes that scale and the noise's.
    h_b = flat("h_b")
    scale = h_b.detach().abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-300)
    unit = flat("noise_var").rsqrt()[..., None, None]
    return Link(
        h_r=flat("h_r") * (scale * unit),
        h_b=h_b / scale,
        h_d=flat("h_d") * unit if "h_d" in arrays else None,
        weights=flat("weights"),
        phases=flat("phases") if "phases" in arrays else None,
        precoder=flat("precoder") if "precoder" in arrays else None,
        downlink=link == "downlink",
        batch_shape=batch[:-1],
        dtype=torch.promote_types(arrays["h_r"].real.dtype, arrays["h_b"].real.dtype),
        coefficients=flat("coefficients") if "coefficients" in arrays else None,
        stuck=flat("stuck") != 0 if "stuck" in arrays else None,
        stuck_at=flat("stuck_at") if "stuck_at" in arrays else None,
        matrix=flat("matrix") if "matrix" in arrays else None,
        surface_noise=flat("surface_noise")[..., None, None] / scale**2 if "surface_noise" in arrays else None,
        budget=flat("budget")[..., None, None] / scale**2 if "budget" in arrays else None,
    )


def lmmse_errors(gram: Tensor) -> Tensor:
    """Return E = (I + GᴴG)⁻¹ for ``gram`` GᴴG (..., M, M). User m's 1 + SINR is 1 / E_mm."""
    if gram.shape[-1] == 1:
        return (gram + 1).reciprocal()
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.inv_ex(gram + identity * (1 + 1e-15 * gram.real.detach()))[0]


def uplink_rates(errors: Tensor) -> Tensor:
    """Return each user's rate (..., M), in bits a slot, from `lmmse_errors`."""
    return -errors.diagonal(dim1=-2, dim2=-1).real.clamp(1e-300, 1).log2()


def downlink_rates(channel: Tensor, precoder: Tensor) -> Tensor:
    """Return each user's rate (..., M), in bits a slot, if they receive Gᵀ ``precoder``. Both are (..., K, M)."""
    received = abs2(channel.mT @ precoder)
    others = 1 - torch.eye(received.shape[-1], dtype=received.dtype, device=received.device)
    return torch.log1p(received.diagonal(dim1=-2, dim2=-1) / (1 + (received * others).sum(-1))) / np.log(2)
