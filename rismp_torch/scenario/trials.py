"""Monte Carlo trials: each one's draw depends on the seed and its own index, and on nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.tensors import join_blocks, other_slots, power, split_blocks
from rismp_torch.priors import Prior
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.band import Band
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.statistics import Statistics
from rismp_torch.scenario.channels import Channel
from rismp_torch.scenario.layout import Layout
from rismp_torch.scenario.multipath import PathChannel, Rays
from rismp_torch.scenario.system import Rows, System

_FIRST_SAMPLE, _SAMPLES = 2**42, 256  # The trials from which a channel's statistics are fitted.


class _Stream(IntEnum):
    """Each quantity has its own random numbers, so that a change in one size leaves the others' draws alone."""

    CHANNEL = 0
    PHASES = 1
    SYMBOLS = 2
    NOISE = 3
    DIRECT_PATH = 4
    TRAINING = 5
    IDLE_PHASES = 6


@dataclass(frozen=True)
class Truth:
    """A batch of trials, in double precision, and folded over any ``band``.

    Attributes:
        y, x, phases: (B, K, T), (B, M, T) and (B, P, N).
        h_r, h_b, h_d: (B, K, N), (B, N, M), and the direct path (B, K, M) or None.
        h_eff: Hr Φ Hb plus the direct path, (B, P, K, M).
        noise: W, (B, K, T).
        noise_var: N0, (B, 1, 1).
        trials: their indices.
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

    @property
    def data_slots(self) -> list[int]:
        """The slots that hold no pilot."""
        return other_slots(self.pilot_slots, self.x.shape[-1])

    def unfolded(self, name: str, values: Tensor) -> Tensor:
        """Return an array called ``name`` as a caller sees it: over a band, with an axis of subcarriers."""
        return values if self.band is None else self.band.unfold(name, values)


def effective_channel(h_r: Tensor, phases: Tensor, h_b: Tensor) -> Tensor:
    """Return Hr Φ_p Hb (..., P, K, M) for (..., K, N), (..., P, N) and (..., N, M)."""
    return split_blocks(h_r @ join_blocks(phases[..., None] * h_b[..., None, :, :]), phases.shape[-2])


def transmit(h_eff: Tensor, x: Tensor) -> Tensor:
    """Return the noiseless (B, K, T) for the blocks' channels (B, P, K, M) and the symbols (B, M, T)."""
    return join_blocks(h_eff @ split_blocks(x, h_eff.shape[1]))


@dataclass(frozen=True)
class Scenario:
    """All that decides what a trial looks like."""

    system: System
    sizes: Sizes
    channel: Channel
    signal: Prior
    snr_db: float
    seed: int
    rows: Rows

    def __post_init__(self) -> None:
        if self.trains and (not self.sizes.known_rows or self.system.phase_bits == 0 or self.direct_path):
            raise InputError(
                f"rows.source={self.rows.source} needs system.known_rows and system.phase_bits above 0, and no "
                f"direct path"
            )
        if self.trains and self.sizes.subcarriers:
            raise InputError(f"rows.source={self.rows.source} is for narrowband frames, without system.subcarriers")
        if self.channel.has_direct_path and self.system.direct_path_db is not None:
            raise InputError("channel.h_d and system.direct_path_db both give a direct path; set one of them")
        self.layout.check(self.sizes)
        self.channel.check(self.sizes, self.system.real)
        self.channel.check_band(self.sizes.subcarriers)
        # A trial draw, which the signal refuses if it does not suit the system.
        self.signal.sample((1,), self._rng(0, _Stream.SYMBOLS), self.system.real)

    @cached_property
    def layout(self) -> Layout:
        """The frame's settings, pilots and subcarriers."""
        return Layout(self.system)

    @property
    def direct_path(self) -> bool:
        """Whether the users also reach the base station directly."""
        return self.system.direct_path_db is not None or self.channel.has_direct_path

    @property
    def trains(self) -> bool:
        """Whether the known rows come from a training phase."""
        return self.rows.source != "exact"

    @property
    def exact_rows(self) -> int:
        """The rows of Hr that a receiver is given without error."""
        return 0 if self.trains else self.sizes.known_rows

    def _rng(self, trial: int, stream: _Stream) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(trial, stream)))

    def _stack(self, parts: Sequence[Tensor], device: torch.device) -> Tensor:
        return torch.stack(list(parts)).to(device, torch.float64 if self.system.real else torch.complex128)

    def rays(self, trial: int) -> Rays | None:
        """Return a trial's true paths, if the channel has any."""
        if not isinstance(self.channel, PathChannel):
            return None
        return self.channel.rays(self.sizes, self._rng(trial, _Stream.CHANNEL), trial)

    def _link(self, trial: int) -> list[Tensor]:
        """Return a trial's Hr, Hb and any direct path, each with an axis of subcarriers first."""
        sizes, number = self.sizes, self.channel.realization(self.seed, trial)
        h_r, h_b, h_d = self.channel.draw_link(
            sizes, self._rng(trial, _Stream.CHANNEL), number, self.system.real, self.layout.tones
        )
        if (h_r.shape[1:], h_b.shape[1:]) != ((sizes.antennas, sizes.elements), (sizes.elements, sizes.users)):
            raise InputError(
                f"the channel drew shapes {tuple(h_r.shape[1:])} and {tuple(h_b.shape[1:])}, which are not (K, N) and "
                f"(N, M) for {sizes}"
            )
        return [each.expand(sizes.subcarriers or 1, -1, -1) for each in (h_r, h_b, h_d) if each is not None]

    @cached_property
    def statistics(self) -> Statistics:
        """The channel's own statistics at the carrier: in closed form, or from draws that no trial has."""
        if (exact := self.channel.statistics(self.sizes)) is not None:
            return exact
        links = map(self._link, range(_FIRST_SAMPLE, _FIRST_SAMPLE + _SAMPLES))
        return Statistics.from_samples(*(torch.cat(parts) for parts in zip(*links, strict=True)))

    def draw(self, trials: Sequence[int], device: torch.device) -> Truth:
        """Return the trials with these indices, on ``device``. The random numbers come from the CPU."""
        system, sizes, real = self.system, self.sizes, self.system.real

        def normal(stream: _Stream, *shape: int) -> Tensor:
            return self._stack([standard_normal(shape, self._rng(trial, stream), real) for trial in trials], device)

        h_r, h_b, *direct = (self._stack(parts, device) for parts in zip(*map(self._link, trials), strict=True))
        band, count, rngs = (
            self.layout.band,
            sizes.subcarriers or 1,
            [self._rng(trial, _Stream.PHASES) for trial in trials],
        )
        phases = self._stack([self.layout.draw_phases(sizes.elements, rng, self.direct_path) for rng in rngs], device)
        rngs = [self._rng(trial, _Stream.SYMBOLS) for trial in trials]
        x = self._stack([self.signal.sample((sizes.users, count * sizes.slots), rng, real) for rng in rngs], device)
        pilot_slots = self.layout.pilot_slots() if band is None else list(band.folded_pilot_slots)
        if system.pilot_kind == "orthogonal":
            x[..., pilot_slots] = (
                self.layout.orthogonal_pilots(sizes.users).repeat(1, len(pilot_slots) // sizes.pilots).to(x)
            )

        h_eff, h_d = effective_channel(h_r, phases[:, None], h_b), direct[0] if direct else None
        if system.direct_path_db is not None:
            size = (power(h_eff) * 10 ** (system.direct_path_db / 10)).sqrt()
            h_d = (normal(_Stream.DIRECT_PATH, sizes.antennas, sizes.users) * size)[:, None].expand(-1, count, -1, -1)
        h_eff = (h_eff if h_d is None else h_eff + h_d[:, :, None]).flatten(1, 2)
        signal = transmit(h_eff, x)
        noise_var = power(signal) * 10 ** (-self.snr_db / 10)
        noise = normal(_Stream.NOISE, sizes.antennas, count * sizes.slots) * noise_var.sqrt()
        hops = join_blocks(h_r), h_b.flatten(1, 2), None if h_d is None else join_blocks(h_d)
        return Truth(
            signal + noise,
            x,
            phases.repeat(1, count, 1),
            *hops,
            h_eff,
            noise,
            noise_var,
            pilot_slots,
            list(trials),
            band,
        )

    def draw_idle_phases(self, truth: Truth, bits: int | None) -> Tensor:
        """Return one more random setting (B, N) of ``bits`` bits for each trial, which its frame has not used."""
        surface = Layout(System(phase_bits=bits))
        rngs = (self._rng(trial, _Stream.IDLE_PHASES) for trial in truth.trials)
        return torch.cat([surface.random_phases(1, self.sizes.elements, rng) for rng in rngs]).to(truth.y.device)

    def draw_training(self, trials: Sequence[int], truth: Truth, settings: int, slots: int) -> Truth:
        """Return what the first Kp antennas get in ``slots`` pilots under each of ``settings`` random settings."""
        sizes, real, total = self.sizes, self.system.real, settings * slots
        drawn = []
        for rng in (self._rng(trial, _Stream.TRAINING) for trial in trials):
            drawn.append(
                (
                    self.layout.random_phases(settings, sizes.elements, rng),
                    self.signal.sample((sizes.users, total), rng, real),
                    standard_normal((sizes.known_rows, total), rng, real),
                )
            )
        phases, x, noise = (self._stack(parts, truth.y.device) for parts in zip(*drawn, strict=True))
        h_r, noise = truth.h_r[:, : sizes.known_rows], noise * truth.noise_var.sqrt()
        h_eff = effective_channel(h_r, phases, truth.h_b)
        y = transmit(h_eff, x) + noise
        return replace(
            truth, y=y, x=x, phases=phases, h_r=h_r, h_eff=h_eff, noise=noise, pilot_slots=list(range(total))
        )
