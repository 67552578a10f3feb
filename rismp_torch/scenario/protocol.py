"""What ``system.protocol`` names: one of the package's, a user's function, or a file."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from rismp_torch import protocols
from rismp_torch.errors import InputError
from rismp_torch.files.arrays import load_array
from rismp_torch.numerics.tensors import widen
from rismp_torch.plugins.own_code import file_digest, import_own, own_digest
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.scenario.system import System


@dataclass(frozen=True)
class Protocol:
    """The training that ``system`` names, for so many ``antennas``, ``elements`` and ``users``."""

    system: System
    antennas: int
    elements: int
    users: int

    @cached_property
    def _function(self) -> Any:
        name = self.system.protocol
        if name in protocols.__all__:
            return getattr(protocols, name)
        if (path := Path(name).expanduser()).is_file():
            arrays = [load_array("system.protocol", f"{path}:{key}") for key in ("phases", "pilots")]
            return lambda *_: arrays
        if ":" in name and callable(function := import_own("system.protocol", name)):
            return function
        known = ", ".join(protocols.__all__)
        raise InputError(f"system.protocol must be one of {known}, module:function or a file, not {name!r}")

    @property
    def content(self) -> str | None:
        """A digest of the user's file or code."""
        if (name := self.system.protocol) in protocols.__all__:
            return None
        return file_digest(path) if (path := Path(name).expanduser()).is_file() else own_digest(name, {})

    def draw(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return a setting for each slot (T, N), and the pilots (M, T)."""
        taken = inspect.signature(self._function).parameters
        name = f"system.protocol={self.system.protocol}"
        options = {key: value for key, value in (("seed", rng), ("bits", self.system.phase_bits)) if key in taken}
        found = self._function(self.antennas, self.elements, self.users, self.system.pilots, **options)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise InputError(f"{name} must return (phases, pilots), not {found!r:.60}")
        phases, pilots = (widen(as_tensor(f"what {name} gives", array)) for array in found)
        slots = self.system.pilots or pilots.shape[-1]
        if pilots.shape != (self.users, slots) or phases.shape[1:] != (self.elements,) or slots % max(len(phases), 1):
            raise InputError(
                f"{name} gives phases {tuple(phases.shape)} and pilots {tuple(pilots.shape)}, but they must be "
                f"(P, {self.elements}) and ({self.users}, {slots}), with P settings that divide the slots"
            )
        if self.system.real and any(part.is_complex() and part.imag.abs().max() > 1e-12 for part in (phases, pilots)):
            raise InputError(f"{name} is complex, so it cannot be used with system.real=true")
        phases, pilots = (array.real if self.system.real else array for array in (phases, pilots))
        return phases.repeat_interleave(slots // len(phases), 0), pilots


def with_protocol(system: System, largest: dict[str, int]) -> tuple[System, Protocol | None]:
    """Return ``system`` with one block for each slot of its protocol, unless that is ``blocks``, and the protocol."""
    if system.protocol == "blocks":
        return system, None
    protocol = Protocol(system, **system.counts(largest))
    slots = protocol.draw(np.random.default_rng(0))[1].shape[1]
    if system.slots not in (None, slots):
        raise InputError(
            f"system.protocol={system.protocol} sends {slots} pilots and no data, so leave system.slots unset"
        )
    totals = {"slots": slots, "pilots": slots, "phase_blocks": slots}
    unused = {"block_pilots": None, "block_slots": None, "phases": None}
    rows = {} if "known_rows" in system.model_fields_set else {"known_rows": 0}
    return system.model_copy(update=totals | unused | rows), protocol
