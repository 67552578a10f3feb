"""What a setup can identify, and what to change where it cannot.

Sizes alone give conditions that count equations. Those are necessary ones: close to a limit, estimates are poor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import rms, split_blocks
from rismp_torch.priors.constellation import signal_prior
from rismp_torch.problem.checks import check_count, check_ris_shape, check_shape
from rismp_torch.problem.design import undetermined
from rismp_torch.problem.inputs import as_tensor, check_densities, checked_slots
from rismp_torch.problem.sizes import Sizes


@dataclass(frozen=True)
class Identifiability:
    """What a setup can identify. For whatever it cannot, ``limits`` gives the reason and what to change.

    Attributes:
        data: X.
        effective_channel: Hr Φ Hb for the phases that were used.
        cascaded_channel: ``h_r[k, n] * h_b[n, m]``, which is both hops up to one scale per element.
        hops: Hr and Hb themselves.
        cautions: risks of the setup that do not limit the estimate. `estimate` does not warn of these.
    """

    data: bool
    effective_channel: bool
    cascaded_channel: bool
    hops: bool
    limits: tuple[str, ...]
    cautions: tuple[str, ...] = ()

    def __str__(self) -> str:
        names = {
            "the data": self.data,
            "Hr Phi Hb": self.effective_channel,
            "the cascaded channel": self.cascaded_channel,
            "the separate hops" if self.hops else "the hops up to a scale per element": self.cascaded_channel,
        }
        return (
            "identifiable: "
            + (", ".join(name for name, found in names.items() if found) or "nothing")
            + "".join(f"; but {caution}" for caution in self.cautions)
        )


def _one_setting(sizes: Sizes, densities: tuple[float | None, float | None], direct_path: bool) -> list[str]:
    """Return why one phase setting does not give the hops."""
    if direct_path:
        return [
            "one phase setting cannot tell the direct path from the reflected one; switch the phases during the "
            "frame (system.phase_blocks)"
        ]
    if sizes.known_rows == 0:
        return [
            "with one phase setting and no known rows, neither the hops nor the cascaded channel can be had, only "
            "their product; switch the phases during the frame (system.phase_blocks) or give known rows"
        ]
    # A density that is still to be learned is assumed to be low enough.
    h_r_unknowns, h_b_unknowns = ((density or 0) * sizes.elements for density in densities)
    limits = []
    if sizes.known_rows < h_b_unknowns:
        limits.append(
            f"{sizes.known_rows} known rows cannot determine a column of Hb with {h_b_unknowns:.0f} non-zero "
            f"entries; give more known rows, or switch the phases during the frame"
        )
    if sizes.known_rows < sizes.antennas and sizes.users < h_r_unknowns:
        limits.append(
            f"{sizes.users} users cannot determine a row of Hr with {h_r_unknowns:.0f} non-zero entries; switch the "
            f"phases during the frame (system.phase_blocks)"
        )
    return limits


def settings_needed(sizes: Sizes, direct_path: bool) -> int:
    """Return the fewest phase settings that give as many equations as the hops have unknowns."""
    k, m, n = sizes.antennas, sizes.users, sizes.elements
    unknowns = n * (k - sizes.known_rows + m - (sizes.known_rows == 0)) + direct_path * k * m
    per_block = min(m, sizes.slots // sizes.phase_blocks)
    # Each hop's own least-squares problem needs its rank too.
    needed = max(-(-unknowns // (k * per_block)), -(-n // per_block) * (sizes.known_rows < k), -(-n // k))
    # With a shape, the hops may be a few paths. It takes log2 N settings to tell which of N directions one has.
    # A band does not lower that: it tells the paths apart by their delays, but all subcarriers see the same settings.
    return min(needed, (n - 1).bit_length()) if sizes.ris_shape else needed


def _chain_limits(sizes: Sizes, direct_path: bool) -> list[str]:
    """Return why the samples behind the combiners are too few for the hops. A few paths need far fewer."""
    unknowns = sizes.elements * (sizes.antennas - sizes.known_rows + sizes.users - (sizes.known_rows == 0))
    unknowns += direct_path * sizes.antennas * sizes.users
    if not sizes.chains or sizes.ris_shape or sizes.chains * sizes.pilots >= unknowns:
        return []
    return [
        f"{sizes.chains} radio chains take {sizes.chains * sizes.pilots} samples of the pilots, but the hops have "
        f"{unknowns} unknowns; send at least {-(-unknowns // sizes.chains)} pilots (system.pilots), or give ris_shape"
    ]


def assess(
    sizes: Sizes,
    densities: tuple[float | None, float | None],
    discrete: bool,
    direct_path: bool,
    knows_hop: bool = False,
    open_unknowns: int | None = None,
) -> Identifiability:
    """Return what ``sizes`` allow, for the densities of Hr and Hb and for ``discrete`` or Gaussian symbols.

    ``knows_hop`` says that `Statistics` give a hop's mean, which then counts as all rows known. ``open_unknowns`` is
    what the actual design leaves `undetermined`. Without it, each setting is taken to measure all users.
    """
    if knows_hop:
        sizes = replace(sizes, known_rows=sizes.antennas)
        densities = 1.0, 1.0
    users, pilots, blocks = sizes.users, sizes.pilots, sizes.phase_blocks
    if blocks == 1:
        limits = _one_setting(sizes, densities, direct_path)
    elif open_unknowns is not None and (open_unknowns == 0 or blocks >= settings_needed(sizes, direct_path)):
        limits = [
            f"these settings and pilots leave {open_unknowns} of the hops' unknowns open, so they cannot determine the "
            f"cascaded channel; add at least {-(-open_unknowns // sizes.antennas)} slots, with other settings"
        ] * (open_unknowns > 0)
    elif blocks < (needed := settings_needed(sizes, direct_path)):
        hint = ", or give ris_shape (system.ris_shape) to path_em if the hops are a few paths" * (
            sizes.ris_shape is None and blocks < sizes.elements
        )
        limits = [
            f"{blocks} phase settings cannot determine the cascaded channel of {sizes.elements} elements; use at "
            f"least {needed} (system.phase_blocks){hint}"
        ]
    else:
        limits = []
    limits = limits or _chain_limits(sizes, direct_path)
    cascade = not limits
    if blocks == 1:
        # With known rows and a sparse Hb, fewer pilots than users suffice.
        anchored = pilots >= users or (cascade and densities[1] != 1)
        needed = users
    else:
        # Pilots that fill the frame leave no data to tell apart.
        anchored = pilots >= users * blocks or (pilots >= users and (cascade or pilots == sizes.slots))
        needed = users if cascade else users * blocks
    if not anchored:
        limits.append(
            f"{pilots} pilots cannot tell {users} users apart in this setup; send at least {needed} (system.pilots)"
        )
    modes = sizes.antennas if direct_path else min(sizes.antennas, sizes.elements)
    modes = min(modes, sizes.chains or modes)
    crowded = modes < users and pilots < sizes.slots
    if crowded:
        limits.append(
            f"the channel has at most {modes} usable modes for {users} users, so "
            + ("only the constellation tells their data apart" if discrete else "their data cannot be told apart")
            + "; serve fewer users at once, or add antennas or elements"
        )
    cascade = cascade and anchored
    unchecked = 1 < blocks <= sizes.elements + direct_path and cascade and not (sizes.ris_shape or sizes.known_rows)
    cautions = [
        "no setting is spare to check the model with, so a drifting phase or gain can pass for the channel"
    ] * unchecked
    return Identifiability(
        anchored and (discrete or not crowded),
        anchored,
        cascade,
        cascade and sizes.known_rows > 0,
        tuple(limits),
        tuple(cautions),
    )


def _grams(sizes: Sizes, symbols: Tensor | None, pilot_slots: Any) -> Tensor:
    """Return X Xᴴ (P, M, M) under each setting, with random values in place of any symbols that are not given."""
    seeded = torch.Generator().manual_seed(0)
    x = torch.randn(sizes.users, sizes.slots, generator=seeded, device="cpu", dtype=torch.complex128)
    if symbols is not None:
        slots = checked_slots(pilot_slots, sizes.users, sizes.pilots, sizes.slots)
        x[:, slots] = symbols.to(x) / rms(symbols[None])[0].to(x)
    blocks = split_blocks(x, sizes.phase_blocks)
    return blocks @ blocks.mH


def identify(
    *,
    antennas: int,
    slots: int,
    elements: int,
    users: int,
    pilots: int | ArrayLike | Tensor,
    known_rows: int = 0,
    phase_blocks: int = 1,
    density: float | tuple[float, float] | None = None,
    signal: str = "gaussian",
    direct_path: bool = False,
    ris_shape: Sequence[int] | Sequence[Sequence[int]] | None = None,
    bs_shape: Sequence[int] | None = None,
    subcarriers: int | None = None,
    chains: int | None = None,
    phases: ArrayLike | Tensor | None = None,
    pilot_slots: ArrayLike | Tensor | None = None,
) -> Identifiability:
    """Say what a setup of these sizes can identify. The arguments are named as the ``system`` config keys.

    Given the schedule ``phases`` (P, N), it judges that very design, by the rank of its linearised model. ``pilots``
    may then be the symbols themselves, (M, Tp), which stand in the ``pilot_slots`` as for `estimate`.
    """
    schedule = None if phases is None else as_tensor("phases", phases)
    symbols = None if np.ndim(pilots) == 0 else as_tensor("pilots", pilots)
    if symbols is None and pilot_slots is not None:
        raise InputError("pilot_slots is given without the pilots' symbols; pass those as pilots, (M, Tp)")
    if symbols is not None and (schedule is None or symbols.ndim != 2 or len(symbols) != users):
        raise InputError(f"pilots must be a count, or with phases the symbols of the {users} users, (M, Tp)")
    count: Any = pilots if symbols is None else symbols.shape[1]
    blocks = len(schedule) if schedule is not None and schedule.ndim == 2 and phase_blocks == 1 else phase_blocks
    sizes = Sizes(antennas, slots, elements, users, count, known_rows, blocks, subcarriers=subcarriers, chains=chains)
    for name, size in vars(sizes).items():
        if size is not None or not name.endswith(("shape", "subcarriers", "chains")):
            check_count(name, size, least=int(name != "known_rows"))
    sizes = replace(
        sizes, ris_shape=check_ris_shape("ris_shape", ris_shape), bs_shape=check_shape("bs_shape", bs_shape)
    )
    sizes.check()
    setup = sizes, check_densities(density), not signal_prior(signal).is_gaussian, direct_path
    if schedule is None:
        return assess(*setup)
    if schedule.shape != (blocks, elements) or slots % blocks:
        raise InputError(
            f"phases has shape {tuple(schedule.shape)}, not (phase_blocks, elements) = {blocks, elements} with "
            f"settings that divide the {slots} slots"
        )
    grams = _grams(sizes, symbols, pilot_slots)
    lacking = None if sizes.ris_shape else undetermined(schedule, grams, antennas, known_rows, direct_path)
    found = assess(*setup, open_unknowns=lacking)
    still = ((schedule == schedule[0]).all(0) & (schedule[0] != 0)).nonzero()[:, 0].tolist() * (blocks > 1)
    caution = [f"element {element} never switches, and so is confused with any direct path" for element in still[:1]]
    return replace(found, cautions=(*found.cautions, *caution))
