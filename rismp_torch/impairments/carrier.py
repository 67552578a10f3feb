"""A frequency offset for each user."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rismp_torch.impairments.base import Air, Effect, Impairment, Leftover, if_significant, spare_pilots
from rismp_torch.numerics.tensors import abs2, frame_sum, join_blocks, positive, split_blocks, to_device
from rismp_torch.numerics.waves import turn

_START_STEPS = 3
_MAX_TURNS = 0.2  # Over the frame, in one step. The linearisation does not hold further out.
_CONSISTENT = 30.0  # A slope counts as an offset if its square is this many times its variance from block to block.


def _slopes(left: Leftover, derivative: Tensor) -> tuple[Tensor, Tensor]:
    """Return each slot's match with the residual of X's ``derivative`` (B, M, T), and the energy of that."""
    blocks = left.channel.shape[1]
    back = join_blocks(left.channel.mH @ split_blocks(left.residual, blocks))
    gains = abs2(left.channel).sum(2).mT.repeat_interleave(derivative.shape[2] // blocks, 2)
    return (derivative.conj() * back).real, abs2(derivative) * gains


def _within_settings(pilots: Leftover) -> tuple[Tensor, Tensor]:
    """`_slopes` for the part of the derivative that no change of a setting's own channel could stand in for."""
    problem = pilots.problem
    assert pilots.pilot_inverse is not None
    x, turning = (
        split_blocks(each, pilots.channel.shape[1])
        for each in (pilots.x, pilots.x * (1j * math.tau * pilots.air.times))
    )
    share = problem.by_setting(turning @ x.mH) @ pilots.pilot_inverse
    return _slopes(pilots, join_blocks(turning - problem.by_block(share) @ x))


def _is_consistent(match: Tensor, energy: Tensor, air: Air) -> Tensor:
    """Tell (B, 1, 1) whether the settings agree on a slope for any user, beyond chance. `_slopes` gives the rest."""
    match, energy = air.by_setting(match), air.by_setting(energy)
    total, share = match.sum(2, keepdim=True), energy / positive(energy.sum(2, keepdim=True))
    # Each setting is held against the slope of the others, so that one strong setting cannot agree with itself.
    spread = ((match - total * share) / (1 - share).clamp_min(1e-3)).square().sum(2, keepdim=True)
    return (total.square() > _CONSISTENT * (1 + 20 / match.shape[2]) * spread).any(1, keepdim=True)


class CarrierOffset(Impairment):
    """``carrier_offset``: in cycles a slot, (B, M, 1). Simulated as uniform within so many turns a frame.

    The channel is that of the middle of the frame. Without spare pilots, offsets must be within 0.3 turns a frame.
    """

    name, key = "carrier_offset", "carrier_offset"

    def effect(self, value: Tensor, air: Air) -> Effect:
        return Effect(symbol_gain=turn(math.tau * value * air.times))

    def draw(self, size: float, air: Air, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(rng.uniform(-size, size, (1, air.users, 1)) / air.slots)

    def start(self, pilots: Leftover) -> Tensor:
        problem, value = pilots.problem, torch.zeros_like(pilots.x.real[..., :1])
        if not (spare := spare_pilots(problem)):
            return value
        times = pilots.air.times[to_device(problem.pilot_slots, value.device)]
        for _ in range(_START_STEPS):
            turned = Leftover.of_pilots(
                replace(problem, pilots=problem.pilots * turn(math.tau * value * times)), pilots.effect
            )
            match, energy = (each.sum(2, keepdim=True) for each in _within_settings(turned))
            value = value + match / positive(energy)
        noise_var = positive(frame_sum(abs2(turned.residual)) / (spare * problem.sizes.antennas))
        return if_significant(value, frame_sum(value.square() * energy) / noise_var, value.shape[1])

    def refit(self, value: Tensor, left: Leftover) -> Tensor:
        match, energy = (each.sum(2, keepdim=True) for each in self._over_the_frame(left))
        value = value + (match / positive(energy)).clamp(-_MAX_TURNS / left.air.slots, _MAX_TURNS / left.air.slots)
        return if_significant(value, frame_sum(value.square() * energy) / left.level, value.shape[1])

    def _over_the_frame(self, left: Leftover) -> tuple[Tensor, Tensor]:
        return _slopes(left, left.x * left.used * (1j * math.tau * left.air.times))

    def shows(self, left: Leftover) -> Tensor:
        found = _is_consistent(*self._over_the_frame(left), left.air)
        if spare_pilots(left.problem):
            found = found | _is_consistent(*_within_settings(left.on_pilots), left.air)
        return found
