"""Monte Carlo trials: each one's draw depends on the seed and its own index, and on nothing else."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from rismp_torch.beamforming.training import design_training
from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import on_host, working_on
from rismp_torch.numerics.reflection import effective_channel
from rismp_torch.numerics.tensors import frame_mean, join_blocks, other_slots, power, row_power, to_device, transmit
from rismp_torch.numerics.waves import turn
from rismp_torch.priors import Prior
from rismp_torch.priors.base import standard_normal
from rismp_torch.problem.motion import check_doppler
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.statistics import Statistics
from rismp_torch.scenario.channels import Channel, GeometricChannel
from rismp_torch.scenario.coding import Codebook
from rismp_torch.scenario.fading import Fading
from rismp_torch.scenario.layout import Layout
from rismp_torch.scenario.multipath import PathChannel, Rays
from rismp_torch.scenario.protocol import Protocol
from rismp_torch.scenario.radio import through_radio
from rismp_torch.scenario.store import Parts, TrialStore
from rismp_torch.scenario.surfaces import check_coupling, draw_surface, moving, through_surface, with_surface_noise
from rismp_torch.scenario.system import Radio, Rows, SurfaceKind, System
from rismp_torch.scenario.truth import Truth

_COMPLEX_KEYS = {"phase_noise_deg", "carrier_offset", "chains_deg", "states"}
_FIRST_SAMPLE = 2**42  # The first of the trials from which a channel's statistics are fitted.
_FEWEST_SAMPLES, _MOST_SAMPLES = 256, 4096  # Draws for that fit. With 256, LMMSE loses up to 3 dB to exact statistics.
_SAMPLED_ENTRIES = 2**25  # The entries of all those draws together, which limits their number for a large link.
_UNSEEN = 32  # Settings under which a surface that is not diagonal is scored. They give an NMSE to about 0.1 dB.
_FOR_COMPONENT = 62  # The fit takes at least this many draws for each component of a mixture.


class _Stream(IntEnum):
    """Each quantity has its own random numbers, so that a change in one size leaves the others' draws alone."""

    CHANNEL = 0
    PHASES = 1
    SYMBOLS = 2
    NOISE = 3
    DIRECT_PATH = 4
    TRAINING = 5
    IDLE_PHASES = 6
    MESSAGES = 7
    RADIO = 8
    SURFACE = 9
    MOTION = 10
    SURFACE_NOISE = 11
    COMBINERS = 12


_LASTING = (_Stream.CHANNEL, _Stream.DIRECT_PATH, _Stream.MOTION)
"""The streams that all frames of a trial share."""


@dataclass(frozen=True)
class _Unkeyed:
    """Wraps the function that draws a trial's hops, so that `lru_cache` leaves it out of its key."""

    draw: Callable[[int], list[Tensor]] = field(compare=False)


@lru_cache(2)
def _fitted_statistics(link: str, components: int, hops: _Unkeyed) -> Statistics:
    """The points of a sweep that have the same ``link`` share the fit, which takes thousands of draws."""
    fitting = _SAMPLED_ENTRIES // sum(hop.numel() for hop in hops.draw(_FIRST_SAMPLE))
    count = max(min(fitting, _MOST_SAMPLES), _FEWEST_SAMPLES, _FOR_COMPONENT * components)
    draws = map(hops.draw, range(_FIRST_SAMPLE, _FIRST_SAMPLE + count))
    return Statistics.from_samples(*(torch.cat(parts) for parts in zip(*draws, strict=True)), components=components)


def _usual_channel_power(h_r: Tensor, h_b: Tensor, elements: int) -> Tensor:
    """Return the mean power (B, 1, 1) of Hr Φ Hb under random phases of modulus 1, for hops (B, K, N) and (B, N, M)."""
    return elements * frame_mean(row_power(h_r.mT) * row_power(h_b))


@dataclass(frozen=True)
class Scenario:
    """All that decides what a trial looks like."""

    system: System
    sizes: Sizes
    channel: Channel
    signal: Prior
    snr_db: float | None
    seed: int
    rows: Rows
    store: TrialStore = field(default_factory=TrialStore, compare=False)
    code: Codebook | None = None
    radio: Radio = field(default_factory=Radio)
    noise_var: float | None = None
    """A fixed noise power, in place of ``snr_db``."""

    protocol: Protocol | None = None
    surface: SurfaceKind = field(default_factory=SurfaceKind)
    components: int = 1
    frame: int = 0
    start: int = 0
    """The number of this frame in its trial, and the time of its first slot."""

    @on_host()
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
        if self.system.real and (turning := self.radio.model_dump(include=_COMPLEX_KEYS, exclude_none=True)):
            raise InputError(f"radio.{min(turning)} is complex, so it cannot be used with system.real=true")
        if self.radio.timing is not None and not self.sizes.subcarriers:
            raise InputError("radio.timing needs system.subcarriers")
        if self.needs_hops and (self.system.real or self.sizes.subcarriers or self.trains or self.radio != Radio()):
            raise InputError("surface and channel.doppler take no system.real, subcarriers, rows.source or radio")
        if self.system.frames > 1 and (self.sizes.known_rows or self.sizes.phase_blocks == 1):
            raise InputError(
                "system.frames needs a schedule of phases, and no system.known_rows; set system.phase_blocks above 1 "
                "and system.known_rows=0"
            )
        if self.sizes.chains and (self.trains or self.radio != Radio() or self.surface.noise_db is not None):
            raise InputError("system.chains takes no rows.source, surface.noise_db or key of radio; leave those unset")
        if self.system.phase_schedule == "designed" and (self.system.phase_bits == 0 or not self.surface.is_plain):
            raise InputError("system.phase_schedule=designed needs a diagonal surface, and system.phase_bits above 0")
        self.surface.check(self.sizes)
        check_coupling(self.surface, self.sizes)
        check_doppler(self.channel.largest_shift(), self.sizes.users, self.sizes.slots)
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
    def _has_usual_design(self) -> bool:
        """False for a protocol, designed settings or an active surface: their gain must not rescale the noise."""
        return self.protocol is None and not self.surface.gain_db and self.system.phase_schedule != "designed"

    @property
    def needs_hops(self) -> bool:
        """Whether the surface is more than a diagonal, or the users move."""
        return not self.surface.is_plain or bool(self.channel.largest_shift())

    @property
    def kind(self) -> tuple[Sizes, bool, bool, bool]:
        """What the choice of a receiver depends on, as `automatic` takes it."""
        return self.sizes, self.direct_path, self.surface.is_plain, bool(self.channel.largest_shift())

    @property
    def trains(self) -> bool:
        """Whether the known rows come from a training phase."""
        return self.rows.source != "exact"

    @property
    def exact_rows(self) -> int:
        """The rows of Hr that a receiver is given without error."""
        return 0 if self.trains else self.sizes.known_rows

    def _rng(self, trial: int, stream: _Stream, *part: int) -> np.random.Generator:
        part = (*part, self.frame) if self.frame and stream not in _LASTING else part
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(trial, stream, *part)))

    def _stack(self, parts: Sequence[Tensor], device: torch.device) -> Tensor:
        stacked = torch.stack(list(parts)).to(torch.float64 if self.system.real else torch.complex128)
        if device.type != "cuda" or not stacked.is_cpu:
            return stacked.to(device)
        # From pinned memory, the copy does not wait for the batch that is being received.
        with working_on(device):
            return stacked.pin_memory().to(device, non_blocking=True)

    @on_host()
    def rays(self, trial: int) -> Rays | None:
        """Return a trial's true paths, if the channel has any."""
        if not isinstance(self.channel, PathChannel):
            return None
        return self.channel.rays(self.sizes, self._rng(trial, _Stream.CHANNEL), trial)

    @on_host()
    def waves(self, trial: int) -> list[tuple[Tensor, Tensor]] | None:
        """Return a trial's `GeometricChannel.waves`, if its hops are seen as made of those."""
        if not isinstance(self.channel, GeometricChannel) or self.channel.prior() != "lines":
            return None
        return self.channel.waves(self.sizes, self._rng(trial, _Stream.CHANNEL))

    @on_host()
    def _link(self, trial: int) -> list[Tensor]:
        """Return a trial's Hr, Hb and any direct path, each with an axis of subcarriers first."""
        sizes = self.sizes
        number = self.channel.realization(self.seed, trial)
        h_r, h_b, h_d = self.channel.draw_link(
            sizes, self._rng(trial, _Stream.CHANNEL), number, self.system.real, self.layout.tones
        )
        if (h_r.shape[1:], h_b.shape[1:]) != ((sizes.antennas, sizes.elements), (sizes.elements, sizes.users)):
            raise InputError(
                f"the channel drew shapes {tuple(h_r.shape[1:])} and {tuple(h_b.shape[1:])}, which are not (K, N) and "
                f"(N, M) for {sizes}"
            )
        return [hop.expand(sizes.subcarriers or 1, -1, -1) for hop in (h_r, h_b, h_d) if hop is not None]

    @cached_property
    def statistics(self) -> Statistics:
        """The channel's own statistics at the carrier: in closed form, or from draws that no trial has."""
        if self.components == 1 and (exact := self.channel.statistics(self.sizes)) is not None:
            return exact
        return _fitted_statistics(self.keys[0], self.components, _Unkeyed(self._link))

    @cached_property
    def keys(self) -> tuple[str, str]:
        """Two keys for the `TrialStore`: all that the hops depend on, and all that a frame does but its noise level."""
        sizes, channel, system = self.sizes, self.channel, self.system
        if type(channel).__module__.startswith("rismp_torch."):
            sizes = replace(sizes, slots=0, pilots=0, known_rows=0, phase_blocks=0)  # A user's channel may read these.
        link = repr(
            (type(channel), channel, channel.fingerprint(), sizes, system.real, system.subcarrier_spacing, self.seed)
        )
        frame = system.model_copy(update={"known_rows": None}), getattr(self.signal, "name", type(self.signal))
        code = None if self.code is None else (self.code.message_bits, self.code.settings.interleave)
        design = (self.snr_db, self.noise_var, self.components) * (system.phase_schedule == "designed")
        return link, repr(
            (link, frame, code, design, self.protocol and self.protocol.content, self.frame, self.surface.gain_db)
        )

    def messages(self, trials: Sequence[int]) -> Tensor:
        """Return the bits (B, M, blocks, message bits) that the users of a coded link send, on the CPU."""
        assert self.code is not None
        shape = self.sizes.users, self.code.blocks, self.code.message_bits
        return torch.from_numpy(np.stack([self._rng(trial, _Stream.MESSAGES).random(shape) < 0.5 for trial in trials]))

    @on_host()
    def training(self, trial: int) -> tuple[Tensor, Tensor]:
        """Return what the ``protocol`` sends in a trial: a setting for each slot (T, N), and the pilots (M, T)."""
        assert self.protocol is not None
        return self.protocol.draw(self._rng(trial, _Stream.PHASES))

    def _draw_links(self, device: torch.device, trials: Sequence[int]) -> Parts:
        return tuple(self._stack(parts, device) for parts in zip(*map(self._link, trials), strict=True))

    def _draw_frames(self, device: torch.device, trials: Sequence[int]) -> Parts:
        """Return the signal, unit noise, X, the phases, the blocks' channels, both hops and any direct path."""
        system, sizes = self.system, self.sizes
        real = system.real
        count = sizes.subcarriers or 1

        def stacked(stream: _Stream, draw: Callable[[np.random.Generator], Tensor]) -> Tensor:
            return self._stack([draw(self._rng(trial, stream)) for trial in trials], device)

        h_r, h_b, *direct = self.store.get(self.keys[0], trials, device, partial(self._draw_links, device))
        x = stacked(_Stream.SYMBOLS, lambda rng: self.signal.sample((sizes.users, count * sizes.slots), rng, real))
        if self.protocol is not None:
            phases, pilots = (self._stack(parts, device) for parts in zip(*map(self.training, trials), strict=True))
        else:
            phases = stacked(_Stream.PHASES, lambda rng: self.layout.draw_phases(sizes.elements, rng, self.direct_path))
            if system.phase_schedule == "designed" and system.phases is None:
                phases = self._stack([self._designed_phases] * len(trials), device)
            pilots = self.layout.orthogonal_pilots(sizes.users)[None]
        if self.protocol is not None or system.pilot_kind == "orthogonal":
            x[..., self._pilot_slots] = pilots.repeat(1, 1, len(self._pilot_slots) // sizes.pilots).to(x)
        if self.code is not None:
            data = self.code.symbols(self.messages(trials))
            x[..., other_slots(self._pilot_slots, x.shape[-1])] = (data.real if real else data).to(x)

        phases = phases * 10 ** (self.surface.gain_db / 20) if self.surface.gain_db else phases
        h_eff = effective_channel(h_r, phases[:, None], h_b)
        if system.direct_path_db is not None:
            h_d = stacked(_Stream.DIRECT_PATH, lambda rng: standard_normal((sizes.antennas, sizes.users), rng, real))
            usual = _usual_channel_power(join_blocks(h_r), h_b.flatten(1, 2), sizes.elements)
            size = ((power(h_eff) if self._has_usual_design else usual) * 10 ** (system.direct_path_db / 10)).sqrt()
            direct = [(h_d * size)[:, None].expand(-1, count, -1, -1)]
        h_eff = (h_eff + direct[0][:, :, None] if direct else h_eff).flatten(1, 2)
        noise = stacked(_Stream.NOISE, lambda rng: standard_normal((sizes.antennas, count * sizes.slots), rng, real))
        hops = join_blocks(h_r), h_b.flatten(1, 2), *map(join_blocks, direct)
        return transmit(h_eff, x), noise, x, phases, h_eff, *hops

    @cached_property
    def _pilot_slots(self) -> list[int]:
        return self.layout.pilot_slots() if self.layout.band is None else list(self.layout.band.folded_pilot_slots)

    def _with_symbols(self, x: Tensor, symbols: Tensor) -> Tensor:
        """Return X (B, M, T) with a user's ``symbols`` in all its slots, or in those of the data."""
        band = self.layout.band
        data = other_slots(self._pilot_slots, x.shape[-1])
        leading = len(x), *[len(band or [])] * bool(band), x.shape[1]
        count = self.sizes.subcarriers or 1
        lengths = {x.shape[2] // count} | ({len(data) // count} if band is None or not band.is_comb else set())
        fits = 1 < symbols.ndim <= len(leading) + 1 and symbols.shape[-1] in lengths and symbols.shape[-2] == x.shape[1]
        if not fits or any(
            ours not in (1, whole) for ours, whole in zip(symbols.shape[-2::-1], leading[::-1], strict=False)
        ):
            shapes = " or ".join(str((*leading, length)) for length in sorted(lengths))
            raise InputError(f"symbols has shape {tuple(symbols.shape)}, which does not broadcast to {shapes}")
        if self.code is not None or (self.system.real and symbols.is_complex()):
            raise InputError("symbols cannot be combined with code.rate, nor be complex with system.real=true")
        symbols = symbols.expand(*leading, -1).to(x)
        symbols = symbols if band is None else join_blocks(symbols)
        return symbols.clone() if symbols.shape == x.shape else x.index_copy(-1, to_device(data, x.device), symbols)

    @on_host()
    def _through_surface(self, truth: Truth) -> Truth:
        if self.surface.is_plain:
            return truth
        rngs = [self._rng(trial, _Stream.SURFACE) for trial in truth.trials]
        truth = through_surface(truth, draw_surface(self.surface, truth.phases, self.sizes, rngs))
        others = [self.layout.random_phases(_UNSEEN, self.sizes.elements, rng) for rng in rngs]
        return replace(truth, unseen=draw_surface(self.surface, self._stack(others, truth.y.device), self.sizes, rngs))

    @on_host()
    def _moving(self, truth: Truth) -> Truth:
        if not (doppler := self.channel.largest_shift()):
            return truth
        cycles = doppler * torch.arange(self.start, self.start + self.sizes.slots, dtype=torch.float64)
        hops = []
        for trial in truth.trials:
            motion = self._rng(trial, _Stream.MOTION)
            number = self.channel.realization(self.seed, trial)
            h_b, h_d = self.channel.fading(self.sizes, self._rng(trial, _Stream.CHANNEL), number, motion)
            if self.system.direct_path_db is not None:
                shape = self.sizes.antennas, self.sizes.users
                h_d = Fading.scattered(partial(standard_normal, shape, motion), motion)
            hops.append([fading.at(cycles) for fading in (h_b, h_d) if fading is not None])
        by_slot, *direct = (self._stack(by_trial, truth.y.device) for by_trial in zip(*hops, strict=True))
        if truth.h_d is not None and self.system.direct_path_db is not None:
            direct = [direct[0] * power(truth.h_d).sqrt()[..., None]]
        return moving(truth, by_slot, direct[0] if direct else None)

    @on_host()
    def _with_surface_noise(self, truth: Truth) -> Truth:
        if self.surface.noise_db is None:
            return truth
        rngs = (self._rng(trial, _Stream.SURFACE_NOISE) for trial in truth.trials)
        noise = [standard_normal((self.sizes.elements, self.sizes.slots), rng, self.system.real) for rng in rngs]
        return with_surface_noise(truth, self.surface.noise_db, self._stack(noise, truth.y.device))

    @on_host()
    def _draw_combiners(self, trials: Sequence[int], device: torch.device) -> Tensor:
        """Return new random phase shifts (B, T, K, R) for each slot. All subcarriers share them."""
        shape = self.sizes.slots, self.sizes.antennas, self.sizes.chains or 0
        turns = [torch.from_numpy(self._rng(trial, _Stream.COMBINERS).random(shape)) for trial in trials]
        return self._stack([turn(math.tau * own).repeat(self.sizes.subcarriers or 1, 1, 1) for own in turns], device)

    @cached_property
    def _designed_phases(self) -> Tensor:
        """The settings (P, N) that `design_training` chooses for the channel's own statistics, at this noise level."""
        sizes = self.sizes
        known = self.statistics
        h_r, h_b, *h_d = map(torch.cat, zip(*(self._link(_FIRST_SAMPLE + trial) for trial in range(16)), strict=True))
        reflected = float(_usual_channel_power(h_r, h_b, sizes.elements).mean())
        direct = 0 if self.system.direct_path_db is None else reflected * 10 ** (self.system.direct_path_db / 10)
        arriving = reflected + (float(power(h_d[0]).mean()) if h_d else direct)
        noise_var = self.noise_var or sizes.users * arriving * 10 ** (-(self.snr_db or 0) / 10)
        # The design assumes one round of orthogonal pilots for each setting. More or fewer scale the noise.
        noise_var *= sizes.users * sizes.phase_blocks / sizes.pilots
        known = replace(known, h_d_cov=direct) if direct else known
        return design_training(known, sizes.phase_blocks, sizes.users, noise_var, self.system.phase_bits)

    def _reference_power(self, truth: Truth, signal: Tensor) -> Tensor:
        """Return the power (B, 1, 1) that ``snr_db`` refers to. It is the frame's own under the usual design."""
        if self._has_usual_design:
            return power(signal)
        direct = 0 if truth.h_d is None else power(truth.h_d)
        return self.sizes.users * (_usual_channel_power(truth.h_r, truth.h_b, self.sizes.elements) + direct)

    def draw(
        self, trials: Sequence[int], device: torch.device, symbols: Tensor | None = None, snr_db: float | None = None
    ) -> Truth:
        """Return these trials on ``device``, with any other ``symbols`` or SNR. Random numbers come from the CPU."""
        snr_db = self.snr_db if snr_db is None else snr_db
        with on_host():
            parts = self.store.get(self.keys[1], trials, device, partial(self._draw_frames, device))
        signal, noise, x, phases, h_eff, h_r, h_b, *direct = parts
        x = x if symbols is None else self._with_symbols(x, symbols)
        h_d = direct[0] if direct else None
        slots = list(self._pilot_slots)
        # y, the noise and its variance are stand-ins until the noise level is known.
        truth = Truth(signal, x, phases, h_r, h_b, h_d, h_eff, noise, noise, slots, list(trials), self.layout.band)
        if symbols is not None or self.needs_hops:
            truth = self._moving(self._through_surface(truth))
            signal = transmit(truth.h_eff, x)
        noise_var = self._reference_power(truth, signal) * 10 ** (-(snr_db or 0) / 10)
        noise_var = noise_var if self.noise_var is None else torch.full_like(noise_var, self.noise_var)
        noise = noise * noise_var.sqrt()
        truth = self._with_surface_noise(replace(truth, y=signal + noise, noise=noise, noise_var=noise_var))
        if self.sizes.chains:
            return replace(truth, combiners=self._draw_combiners(trials, device))
        if not self.radio.model_dump(exclude_none=True):
            return truth
        return through_radio(truth, signal, self.radio, lambda trial, part: self._rng(trial, _Stream.RADIO, part))

    @on_host()
    def draw_idle_phases(self, truth: Truth, bits: int | None) -> Tensor:
        """Return one more random setting (B, N) of ``bits`` bits for each trial, which its frame has not used."""
        surface = Layout(System(phase_bits=bits))
        rngs = (self._rng(trial, _Stream.IDLE_PHASES) for trial in truth.trials)
        return torch.cat([surface.random_phases(1, self.sizes.elements, rng) for rng in rngs]).to(truth.y.device)

    @on_host()
    def draw_training(self, trials: Sequence[int], truth: Truth, settings: int, slots: int) -> Truth:
        """Return what the first Kp antennas get in ``slots`` pilots under each of ``settings`` random settings."""
        sizes = self.sizes
        total = settings * slots
        drawn = [
            (
                self.layout.random_phases(settings, sizes.elements, rng),
                self.signal.sample((sizes.users, total), rng, self.system.real),
                standard_normal((sizes.known_rows, total), rng, self.system.real),
            )
            for rng in (self._rng(trial, _Stream.TRAINING) for trial in trials)
        ]
        phases, x, noise = (self._stack(parts, truth.y.device) for parts in zip(*drawn, strict=True))
        h_r = truth.h_r[:, : sizes.known_rows]
        noise = noise * truth.noise_var.sqrt()
        h_eff = effective_channel(h_r, phases, truth.h_b)
        y = transmit(h_eff, x) + noise
        return replace(
            truth, y=y, x=x, phases=phases, h_r=h_r, h_eff=h_eff, noise=noise, pilot_slots=list(range(total))
        )
