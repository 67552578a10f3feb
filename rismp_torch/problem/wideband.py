"""A caller's OFDM frames, checked and folded."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.problem.band import Band
from rismp_torch.problem.inputs import Frames, as_matrix, as_tensor, check_frames

_ON_EACH = ("y", "pilots", "known_rows", "known_rows_var")
_WIDEST = 2**16
_MOST_ALIASES = 64
_ALIKE = 0.9  # Two pilot sequences count as the same above this normalised correlation.


def _indices(name: str, value: Any) -> tuple[int, ...]:
    index = as_tensor(name, value)
    if index.ndim != 1 or not len(index) or index.is_complex() or (index != index.round()).any():
        raise InputError(
            f"{name} must list whole-number indices on an even grid, such as np.arange(-8, 8), and not their count"
        )
    if len(index.unique()) < len(index):
        raise InputError(f"{name} names a subcarrier twice; list each index once")
    if index.max() - index.min() >= _WIDEST:
        raise InputError(
            f"{name} spans {index.max() - index.min():g}; give indices, which are frequencies over their spacing"
        )
    return tuple(index.long().tolist())


def _aliases(pilots: Tensor, subcarriers: tuple[int, ...]) -> int:
    """Return the largest d for which ``pilots`` (B, F, M, Tp), delayed by 1 / d symbols, look like some user's."""
    if len(subcarriers) < 4:
        return 1
    shared = (pilots.detach() @ pilots.detach().mH).to(torch.complex128)
    size = shared.sum(1).diagonal(dim1=-2, dim2=-1).real.sqrt()
    divisors = torch.arange(2, min(_MOST_ALIASES, len(subcarriers) // 2) + 1, device=pilots.device, dtype=torch.float64)
    turns = torch.exp(2j * torch.pi * torch.tensor(subcarriers, device=pilots.device) / divisors[:, None])
    alike = torch.einsum("df,bfmn->dbmn", turns, shared).abs() > _ALIKE * size[:, :, None] * size[:, None]
    return int((divisors * alike.flatten(1).any(1)).max().clamp_min(1))


def check_wideband_frames(
    y: Any,
    pilots: Any,
    phases: Any,
    known_rows: Any,
    known_rows_var: Any,
    pilot_slots: Any,
    noise_var: Any,
    subcarriers: Any,
    pilot_subcarriers: Any,
) -> Frames:
    """`check_frames` for arrays that have an axis of ``subcarriers``."""
    every = _indices("subcarriers", subcarriers)
    piloted = every if pilot_subcarriers is None else _indices("pilot_subcarriers", pilot_subcarriers)
    if stray := set(piloted) - set(every):
        raise InputError(
            f"pilot_subcarriers has {min(stray)}, which is not one of subcarriers; list indices, not places"
        )
    y, pilots, phases = (
        as_tensor(*named, keep_graph=True) for named in (("y", y), ("pilots", pilots), ("phases", phases))
    )
    if y.ndim < 3 or y.shape[-3] != len(every):
        raise InputError(f"y must have shape (..., F, K, T) with F = {len(every)} subcarriers, not {tuple(y.shape)}")
    places = tuple(map(every.index, piloted))
    if pilots.ndim > 2 and pilots.shape[-3] != 1:
        if pilots.shape[-3] != len(piloted):
            raise InputError(
                f"pilots must have shape (M, Tp) or (..., F, M, Tp) for the F = {len(piloted)} subcarriers that carry "
                f"them, not {tuple(pilots.shape)}"
            )
        # For the checks, subcarriers without pilots borrow the first one's.
        pilots = pilots[..., [places.index(place) if place in places else 0 for place in range(len(every))], :, :]
    # The checks broadcast their arrays over the subcarriers, so they get a stand-in that takes no memory.
    phases = as_matrix("phases", phases, y.device)
    stand_in = phases.new_ones(()).expand((phases.unsqueeze(-3) if phases.ndim > 2 else phases).shape)
    noise_var = None if noise_var is None else as_tensor("noise_var", noise_var, keep_graph=True)[..., None]
    # A subcarrier may be silent, such as a guard, as long as the frame is not.
    silent = None
    if pilots.ndim > 2:
        frame_has_pilots = (pilots != 0).flatten(-3).any(-1)[..., None, None, None]
        silent = (pilots == 0).flatten(-2).all(-1)[..., None, None] & frame_has_pilots
    flat = check_frames(
        y, pilots if silent is None else pilots + silent, stand_in, known_rows, known_rows_var, pilot_slots, noise_var
    )
    if silent is not None:
        silent = silent.to(y.device).expand(*flat.batch_shape, 1, 1).reshape(-1, 1, 1)
        flat = replace(flat, pilots=flat.pilots * ~silent)
    band = Band(every, places, flat.pilot_slots, flat.sizes.slots, flat.sizes.phase_blocks)

    def by_frame(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, len(band)))

    arrays = {name: by_frame(values) for name in _ON_EACH if (values := getattr(flat, name)) is not None}
    arrays["pilots"] = arrays["pilots"][:, list(places)]
    band = replace(band, pilot_aliases=_aliases(arrays["pilots"], piloted))
    folded: dict[str, Any] = {name: band.fold(name, values) for name, values in arrays.items()}
    return replace(
        flat,
        **folded,
        phases=phases.expand(*flat.batch_shape[:-1], -1, -1).reshape(-1, *phases.shape[-2:]),
        noise_var=None if flat.noise_var is None else by_frame(flat.noise_var)[:, 0],
        pilot_slots=band.folded_pilot_slots,
        batch_shape=flat.batch_shape[:-1],
        band=band,
    )
