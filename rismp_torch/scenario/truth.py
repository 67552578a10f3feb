"""What was sent, and through which channel."""

from dataclasses import dataclass

from torch import Tensor

from rismp_torch.numerics.scattering import Scattering
from rismp_torch.numerics.tensors import other_slots
from rismp_torch.problem.band import Band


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
        adc_step: of the converters, if there are any, (B, 1, 1).
        surface: as in `Frames`.
        unseen: with it, further settings of that surface, under which an estimate is scored.
        surface_noise: the variance of any noise at the elements, (B, 1, 1).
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

    @property
    def response(self) -> Scattering:
        """The frame's settings, of whatever kind the surface is."""
        return self.surface or Scattering.of_phases(self.phases)

    @property
    def data_slots(self) -> list[int]:
        """The slots that hold no pilot."""
        return other_slots(self.pilot_slots, self.x.shape[-1])

    def unfolded(self, name: str, values: Tensor) -> Tensor:
        """Return an array called ``name`` as a caller sees it: over a band, with an axis of subcarriers."""
        return values if self.band is None else self.band.unfold(name, values)
