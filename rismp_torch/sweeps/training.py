"""Training an `Unrolled` receiver on fresh simulated frames."""

import copy
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from rismp_torch.errors import InputError
from rismp_torch.numerics.devices import resolve_device
from rismp_torch.numerics.guard import guarded
from rismp_torch.numerics.memory import require_memory
from rismp_torch.problem.solution import Status
from rismp_torch.receivers import Unrolled
from rismp_torch.receivers.receiving import receive
from rismp_torch.receivers.weights import describe, read_file, write_file
from rismp_torch.results.store import canonical, versions
from rismp_torch.scenario.registry import ChannelCache
from rismp_torch.scenario.validation import Count, Decibels, Group, Number
from rismp_torch.scoring.contenders import UnderTest
from rismp_torch.scoring.metrics import Guess
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.settings import Settings

# Trials are numbered from here, far beyond any sweep's, so that no seed of a sweep draws a frame that was trained on.
_FIRST_VALIDATION_TRIAL, _FIRST_TRAINING_TRIAL = 2**40, 2**41
_MAX_GRADIENT = 1.0  # The gradient's norm is clipped here, or a frame that nearly diverges would undo many steps.
_LAST_RATE = 0.05  # The learning rate decays along a cosine to this share of its first value.
_SYMBOL_FLOOR = 1e-3  # Times the noise's share of y, it is added to X's NMSE: a constellation's has no minimum in dB.
_GRAPH_MEMORY = 0.6  # Each iteration keeps this share of a plain trial's memory for the backward pass.


class Validation(Group):
    """The frames by which the best weights are chosen."""

    trials: Count = 16
    every: Count = 50


class TrainingLog(Group):
    """What is shown."""

    progress: bool = True


class TrainingSettings(Group):
    """What ``rismp-train`` takes besides the scenario's keys."""

    output: str | None = None
    iterations: Any = (8, 8)
    snr_db: Annotated[
        list[Decibels],
        BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
        Field(min_length=1, max_length=2),
    ] = Field(default_factory=lambda: [20.0])
    steps: Count = 400
    minutes: Number | None = Field(default=None, gt=0)
    batch_size: Count = 1
    learning_rate: Number = Field(default=0.04, gt=0)
    validation: Validation = Validation()
    threads: Count | None = None
    log: TrainingLog = TrainingLog()


@dataclass(frozen=True)
class StepReport:
    """The figures of a step's own frames and, where it ended with one, of the validation. NMSEs are in dB."""

    step: int
    training: dict[str, float]
    validation: dict[str, float] | None


class Trainer:
    """Trains the receiver that ``values`` name, and goes on from the output file if that exists.

    Attributes:
        step: how many have been taken.
        best: the validation figures of the weights that the file holds.
    """

    def __init__(self, values: dict[str, Any]) -> None:
        own = {key: value for key, value in values.items() if key in TrainingSettings.model_fields}
        self.settings = settings = TrainingSettings.checked(own)
        self.scenario = Settings.checked({key: value for key, value in values.items() if key not in own})
        if settings.output is None:
            raise InputError("output is missing; use rismp-train algorithm=bamp output=bamp8.pt")
        self.path = Path(settings.output).expanduser()
        self.device = resolve_device(self.scenario.device)
        self._channels = ChannelCache()
        point = self._point(0.0)
        if type(point.contender) is not UnderTest:
            raise InputError(f"algorithm={point.algorithm} is a reference that sees the truth, and cannot be trained")
        self.model = Unrolled(point.contender.receiver, settings.iterations).to(self.device)
        needed = settings.batch_size * point.trial_bytes() * (1 + _GRAPH_MEMORY * sum(self.model.iterations))
        require_memory(int(needed), f"training with batch_size={settings.batch_size} and {point.sizes}", self.device)
        deciding = settings.model_dump(include={"snr_db", "batch_size", "learning_rate"})
        deciding |= {"iterations": self.model.iterations, "validation.trials": settings.validation.trials}
        scenario = {key: value for key, value in point.identity().items() if not key.startswith(("rate.", "label"))}
        self.model.trained_on = canonical(scenario | deciding)
        self.optimiser = torch.optim.Adam(self.model.parameters(), settings.learning_rate)
        self.step = 0
        self.best = dict[str, float]()
        self._best_model = describe(self.model)
        if self.path.exists():
            self._resume()

    def _point(self, position: float) -> Experiment:
        """Return the experiment at the SNR at this ``position`` in the range: 0 is its start, and 1 its end."""
        first, last = self.settings.snr_db[0], self.settings.snr_db[-1]
        return Experiment(
            self.scenario.model_copy(update={"snr_db": first + position * (last - first)}), self._channels
        )

    def _resume(self) -> None:
        stored = read_file(self.path)
        if "checkpoint" not in stored:
            raise InputError(f"output={self.path} holds weights that rismp-train did not write; choose another name")
        for key, value in sorted(self.model.trained_on.items()):
            if (there := stored["trained_on"].get(key, value)) != value:
                raise InputError(
                    f"output={self.path} was trained with {key}={there!r}, not {value!r}; choose another name"
                )
        checkpoint = stored["checkpoint"]
        self.model.load_state_dict(checkpoint["weights"])
        self.optimiser.load_state_dict(checkpoint["optimiser"])
        self.step, self.best = checkpoint["step"], stored["validation"]
        self._best_model = {key: stored[key] for key in self._best_model}

    def save(self) -> None:
        """Write the best weights so far, with all that it takes to go on from the latest."""
        latest = {"step": self.step, "weights": describe(self.model)["weights"]}
        latest["optimiser"] = copy.deepcopy(self.optimiser.state_dict())
        report = {"trained_on": self.model.trained_on, "validation": self.best, "versions": versions()}
        write_file(self.path, self._best_model | report | {"checkpoint": latest})

    def _errors(self, point: Experiment, trials: range) -> dict[str, Tensor]:
        """Return each trial's NMSEs in dB, their sum as the ``loss``, and whether it ``diverged``; each (B,)."""
        truth = point.scenario.draw(trials, self.device)
        found = receive(self.model, point.observe(truth))
        ratios = point.score(Guess.of(found), truth)
        names = ("hb", "hr") if point.scenario.exact_rows else ("cascade",) if "nmse_cascade" in ratios else ("eff",)
        snr_db = point.settings.snr_db
        if snr_db is None:
            raise InputError("training draws its frames by snr_db, so that cannot be null; give an SNR or a range")
        floors = dict.fromkeys(names, 1e-12) | {"x": _SYMBOL_FLOOR / (1 + 10 ** (snr_db / 10))}
        errors = {
            f"nmse_{name}_db": 10 * (ratios[f"nmse_{name}"] + floor).log10()
            for name, floor in floors.items()
            if f"nmse_{name}" in ratios
        }
        return errors | {"loss": torch.stack(list(errors.values())).sum(0), "diverged": found.status == Status.DIVERGED}

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        """Return the mean figures of frames that are spread over the SNRs and never trained on. Keep the best."""
        count = self.settings.validation.trials
        first = _FIRST_VALIDATION_TRIAL
        by_frame = [self._errors(self._point((i + 0.5) / count), range(first + i, first + i + 1)) for i in range(count)]
        figures = {name: sum(one[name].item() for one in by_frame) / count for name in by_frame[0]}
        if figures["loss"] < self.best.get("loss", np.inf):
            self.best = figures | {"step": self.step}
            self._best_model = describe(self.model)
        return figures

    def _take_step(self) -> dict[str, float]:
        first = _FIRST_TRAINING_TRIAL + self.step * self.settings.batch_size
        point = self._point(np.random.default_rng([self.scenario.seed, self.step]).random())
        self.optimiser.zero_grad()
        # The backward pass needs the same guards on a GPU as the forward one.
        with guarded(self.device, point.sizes.factored, point.dtype):
            errors = self._errors(point, range(first, first + self.settings.batch_size))
            errors["loss"].mean().backward()
        if torch.nn.utils.clip_grad_norm_(self.model.parameters(), _MAX_GRADIENT).isfinite():
            cosine = (1 + np.cos(np.pi * self.step / self.settings.steps)) / 2
            self.optimiser.param_groups[0]["lr"] = float(self.settings.learning_rate * max(cosine, _LAST_RATE))
            self.optimiser.step()
        self.step += 1
        return {name: values.detach().double().mean().item() for name, values in errors.items()}

    def run(self) -> Iterator[StepReport]:
        """Take the steps that are left, or as many as fit in the time. The file is written at each validation."""
        settings = self.settings
        deadline = time.monotonic() + 60 * (settings.minutes or np.inf)
        if not self.best:
            yield StepReport(0, {}, self._validate())
            self.save()
        is_last = self.step >= settings.steps
        while not is_last:
            figures = self._take_step()
            validation = None
            is_last = self.step == settings.steps or time.monotonic() > deadline
            if is_last or self.step % settings.validation.every == 0:
                validation = self._validate()
                self.save()
            yield StepReport(self.step, figures, validation)
