"""What a frame looks like on the air: its settings of the RIS, its pilots and its subcarriers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.files.arrays import load_array
from rismp_torch.numerics.tensors import widen
from rismp_torch.problem.band import Band
from rismp_torch.problem.inputs import as_tensor
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.system import System


@dataclass(frozen=True)
class Layout:
    """The settings, pilot slots and subcarriers that the ``system`` keys describe."""

    system: System

    def check(self, sizes: Sizes) -> None:
        """Raise `InputError` if the phases in a file do not fit."""
        if (own := self.own_phases) is not None:
            if own.shape != (self.system.phase_blocks, sizes.elements):
                raise InputError(
                    f"system.phases has shape {tuple(own.shape)}, not (system.phase_blocks, system.elements) = "
                    f"{self.system.phase_blocks, sizes.elements}"
                )
            if self.system.real and own.is_complex():
                raise InputError("system.real=true, but system.phases is complex")

    @cached_property
    def own_phases(self) -> Tensor | None:
        """The reflection coefficients (P, N) in the file that ``phases`` names."""
        if self.system.phases is None:
            return None
        phases = widen(as_tensor("system.phases", load_array("system.phases", self.system.phases)))
        return phases.reshape(1, -1) if self.system.phase_blocks == 1 and phases.squeeze().ndim <= 1 else phases

    def draw_phases(self, elements: int, rng: np.random.Generator, direct_path: bool) -> Tensor:
        """Return the frame's settings of the RIS, (P, N)."""
        if self.own_phases is not None:
            return self.own_phases
        if self.system.phase_schedule != "dft":
            return self.random_phases(self.system.phase_blocks, elements, rng)
        # The DFT's constant column would look just like a direct path.
        first = int(direct_path)
        turns = np.outer(np.arange(self.system.phase_blocks), np.arange(first, first + elements))
        return torch.from_numpy(np.exp(-2j * np.pi * turns / max(self.system.phase_blocks, first + elements)))

    def random_phases(self, settings: int, elements: int, rng: np.random.Generator) -> Tensor:
        """Return independent settings (``settings``, N) of ``phase_bits`` bits; signs in a real system."""
        turns = rng.random((settings, elements))
        if self.system.phase_bits == 0:
            return torch.ones(settings, elements, dtype=torch.float64)
        if self.system.real:
            return torch.from_numpy(np.where(turns < 0.5, 1.0, -1.0))
        if self.system.phase_bits is not None:
            turns = np.floor(turns * 2**self.system.phase_bits) / 2**self.system.phase_bits
        return torch.from_numpy(np.exp(2j * np.pi * turns))

    def pilot_slots(self) -> list[int]:
        """Spread the pilots evenly over the blocks, at the start of each."""
        blocks = self.system.phase_blocks
        length = self.system.frame_slots // self.system.phase_blocks
        ends = [-(-block * self.system.frame_pilots // blocks) for block in range(blocks + 1)]
        return [block * length + slot for block in range(blocks) for slot in range(ends[block + 1] - ends[block])]

    @cached_property
    def band(self) -> Band | None:
        """The subcarriers around the carrier, with pilots on every ``pilot_comb``-th; None for a narrowband frame."""
        if (count := self.system.subcarriers) is None:
            return None
        indices, places = range(-(count // 2), count - count // 2), range(0, count, self.system.pilot_comb)
        return Band(
            tuple(indices), tuple(places), tuple(self.pilot_slots()), self.system.frame_slots, self.system.phase_blocks
        )

    @property
    def tones(self) -> np.ndarray | None:
        """Each subcarrier's distance from the carrier in Hz, (F,)."""
        return None if self.band is None else np.array(self.band.subcarriers) * self.system.subcarrier_spacing

    def orthogonal_pilots(self, users: int) -> Tensor:
        """Return unit-power pilots (M, Tp): DFT or, if real, DCT columns in turn. Any full round is orthogonal."""
        length = max(users, self.system.frame_pilots // self.system.phase_blocks)
        transform = scipy.fft.idct if self.system.real else scipy.fft.fft
        rows = transform(np.eye(users, length), norm="ortho") * length**0.5
        return torch.from_numpy(rows[:, np.arange(self.system.frame_pilots) % length])
