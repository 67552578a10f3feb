"""One Monte Carlo point: its checked settings, and how a batch of its trials is drawn, received and scored."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.evaluation.metrics import Guess, score, self_report
from rismp_torch.evaluation.references import support_bound, true_channel_lmmse
from rismp_torch.evaluation.settings import RUN_KEYS, Settings
from rismp_torch.numerics.devices import real_dtype
from rismp_torch.priors import Constellation
from rismp_torch.priors.constellation import signal_prior
from rismp_torch.problem import Estimate, Problem
from rismp_torch.problem.identifiability import Identifiability, assess, observed_limits
from rismp_torch.problem.inputs import Frames
from rismp_torch.problem.lookup import find_class
from rismp_torch.problem.prepare import prepare
from rismp_torch.problem.sizes import Sizes
from rismp_torch.receivers import Progress, Receiver
from rismp_torch.receivers.registry import default_settings, make_receiver, resolve_name
from rismp_torch.receivers.training import rows_from_training
from rismp_torch.scenario.channels import Channel, GeometricChannel, RayleighChannel, SparseChannel
from rismp_torch.scenario.files import FileChannel, digest
from rismp_torch.scenario.trials import Scenario, Truth

CHANNELS: dict[str, type[Channel]] = {
    "sparse": SparseChannel,
    "geometric": GeometricChannel,
    "rayleigh": RayleighChannel,
    "file": FileChannel,
}
REFERENCES = ("bound", "true_channel", "known_symbols")

Trial = dict[str, float]
Watcher = Callable[[Progress, Truth], None]


@dataclass(frozen=True)
class Batch:
    """The figures of some trials, and the limits that their frames showed."""

    trials: list[Trial]
    limits: list[str]


def _named(group: str, settings: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if not isinstance(name := settings.get("name"), str):
        raise InputError(f"{group}.name must be text, not {name!r}")
    return name, {key: value for key, value in settings.items() if key != "name"}


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings by dotted key. A group's ``name`` stands under the group's own key."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}".removesuffix(".name")] = value
    return flat


class Experiment:
    """Checks ``settings`` against each other, without drawing anything."""

    def __init__(self, settings: Settings) -> None:
        self.settings, system = settings, settings.system
        channel_name, channel_settings = _named("channel", settings.channel)
        channel = find_class("channel", channel_name, CHANNELS, Channel).checked(channel_settings, "channel.")
        self.sizes = sizes = system.sizes(channel.largest())
        channel.check(sizes, system.real)
        self.signal = signal_prior(settings.signal.name)
        if system.real and isinstance(self.signal, Constellation) and self.signal.axes == 2:
            raise InputError(f"signal={settings.signal.name} is complex; system.real=true takes gaussian or bpsk")
        self.scenario = Scenario(system, sizes, channel, self.signal, settings.snr_db, settings.seed)
        self.dtype, self.densities = real_dtype(settings.precision), channel.densities(sizes)
        self.direct_path = system.direct_path_db is not None
        self.trains = settings.rows.source != "exact"
        self.exact_rows = 0 if self.trains else sizes.known_rows
        if self.trains and (not sizes.known_rows or system.phase_bits == 0 or self.direct_path):
            raise InputError(
                f"rows.source={settings.rows.source} needs system.known_rows and system.phase_bits above 0, and no "
                f"direct path"
            )

        name, options = _named("algorithm", settings.algorithm)
        kind = (sizes.phase_blocks, sizes.known_rows, self.direct_path)
        self.algorithm = resolve_name(name, *kind)
        self.receiver: Receiver | None = None
        if name not in REFERENCES or name == "known_symbols":
            self.receiver = make_receiver(
                resolve_name("auto" if name in REFERENCES else name, *kind), options, REFERENCES
            )
            self.receiver.check(*kind)
        elif options:
            raise InputError(f"unknown key algorithm.{next(iter(options))}: {name} has no settings")
        if settings.stop.bit_errors is not None and self.signal.is_gaussian:
            raise InputError("stop.bit_errors needs a signal that carries bits, such as signal=qpsk")

    def identity(self) -> dict[str, Any]:
        """Return, by dotted key, every setting that the trials' figures depend on."""
        values = self.settings.model_dump(exclude=set(RUN_KEYS))
        values["system"] |= vars(self.sizes)
        values["algorithm"] = default_settings(self.algorithm) | values["algorithm"] | {"name": self.algorithm}
        values["precision"] = str(self.dtype.to_complex()).removeprefix("torch.")
        values["channel"] |= self.scenario.channel.model_dump(mode="json")
        if (content := self.scenario.channel.fingerprint()) is not None:
            values["channel"]["content"] = content
        if (phases := self.settings.system.own_phases) is not None:
            values["system"]["phases_content"] = digest(phases)
        return flatten(values)

    def identifiability(self) -> Identifiability:
        """Return what the setup allows."""
        found = assess(self.sizes, self.densities, not self.signal.is_gaussian, self.direct_path)
        return replace(found, hops=found.hops and not self.trains)

    def trial_bytes(self) -> int:
        """Return a cautious estimate of one trial's peak memory."""
        needed, sizes, rows = self.sizes.frame_bytes(self.dtype), self.sizes, self.settings.rows
        if self.trains:
            slots = rows.settings * rows.slots
            training = Sizes(sizes.known_rows, slots, sizes.elements, sizes.users, slots, 0, rows.settings)
            needed += 2 * training.frame_bytes(self.dtype)
        return needed

    def _problem(self, truth: Truth, rows: Tensor, rows_var: Tensor | None, pilot_slots: Sequence[int]) -> Problem:
        """Return what a receiver may see of ``truth``."""
        settings, told = self.settings, not self.settings.learn
        pilots, noise_var = truth.x[..., list(pilot_slots)], truth.noise_var if told else None
        frames = Frames(truth.y, pilots, truth.phases, rows, rows_var, noise_var, tuple(pilot_slots), (len(rows),))
        density = [each for each in self.densities if told and each is not None] or None
        prior = self.scenario.channel.prior() if settings.prior == "auto" else settings.prior
        return prepare(frames, density, self.signal, prior, self.direct_path, self.dtype)

    def observe(self, trials: Sequence[int], truth: Truth) -> Problem:
        """Return the receiver's problem, after the training phase if there is one."""
        rows, rows_var = truth.h_r[:, : self.sizes.known_rows], None
        if self.trains:
            plan = self.settings.rows
            training = self.scenario.draw_training(trials, truth, plan.settings, plan.slots)
            rows, rows_var, _ = rows_from_training(
                self._problem(training, rows[:, :0], None, training.pilot_slots), plan.source
            )
        return self._problem(
            truth, rows, rows_var, range(self.sizes.slots) if self.algorithm == "known_symbols" else truth.pilot_slots
        )

    def score(self, found: Estimate, truth: Truth) -> dict[str, Tensor]:
        """Return the figures (B,) of a receiver's estimate."""
        guess, data_slots = Guess.of(found), truth.data_slots
        if self.algorithm == "known_symbols":
            guess, data_slots = replace(guess, x=None, llr=None), []
        return score(guess, truth, self.signal, self.exact_rows) | self_report(found, data_slots, self.exact_rows)

    def run(
        self,
        trials: Sequence[int],
        device: torch.device,
        watch: Watcher | None = None,
        turn: AbstractContextManager[Any] | None = None,
    ) -> Batch:
        """Draw, receive and score these trials. Batches that share a device take ``turn`` around the receiver."""
        truth, watched = self.scenario.draw(trials, device), 0.0

        def clock() -> float:
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            return time.perf_counter()

        def callback(progress: Progress) -> None:
            nonlocal watched
            start = time.perf_counter()
            if watch is not None:
                watch(progress, truth)
            watched += time.perf_counter() - start

        with turn or nullcontext():
            start, problem = clock(), self.observe(trials, truth)
            found: Estimate | Guess
            if self.receiver is not None:
                found = self.receiver(problem, callback)
            elif self.algorithm == "bound":
                found = support_bound(truth, self.signal, self.exact_rows, self.dtype)
            else:
                found = true_channel_lmmse(truth, problem)
            seconds = (clock() - start - watched) / len(trials)
        figures = (
            self.score(found, truth)
            if isinstance(found, Estimate)
            else score(found, truth, self.signal, self.exact_rows)
        )
        columns = {name: values.tolist() for name, values in figures.items()}
        rows = [
            {"index": index, "seconds": seconds} | {name: values[row] for name, values in columns.items()}
            for row, index in enumerate(trials)
        ]
        return Batch(rows, observed_limits(problem))
