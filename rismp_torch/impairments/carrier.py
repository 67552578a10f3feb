"""A carrier frequency offset for each user."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rismp_torch.impairments.alignment import Alignment
from rismp_torch.impairments.base import Air, Effect, Impairment, Leftover, if_significant, spare_pilots
from rismp_torch.impairments.wave_turns import offsets_from_waves
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, real_inner, split_blocks, to_device
from rismp_torch.numerics.waves import turn

_START_STEPS = 3
_MAX_TURNS = 0.2  # The largest step, in cycles over the frame. The linearisation does not hold further out.


def _slopes(left: Leftover, derivative: Tensor) -> tuple[Tensor, Tensor]:
    """Return the terms of a Gauss-Newton step, for each user and slot, given X's ``derivative`` (B, M, T).

    They are the correlation of the residual with the derivative as it is received, and that derivative's energy.
    """
    blocks = left.channel.shape[1]
    back = join_blocks(left.channel.mH @ split_blocks(left.residual, blocks))
    gains = abs2(left.channel).sum(2).mT.repeat_interleave(derivative.shape[2] // blocks, 2)
    return (derivative.conj() * back).real, abs2(derivative) * gains


def _within_settings(pilots: Leftover) -> tuple[Tensor, Tensor]:
    """`_slopes` for the part of the derivative that a change of each setting's own channel could not absorb."""
    problem = pilots.problem
    assert pilots.pilot_inverse is not None
    blocks = pilots.channel.shape[1]
    x = split_blocks(pilots.x, blocks)
    turning = split_blocks(pilots.x * (1j * math.tau * pilots.air.times), blocks)
    share = problem.by_setting(turning @ x.mH) @ pilots.pilot_inverse
    return _slopes(pilots, join_blocks(turning - problem.by_block(share) @ x))


def traded_with_phases(offsets: Tensor, phases: Tensor, left: Leftover) -> tuple[Tensor, Tensor]:
    """Return the users' ``offsets`` (B, M, 1) and the settings' ``phases`` (B, 1, P), with a common turn set right.

    Both describe a steady turn from setting to setting, so refitting them in turn hardly moves it from one to the
    other. Only an offset also turns within each setting, and that decides.
    """
    air = left.air
    middles = air.by_setting(air.times[None, None]) / air.by_setting(torch.ones_like(air.times)[None, None])
    derivative = left.signal * (1j * math.tau * (air.times - middles[..., air.setting_of_slot]))
    energy = positive(frame_sum(abs2(derivative)))
    step = real_inner(derivative, left.residual).to(energy) / energy
    step = if_significant(step, step.square() * energy / left.level, 1) * (frame_sum(offsets != 0) > 0)
    return offsets + step, phases - math.tau * step * middles


class CarrierOffset(Impairment):
    """``carrier_offset``: in cycles a slot, (B, M, 1). Simulated as uniform within ± its size, in turns a frame.

    The channel is that of the middle of the frame.
    """

    name = "carrier_offset"
    key = "carrier_offset"

    def effect(self, value: Tensor, air: Air) -> Effect:
        return Effect(symbol_gain=turn(math.tau * value * air.times))

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(rng.uniform(-size, size, (1, air.users, 1)) / air.slots)

    def start(self, pilots: Leftover) -> Tensor:
        within = self._from_spare_pilots(pilots)
        from_waves = offsets_from_waves(pilots.problem, within)
        if pilots.problem.settings is not None or (alignment := Alignment.of(pilots.problem)) is None:
            return from_waves
        steady, jumps = alignment.frequencies(), alignment.phases()
        across = steady.values.to(within) * (pilots.air.setting_count / pilots.air.slots)
        # The whole frame measures a turn more exactly than one setting does. But jumps can pass for a steady turn.
        return across.where(steady.nats > jumps.nats, within.where(jumps.nats > 0, from_waves))

    def _from_spare_pilots(self, pilots: Leftover) -> Tensor:
        """Return the offsets that turn the pilots within each setting; 0 unless they are significant."""
        problem = pilots.problem
        value = torch.zeros_like(pilots.x.real[..., :1])
        if not spare_pilots(problem):
            return value
        times = pilots.air.times[to_device(problem.pilot_slots, value.device)]
        for _ in range(_START_STEPS):
            turned = Leftover.of_pilots(
                replace(problem, pilots=problem.pilots * turn(math.tau * value * times)), pilots.effect
            )
            match, energy = (part.sum(2, keepdim=True) for part in _within_settings(turned))
            value = value + match / positive(energy)
        # Beyond half a turn within a setting, a user's pilots look like another code, and the fit has followed noise.
        value = value * (value.abs() * pilots.air.slots < pilots.air.setting_count / 2)
        noise_var = turned.spare_noise()
        assert noise_var is not None
        return if_significant(value, frame_sum(value.square() * energy) / positive(noise_var), value.shape[1])

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        slopes = _slopes(left, left.x * left.used * (1j * math.tau * left.air.times))
        match, energy = (part.sum(2, keepdim=True) for part in slopes)
        value = value + (match / positive(energy)).clamp(-_MAX_TURNS / left.air.slots, _MAX_TURNS / left.air.slots)
        return if_significant(value, frame_sum(value.square() * energy) / left.level, value.shape[1])

    def absent(self, left: Leftover) -> Tensor:
        return torch.zeros_like(left.x.real[..., :1])

    def shows(self, left: Leftover) -> Tensor:
        # An offset of whole turns a frame ruins the receiver's fit, so `refit` misses it. Spare pilots still show it.
        return super().shows(left) | (frame_sum(self._from_spare_pilots(left.on_pilots) != 0) > 0)

    def error_share(self, value: Tensor, left: Leftover) -> Tensor | float:
        if left.paths is not None:
            return 0.0
        # The hops absorb the phase drift between settings, in the ratio of their unknowns to the entries of all
        # settings' channels. If they absorb it all, only the drift within each setting measures the offset.
        sizes = left.problem.sizes
        times = left.air.times
        channels = left.air.setting_count * sizes.antennas * sizes.users
        spare = max(1 - sizes.elements * (sizes.antennas + sizes.users - 1) / channels, 0)
        across = frame_sum(_slopes(left, left.x * (1j * math.tau * times))[1])
        within = frame_sum(_within_settings(left.on_pilots)[1])
        var = sizes.users * left.noise_var / positive(2 * (spare * across + within))
        return (math.tau**2 * var * times.square().mean()).clamp_max(1) * (frame_sum(value != 0) > 0)
