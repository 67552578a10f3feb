"""3GPP TR 38.901's clustered delay lines, drawn by Sionna."""

import math
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.waves import Shape, turn
from rismp_torch.problem.sizes import Sizes
from rismp_torch.scenario.channels import Channel, Drawn, equalising_gains
from rismp_torch.scenario.multipath import array_shapes
from rismp_torch.scenario.sionna import SIONNA_LOCK, import_sionna, require_sionna
from rismp_torch.scenario.validation import Number

Profile = Annotated[
    Literal["A", "B", "C", "D", "E"], BeforeValidator(lambda name: str(name).upper().removeprefix("CDL-"))
]


class CDLChannel(Channel):
    """Each hop follows a CDL profile, between single-polarised isotropic arrays at half a wavelength.

    Each user's clusters reach the RIS turned by an azimuth of its own, within ±60°. Users have equal power.
    """

    profile: Profile = "C"
    user_profile: Profile | None = None
    delay_spread: Annotated[Number, Field(gt=0, le=1e-4)] = 30e-9
    frequency: Annotated[Number, Field(gt=0)] = 28e9

    def _hop(self, profile: str, sender: Shape, receiver: Shape, azimuth: float, tones: Tensor, seed: int) -> Tensor:
        """Return the response (F, receiving elements, sending elements)."""
        tr38901 = import_sionna("channel.tr38901")
        planes = [(1, *shape)[-2:] for shape in (receiver, sender)]
        settings: dict[str, Any] = {"precision": "single", "device": "cpu"}
        receiving, sending = (
            tr38901.AntennaArray(*plane, "single", "V", "omni", self.frequency, **settings) for plane in planes
        )
        facing = torch.tensor([azimuth, 0.0, 0.0])
        model = tr38901.CDL(
            profile, self.delay_spread, self.frequency, sending, receiving, "uplink", bs_orientation=facing, **settings
        )
        with SIONNA_LOCK:
            state = model.torch_rng.get_state()
            try:
                model.torch_rng.manual_seed(seed)
                gains, delays = model(1, 1, 1.0)
            finally:
                model.torch_rng.set_state(state)
        # Sionna numbers the elements column by column.
        gains = gains.reshape(*planes[0][::-1], *planes[1][::-1], -1).permute(4, 1, 0, 3, 2).flatten(3).flatten(1, 2)
        return torch.tensordot(
            turn(-math.tau * tones[:, None] * delays.flatten().double()), gains.to(torch.complex128), 1
        )

    def draw_link(
        self, sizes: Sizes, rng: np.random.Generator, trial: int, real: bool, tones: np.ndarray | None
    ) -> Drawn:
        bs, ris = array_shapes(sizes)
        offsets = torch.from_numpy(np.zeros(1) if tones is None else tones)
        h_r = self._hop(self.profile, ris, bs, 0.0, offsets, int(rng.integers(2**62)))
        users = [
            self._hop(
                self.user_profile or self.profile,
                (1,),
                ris,
                rng.uniform(-1, 1) * math.pi / 3,
                offsets,
                int(rng.integers(2**62)),
            )
            for _ in range(sizes.users)
        ]
        h_b = torch.cat(users, -1)
        return h_r, h_b * equalising_gains(h_r, h_b), None

    def densities(self, sizes: Sizes) -> tuple[float, float]:
        return 1.0, 1.0

    def check(self, sizes: Sizes, real: bool) -> None:
        require_sionna("channel=cdl")
        if real:
            raise InputError("channel=cdl is complex, so it cannot be used with system.real=true")

    def check_band(self, subcarriers: int | None) -> None:
        """Clusters have delays, so any band will do."""
