"""What was sent, and through which channel."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from rismp_torch.numerics.scattering import Scattering
from rismp_torch.numerics.tensors import other_slots, power, through_combiners, transmit
from rismp_torch.problem.band import Band
from rismp_torch.problem.combiners import orthonormalised


@dataclass(frozen=True)
class Truth:
    """A batch of trials, in double precision, and folded over any ``band``.

    Attributes:
        y, x, phases: (B, K, T), (B, M, T) and (B, P, N). One schedule serves a band.
        h_r, h_b, h_d: (B, K, N), (B, N, M), and the direct path (B, K, M) or None.
        h_eff: Hr Φ Hb plus the direct path, (B, P, K, M).
        noise: W, (B, K, T).
        noise_var: N0, (B, 1, 1).
        trials: their indices.
        adc_step: the converters' step, if there are any, (B, 1, 1).
        surface: as in `Frames`.
        unseen: further settings of that ``surface``, which the frame has not used. An estimate is scored under them.
        surface_noise: the variance of any noise at the elements, (B, 1, 1).
        combiners: of a base station with R radio chains, (B, T, K, R). ``y`` is still that of the antennas.
    """

    y: Tensor
    x: Tensor
    phases: Tensor
    h_r: Tensor
    h_b: Tensor
    h_d: Tensor | None
    h_eff: Tensor
    noise: Tensor
    noise_var: Tensor
    pilot_slots: list[int]
    trials: list[int]
    band: Band | None = None
    adc_step: Tensor | None = None
    surface: Scattering | None = None
    surface_noise: Tensor | None = None
    unseen: Scattering | None = None
    combiners: Tensor | None = None

    @cached_property
    def combiner_bases(self) -> Tensor | None:
        """An orthonormal basis of each of the ``combiners``."""
        return None if self.combiners is None else orthonormalised(self.combiners)[0]

    def heard(self, values: Tensor) -> Tensor:
        """Return the part of ``values`` (B, K, T) that passes any ``combiners``."""
        return through_combiners(self.combiner_bases, values)

    def behind_combiners(self) -> dict[str, Tensor]:
        """Return `estimate`'s arguments ``y`` and ``combiners``, if there are any."""
        if self.combiners is None:
            return {}
        y = (self.combiners.mH @ self.y.mT[..., None])[..., 0].mT
        slots = y.shape[2] // len(self.band or [0])
        return {"y": self.unfolded("y", y), "combiners": self.combiners[:, :slots].clone()}

    @property
    def response(self) -> Scattering:
        """The frame's settings, of whatever kind the surface is."""
        return self.surface or Scattering.of_phases(self.phases)

    @property
    def data_slots(self) -> list[int]:
        """The slots that hold no pilot."""
        return other_slots(self.pilot_slots, self.x.shape[-1])

    def signal_to_noise(self) -> Tensor:
        """Return each frame's own SNR (B,), as a ratio."""
        return (power(transmit(self.h_eff, self.x)) / self.noise_var).flatten()

    def unfolded(self, name: str, values: Tensor) -> Tensor:
        """Return an array called ``name`` as a caller sees it: over a band, with an axis of subcarriers."""
        return values if self.band is None else self.band.unfold(name, values)
