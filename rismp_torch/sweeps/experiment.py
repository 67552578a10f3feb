"""One Monte Carlo point: its checked settings, and how a batch of its trials is drawn, received and scored."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.diagnosis.limits import observed_limits
from rismp_torch.errors import InputError
from rismp_torch.impairments.registry import make_faults
from rismp_torch.numerics.devices import on_host, real_dtype
from rismp_torch.numerics.memory import require_memory
from rismp_torch.plugins.own_code import own_digest
from rismp_torch.priors.constellation import signal_prior
from rismp_torch.problem.capture import with_capture
from rismp_torch.problem.design import undetermined
from rismp_torch.problem.identifiability import Identifiability, assess
from rismp_torch.problem.inputs import Frames, check_densities
from rismp_torch.problem.normalise import normalise
from rismp_torch.problem.observation import Observation
from rismp_torch.problem.sizes import Sizes
from rismp_torch.problem.statistics import Statistics
from rismp_torch.receivers import Progress
from rismp_torch.receivers.compiled import seconds_compiling
from rismp_torch.receivers.paper.row_training import rows_from_training
from rismp_torch.receivers.receiving import in_blocks_for
from rismp_torch.receivers.registry import automatic, default_settings
from rismp_torch.results.curves import Histories
from rismp_torch.scenario.coding import Codebook
from rismp_torch.scenario.files import digest
from rismp_torch.scenario.layout import Layout
from rismp_torch.scenario.protocol import with_protocol
from rismp_torch.scenario.registry import ChannelCache
from rismp_torch.scenario.store import TrialStore
from rismp_torch.scenario.system import BLOCK_KEYS, System
from rismp_torch.scenario.trials import Scenario
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.contenders import OwnMethod, make_contender
from rismp_torch.scoring.methods import noting_files
from rismp_torch.scoring.metrics import Guess, by_trial, coded_errors, score
from rismp_torch.scoring.rates import Rates
from rismp_torch.sweeps.noise import fixed_noise, noise_levels
from rismp_torch.sweeps.settings import RUN_KEYS, Settings, flatten, split_name
from rismp_torch.sweeps.tracking import Trials, carried, first_system, follow, later_frames

Trial = dict[str, float]
Watcher = Callable[[Progress, Truth], None]


@dataclass(frozen=True)
class Batch:
    """The figures of some trials, and the limits that their frames showed."""

    trials: list[Trial]
    limits: list[str]
    over_frames: Histories | None = None


class Experiment:
    """Joins the scenario and the contender that ``settings`` name, and checks them without drawing anything."""

    @on_host()
    def __init__(
        self, settings: Settings, channels: ChannelCache | None = None, store: TrialStore | None = None
    ) -> None:
        self.settings = settings
        channel = (channels or ChannelCache()).get(*split_name("channel", settings.channel))
        system, protocol = with_protocol(settings.system, channel.largest())
        self.sizes = sizes = system.sizes(channel.largest())
        self.signal = signal_prior(settings.signal.name)
        if sizes.subcarriers:  # Check the memory first, since even the list of subcarriers can be too large.
            drawn = 16 * sizes.subcarriers * sizes.antennas * (sizes.slots + sizes.elements)
            require_memory(drawn, f"one trial with {sizes}")
        band = Layout(system).band
        slots = sizes.slots * (sizes.subcarriers or 1)
        data_slots = slots - sizes.pilots * (1 if band is None else len(band.pilot_places))
        code = Codebook.of(settings.code, self.signal, data_slots)
        self.levels = noise_levels(settings, self.signal, code, sizes.users * data_slots / slots)
        self.scenario = Scenario(
            system,
            sizes,
            channel,
            self.signal,
            self.levels["snr_db"],
            settings.seed,
            settings.rows,
            store or TrialStore(),
            code,
            settings.radio,
            fixed_noise(settings),
            protocol,
            settings.surface,
            settings.components,
        )
        self.dtype = real_dtype(settings.precision)
        self.densities = check_densities(channel.densities(sizes), "the channel's densities")
        name, options = split_name("algorithm", settings.algorithm)
        self.algorithm = automatic(*self.scenario.kind) if name == "auto" else name
        self.contender = make_contender(self.algorithm, options, self.scenario)
        self.faults = make_faults(settings.impairments, direct_path=False)
        if sizes.chains and settings.impairments not in (None, "none"):
            raise InputError("impairments are not fitted behind combiners (system.chains); leave that key out")
        self.contender.told = self.told()
        if settings.stop.block_errors is not None and code is None:
            raise InputError("stop.block_errors needs a code, such as code.rate=0.5")
        if settings.components > 1 and not settings.statistics:
            raise InputError("components needs statistics=true")
        self.rates = Rates(settings.rate, self.scenario)
        for key in ("bit_errors", "frame_errors"):
            if getattr(settings.stop, key) is not None and self.signal.is_gaussian:
                raise InputError(f"stop.{key} needs a signal that carries bits, such as signal=qpsk")
        self._first: Experiment | None = None
        if system.frames > 1:
            longer = first_system(settings.system, sizes.slots, sizes.pilots)
            self._first = Experiment(settings.model_copy(update={"system": longer}), channels)

    def defaults(self) -> dict[str, Any]:
        """Return the default of each key of `identity`. A job stored without a key has run with its default."""
        values = Settings().model_dump(exclude=set(RUN_KEYS))
        values["algorithm"] = default_settings(self.algorithm)
        values["channel"] = self.scenario.channel.defaults()
        return flatten(values)

    def identity(self) -> dict[str, Any]:
        """Return, by dotted key, every setting that the trials' figures depend on."""
        values = self.settings.model_dump(exclude=set(RUN_KEYS))
        values |= self.levels
        values["system"] = self.scenario.system.model_dump() | vars(self.sizes)
        if (protocol := self.scenario.protocol) is not None and protocol.content is not None:
            values["system"]["protocol_content"] = protocol.content
        values["algorithm"].pop("display_name", None)
        values["algorithm"] |= self.contender.implied_settings()
        values["algorithm"] = default_settings(self.algorithm) | values["algorithm"] | {"name": self.algorithm}
        values["precision"] = str(self.dtype.to_complex()).removeprefix("torch.")
        values["channel"] |= self.scenario.channel.model_dump(mode="json")
        if (content := self.scenario.channel.fingerprint()) is not None:
            values["channel"]["content"] = content
        if ":" in (name := values["channel"]["name"]):
            values["channel"]["code_content"] = own_digest(name, self.settings.channel)
        if self.contender.content is not None:
            values["algorithm"]["content"] = self.contender.content
        if (phases := self.scenario.layout.own_phases) is not None:
            values["system"]["phases_content"] = digest(phases)
        return flatten(values)

    def identifiability(self) -> Identifiability:
        """Return what the setup allows."""
        scenario = self.scenario
        sizes = self.contender.sizes
        lacking = None
        if scenario.protocol is not None and not sizes.ris_shape and scenario.surface.is_plain:
            phases, pilots = scenario.training(0)
            grams = pilots.T[..., None] * pilots.mH[:, None]
            lacking = undetermined(phases, grams, sizes.antennas, sizes.known_rows, scenario.direct_path)
        if self._first is not None:
            return self._first.identifiability()
        found = assess(sizes, self.densities, not self.signal.is_gaussian, scenario.direct_path, open_unknowns=lacking)
        return replace(found, hops=found.hops and not self.scenario.trains)

    def sits_out(self) -> str | None:
        """Return why the algorithm cannot take this point's protocol, if it is made for another."""
        users_send_together = self.settings.system.protocol in ("blocks", "every_slot", "on_off", "two_phase")
        is_foreign = self.algorithm == "three_phase" and users_send_together
        return "algorithm=three_phase needs one user at a time" if is_foreign and self.sizes.users > 1 else None

    def cautions(self) -> list[str]:
        """Return a warning for each setting that the contender is run without."""
        given = {"prior": self.settings.prior != "auto", "statistics": self.settings.statistics or self._first}
        system = self.settings.system
        usual = System()
        unread = [
            key for key in BLOCK_KEYS if system.protocol != "blocks" and getattr(system, key) != getattr(usual, key)
        ]
        return self.contender.dropped([feature for feature, is_given in given.items() if is_given]) + [
            f"system.{key} applies only to system.protocol=blocks" for key in unread
        ]

    def trial_bytes(self) -> int:
        """Return a cautious estimate of one trial's peak memory."""
        sizes = self.sizes
        shares_band = self.contender.sizes.subcarriers is not None
        needed = replace(self.contender.sizes, subcarriers=sizes.subcarriers).frame_bytes(self.dtype, shares_band)
        if self.scenario.trains:
            rows = self.settings.rows
            slots = rows.settings * rows.slots
            training = Sizes(sizes.known_rows, slots, sizes.elements, sizes.users, slots, 0, rows.settings)
            needed += 2 * training.frame_bytes(self.dtype)
        needed *= 1 if self._first is None else self.settings.system.first_frame
        if self.scenario.needs_hops:
            needed += 64 * sizes.slots * sizes.elements * (self.settings.surface.groups + sizes.users)
        return needed

    def beliefs(self) -> dict[str, Any]:
        """Return what a receiver is told besides the arrays, by the names of `estimate`'s arguments."""
        settings = self.settings
        # Under a schedule, a channel that does not say what its entries are like is taken as Gaussian.
        is_sparse = any(density not in (None, 1) for density in self.densities)
        suited = self.scenario.channel.prior()
        prior = suited if suited != "sparse" or is_sparse else "auto"
        is_told = not settings.learn and self.densities != (None, None)
        return {
            "density": list(self.densities) if is_told else None,
            "signal": settings.signal.name,
            "prior": prior if settings.prior == "auto" else settings.prior,
            "direct_path": self.scenario.direct_path,
            "precision": settings.precision,
        } | ({"statistics": self._statistics()} if settings.statistics and self.contender.uses_statistics else {})

    def _statistics(self) -> Statistics:
        if not (doppler := self.scenario.channel.largest_shift()) or not self.contender.follows_motion:
            return self.scenario.statistics
        return replace(self.scenario.statistics, doppler="auto" if self.settings.learn else doppler)

    def told(self) -> dict[str, Any]:
        """Return `beliefs`, and any impairments that are to be fitted."""
        return self.beliefs() | ({"impairments": self.settings.impairments} if self.settings.impairments else {})

    def converter(self, truth: Truth) -> dict[str, Any]:
        """Return `estimate`'s argument ``adc``, if the radio has converters."""
        return {} if truth.adc_step is None else {"adc": (self.settings.radio.adc_bits, truth.adc_step.flatten())}

    def _frames(self, truth: Truth, rows: Tensor, rows_var: Tensor | None, all_known: bool = False) -> Frames:
        slots = range(truth.x.shape[-1]) if all_known else truth.pilot_slots
        band = truth.band
        if band is not None and all_known:
            band = replace(band, pilot_places=tuple(range(len(band))), pilot_slots=tuple(range(band.slots)))
        return Frames(
            y=truth.heard(truth.y),
            combiners=truth.combiner_bases if (self.sizes.chains or 0) < self.sizes.antennas else None,
            pilots=truth.x[..., list(slots)],
            phases=truth.phases,
            pilot_slots=tuple(slots),
            known_rows=rows,
            known_rows_var=rows_var,
            noise_var=None if self.settings.learn else truth.noise_var,
            batch_shape=(len(rows),),
            band=band,
            surface=truth.surface,
        )

    def frames(self, truth: Truth, all_known: bool = False) -> Frames:
        """Return the arrays that a receiver may see of ``truth``, after the training phase if there is one."""
        rows = truth.h_r[:, : self.sizes.known_rows]
        rows_var = None
        if self.scenario.trains:
            plan = self.settings.rows
            training = self.scenario.draw_training(truth.trials, truth, plan.settings, plan.slots)
            problem = normalise(Observation.of(self._frames(training, rows[:, :0], None), **self.beliefs()))
            rows, rows_var, _ = rows_from_training(problem, plan.source)
        return self._frames(truth, rows, rows_var, all_known).with_shapes(self.sizes.ris_shape, self.sizes.bs_shape)

    def observe(self, truth: Truth, **changes: Any) -> Observation:
        """Return what the contender is given, with these ``changes`` to its `beliefs`."""
        frames = self.frames(truth, self.contender.knows_symbols)
        if not isinstance(self.contender, OwnMethod):
            frames = with_capture(frames, None, None, self.converter(truth).get("adc"))
        frames = frames.with_shapes(self.contender.sizes.ris_shape, self.contender.sizes.bs_shape)
        return Observation.of(frames, **self.beliefs() | changes, faults=self.faults)

    def score(self, guess: Guess, truth: Truth) -> dict[str, Tensor]:
        """Return each trial's errors, (B,)."""
        return score(guess, truth, self.signal, self.scenario.exact_rows)

    def figures(self, guess: Guess, truth: Truth) -> list[Trial]:
        """Return all figures of each trial."""
        figures = self.score(guess, truth) | self.rates(guess, truth) | coded_errors(guess, truth, self.scenario)
        if self.scenario.noise_var is not None:
            figures["snr"] = truth.signal_to_noise()
        return by_trial(figures)

    @torch.no_grad()
    def run(
        self,
        trials: Sequence[int],
        device: torch.device,
        watch: Watcher | None = None,
        turn: AbstractContextManager[Any] | None = None,
    ) -> Batch:
        """Draw, receive and score these trials. Batches that share a device take ``turn`` around the receiver."""
        if self._first is None:
            return self._frame(self._draw(self.scenario, trials, device), watch, turn)[0]
        first = self._first
        known = dict[str, Any]()
        limits = list[str]()

        def receive(frame: Scenario) -> Trials:
            point = first if frame is first.scenario else self
            batch, guess = point._frame(
                self._draw(frame, trials, device), watch if point is first else None, turn, **known
            )
            if self.contender.uses_statistics and guess.source is not None and guess.source.h_r is not None:
                known["statistics"] = carried(guess.source, self.scenario, self.beliefs().get("statistics"))
            limits[:] = batch.limits
            return batch.trials

        last, histories = follow([first.scenario, *later_frames(self.scenario)], receive)
        return Batch(last, limits, histories)

    def _draw(self, scenario: Scenario, trials: Sequence[int], device: torch.device) -> Truth:
        with noting_files(self.settings.channel["name"]):
            return scenario.draw(trials, device)

    def _frame(
        self, truth: Truth, watch: Watcher | None, turn: AbstractContextManager[Any] | None, **known: Any
    ) -> tuple[Batch, Guess]:
        watched = 0.0

        def clock() -> float:
            if truth.y.device.type == "cuda":
                torch.cuda.synchronize(truth.y.device)
            return time.perf_counter() - seconds_compiling()

        def callback(progress: Progress) -> None:
            nonlocal watched
            start = time.perf_counter()
            if watch is not None:
                watch(progress, truth)
            watched += time.perf_counter() - start

        with turn or nullcontext():
            start = clock()
            seen = self.observe(truth, **known)
            with noting_files(self.algorithm):
                guess = self.contender.answer(seen, truth, callback)
            seconds = (clock() - start - watched) / len(truth.trials)
        figures = self.figures(guess, truth) or [{}] * len(truth.trials)
        rows = [{"index": index, "seconds": seconds} | row for index, row in zip(truth.trials, figures, strict=True)]
        # The limits are those of the design, so the first batch shows them.
        limits = observed_limits(normalise(in_blocks_for(None, seen))) if 0 in truth.trials else []
        return Batch(rows, limits), guess
