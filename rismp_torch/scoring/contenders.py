"""What can stand behind ``algorithm=``: a receiver under test, or a reference that sees the truth.

A new reference is a subclass of `Contender` and an entry in `REFERENCES`.
"""

import copy
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import torch

from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.impairments.registry import unfitted
from rismp_torch.layers.schedule.detection import Detector
from rismp_torch.numerics.linalg import smaller_gram, trace
from rismp_torch.numerics.tensors import abs2, frame_sum, positive, slot_phases, to_device
from rismp_torch.plugins.own_code import own_digest
from rismp_torch.problem.design import undetermined
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.normalise import normalise
from rismp_torch.problem.observation import Observation
from rismp_torch.problem.statistics import check_statistics
from rismp_torch.problem.surface import arguments_of
from rismp_torch.receivers.base import Receiver
from rismp_torch.receivers.baselines.detection import detect_linearly
from rismp_torch.receivers.features import REFUSES, ignored, support
from rismp_torch.receivers.joint.detection import detect_through
from rismp_torch.receivers.progress import Callback
from rismp_torch.receivers.receiving import admit, asked_features, in_blocks_for, receive
from rismp_torch.receivers.registry import automatic, build_receiver, make_receiver
from rismp_torch.receivers.unrolled import Unrolled
from rismp_torch.receivers.weights import fingerprint
from rismp_torch.receivers.wrappers.decoded import Decoder
from rismp_torch.scenario.channels import GeometricChannel, SparseChannel
from rismp_torch.scenario.multipath import PathChannel
from rismp_torch.scenario.trials import Scenario
from rismp_torch.scenario.truth import Truth
from rismp_torch.scoring.bound import informed_bound, support_bound
from rismp_torch.scoring.crb import cascade_bound, combined_bound, surface_bound
from rismp_torch.scoring.evolution import evolution_of
from rismp_torch.scoring.lines_bound import lines_bound
from rismp_torch.scoring.methods import as_guess, bind, find_own, noting_files
from rismp_torch.scoring.metrics import Guess
from rismp_torch.scoring.oracle import least_squares_on_true_paths
from rismp_torch.scoring.path_bound import path_bound

_REFERENCE_ROUNDS = 24  # EP rounds for the true channel: as many as a joint receiver runs over all its iterations.


class Contender:
    """Answers a batch of trials of ``scenario``. ``options`` are its ``algorithm.`` settings.

    ``sizes`` are the scenario's, without the shapes or the band if it makes no use of them.
    """

    knows_symbols = uses_statistics = follows_motion = False
    content: str | None = None
    """A digest of whatever the answers depend on besides the settings, such as trained weights or a user's code."""

    display_name: str | None = None
    told: Mapping[str, Any] = MappingProxyType({})
    """What `Simulation.observed` holds besides the arrays."""
    curves: Mapping[str, list[float]] = MappingProxyType({})
    """Each figure by iteration, if that is known without running any trial."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        if options:
            raise InputError(f"unknown key algorithm.{next(iter(options))}: {name} has no settings")
        self.scenario, self.sizes = scenario, scenario.sizes

    def implied_settings(self) -> dict[str, Any]:
        """Return the settings that follow from its name, and that its rows are to show."""
        return {}

    def dropped(self, asked: Collection[str]) -> list[str]:
        """Return a warning for each feature of the scenario, or among those ``asked``, that it is run without."""
        return []

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        """Return what is to be scored."""
        raise NotImplementedError

    def guess(self, found: Estimate) -> Guess:
        """Return the scored part of an estimate, also of one that ``callback`` is shown."""
        return Guess.of(found)


def _decoder(scenario: Scenario) -> Decoder | None:
    code = scenario.code
    return Decoder(code.posterior, code.settings.feedback) if code is not None and code.settings.feedback else None


class UnderTest(Contender):
    """A receiver, which gets the observation and nothing else."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        self.scenario = scenario
        own = find_own(name)
        if isinstance(own, Receiver) and options:
            raise InputError(f"unknown key algorithm.{next(iter(options))}: {name} has been built with its settings")
        if isinstance(own, type):
            self.receiver = build_receiver(name, own, options)
        else:
            self.receiver = own if own is not None else make_receiver(name, options, tuple(REFERENCES))
        self.uses_statistics = self.receiver.uses_statistics
        self.follows_motion = support(self.receiver)["doppler"] is not REFUSES
        others = {"direct_path": scenario.direct_path, "surface": not scenario.surface.is_plain}
        self._asked = asked_features(scenario.sizes, scenario.layout.band, **others)
        self.sizes = admit(self.receiver, scenario.sizes, self._asked)
        if own is not None:
            self.content = own_digest(name, options)
        elif isinstance(self.receiver, Unrolled):
            self.content = fingerprint(self.receiver)

    def dropped(self, asked: Collection[str]) -> list[str]:
        # Known rows are part of the simulated link, which the other receivers of a sweep may need.
        return ignored(self.receiver, {*self._asked, *asked} - {"known_rows"}, also=REFUSES)

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        for warning in unfitted(normalise(in_blocks_for(self.receiver, seen))) if seen.faults.impairments else ():
            warnings.warn(warning, SetupWarning, stacklevel=1)
        return self.guess(receive(self.receiver, seen, callback, _decoder(self.scenario)))


class OwnMethod(Contender):
    """A user's function or module. It gets `Simulation.observed`: copies of the arrays, and what is ``told``."""

    uses_statistics = follows_motion = True

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(name, {}, scenario)
        self.name = name
        self.content = own_digest(name, options)
        self.call = bind(name, find_own(name), options)

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        adc = {} if truth.adc_step is None else {"adc": (self.scenario.radio.adc_bits, truth.adc_step.flatten())}
        result = self.call(arguments_of(seen.frames) | copy.deepcopy(dict(self.told)) | adc | truth.behind_combiners())
        if isinstance(result, Estimate):
            return Guess.of(result if (band := truth.band) is None else result.mapped(band.fold))
        return as_guess(self.name, result, truth, self.scenario.signal)


class KnownSymbols(UnderTest):
    """The hops by the receiver that ``auto`` picks, with every slot a pilot."""

    knows_symbols = True

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(automatic(*scenario.kind), options, scenario)

    def guess(self, found: Estimate) -> Guess:
        return replace(Guess.of(found), x=None, llr=None)


class TrueChannel(Contender):
    """The data through the true Hr Φ Hb, by the receivers' own ``detector``, or by ``lmmse``."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(name, {key: value for key, value in options.items() if key != "detector"}, scenario)
        self.detector = options.get("detector", "lmmse" if name == "true_channel_lmmse" else "joint")
        if self.detector not in ("joint", "lmmse"):
            raise InputError(f"algorithm.detector must be joint or lmmse, not {self.detector!r}")

    def implied_settings(self) -> dict[str, Any]:
        return {"detector": self.detector}

    def _detect(self, seen: Observation, truth: Truth) -> Guess:
        problem = normalise(seen)
        units = problem.units
        channel = (truth.h_eff * (units.x / units.y)[:, None]).to(problem.y.dtype)
        if (bases := problem.combiners) is not None:
            by_slot = channel.repeat_interleave(bases.shape[1] // channel.shape[1], 1)
            channel = bases @ (bases.mH @ by_slot)
        noise_var = (truth.noise_var / units.y.square()).to(problem.noise_var.dtype)
        x, message = detect_linearly(problem, channel, noise_var, lmmse=True, exact_channel=True)
        mean = x.mean
        # For Gaussian symbols, LMMSE is the joint detector.
        if self.detector == "joint" and problem.data_slots and not problem.x_prior.is_gaussian:
            noise_var = noise_var.maximum(problem.noise_min)
            message = problem.data_message(
                detect_through(
                    Detector(_REFERENCE_ROUNDS), problem, problem.x_prior, problem.y, channel, noise_var
                ).message
            )
            mean = mean.index_copy(-1, to_device(problem.data_slots, mean.device), problem.x_prior(message).mean)
        return Guess(x=problem.in_caller_order(mean) * units.x, llr=problem.x_prior.llr(message), knows_channel=True)

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        guess = self._detect(seen, truth)
        decoder = _decoder(self.scenario)
        for _ in range(decoder.rounds if decoder else 0):
            assert decoder is not None and guess.llr is not None
            guess = self._detect(replace(seen, bit_llr=decoder.extrinsic(guess.llr)), truth)
        return guess


def _has_low_rank(scenario: Scenario) -> bool:
    """Tell whether the first trial's Hr fills far fewer modes than independent entries would."""
    h_r = scenario.draw([0], torch.device("cpu")).h_r
    gram = smaller_gram(h_r)
    modes = trace(gram).square() / positive(frame_sum(abs2(gram)))
    return bool(modes < 0.5 / (1 / h_r.shape[1] + 1 / h_r.shape[2]))


class Bound(Contender):
    """The model linearised at the truth, with the supports known; or, for hops that are seen as paths, at those."""

    uses_statistics = True

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(name, options, scenario)
        if self.sizes.subcarriers and not (self.sizes.ris_shape and isinstance(scenario.channel, PathChannel)):
            raise InputError("over a band, algorithm=bound needs system.ris_shape and channel=multipath or paths")
        if isinstance(scenario.channel, PathChannel) and not scenario.surface.is_plain:
            raise InputError("algorithm=bound follows paths only behind a diagonal surface; use algorithm=crb")
        has_model = isinstance(scenario.channel, PathChannel | SparseChannel | GeometricChannel)
        self.known = scenario.channel.statistics(self.sizes)
        if not (has_model or self.known) and (self.sizes.ris_shape or _has_low_rank(scenario)):
            raise InputError(
                "algorithm=bound would take these hops' entries as independent, but they have paths or a low rank that "
                "a receiver can use, so it would be no bound; use algorithm=crb or known_symbols"
            )

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        scenario = self.scenario
        if rays := list(filter(None, map(scenario.rays, truth.trials))):
            return path_bound(truth, rays, scenario, seen.dtype)
        if waves := list(filter(None, map(scenario.waves, truth.trials))):
            return lines_bound(truth, waves, scenario.signal, scenario.exact_rows, seen.dtype)
        if (known := seen.statistics or check_statistics(self.known, seen.frames, seen.direct_path)) is not None:
            return informed_bound(truth, known, scenario.signal, scenario.exact_rows, seen.dtype)
        return support_bound(truth, scenario.signal, scenario.exact_rows, seen.dtype)


class CramerRao(Contender):
    """The Cramér–Rao bound of the cascade from the pilots. Where they leave it open, there is no figure."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(name, options, scenario)
        if self.sizes.subcarriers:
            raise InputError("algorithm=crb is for one carrier; over a band, use algorithm=bound")
        if self.sizes.chains and not scenario.surface.is_plain:
            raise InputError("algorithm=crb takes system.chains only behind a diagonal surface; use algorithm=bound")
        self.sizes = self.sizes.without_shapes()

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        slots = truth.pilot_slots
        rows = self.scenario.exact_rows
        phases, x = slot_phases(truth.phases[:1], self.sizes.slots)[0, :, slots].T, truth.x[0, :, slots].T
        if truth.combiners is not None:
            bound = combined_bound(truth, rows)
        elif truth.surface is not None:
            bound = surface_bound(truth, rows)
        elif undetermined(phases, x[..., None] * x.conj()[:, None], self.sizes.antennas, rows, truth.h_d is not None):
            bound = None
        else:
            bound = cascade_bound(truth, rows)
        if bound is None:
            warnings.warn(
                "crb has no figure where the pilots leave the cascade open; add settings or pilots",
                SetupWarning,
                stacklevel=1,
            )
        return Guess(bounds={} if bound is None else {"nmse_cascade": bound})


class OracleLS(Contender):
    """Least squares for the cascade, on the true direction of every path."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(name, options, scenario)
        if not isinstance(scenario.channel, PathChannel) or self.sizes.subcarriers or scenario.needs_hops:
            raise InputError(
                "algorithm=oracle_ls needs channel=multipath or paths, on one carrier, with a diagonal surface "
                "and users that hold still"
            )

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        return least_squares_on_true_paths(truth, list(filter(None, map(self.scenario.rays, truth.trials))))


class StateEvolution(Contender):
    """The errors at which state evolution ends. They are the same for every trial."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(name, options, scenario)
        self.curves = {figure: errors.tolist() for figure, errors in evolution_of(scenario).items()}

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        ones = torch.ones_like(truth.noise_var.flatten())
        return Guess(bounds={figure: errors[-1] * ones for figure, errors in self.curves.items()})


REFERENCES: dict[str, type[Contender]] = {
    "bound": Bound,
    "crb": CramerRao,
    "true_channel": TrueChannel,
    "true_channel_lmmse": TrueChannel,
    "known_symbols": KnownSymbols,
    "oracle_ls": OracleLS,
    "state_evolution": StateEvolution,
}


def make_contender(name: str, options: Mapping[str, Any], scenario: Scenario) -> Contender:
    """Return the reference, the receiver or the user's method called ``name``."""
    own = find_own(name)
    options = dict(options)
    display_name = options.pop("display_name", getattr(own, "display_name", None))
    is_receiver = own is None or issubclass(own if isinstance(own, type) else type(own), Receiver)
    if scenario.channel.largest_shift() and name in ("bound", "crb"):
        raise InputError(f"algorithm={name} is for users that hold still; set channel.doppler=0, or use known_symbols")
    with noting_files(name):
        contender = (REFERENCES.get(name, UnderTest) if is_receiver else OwnMethod)(name, options, scenario)
    contender.display_name = None if display_name is None else str(display_name)
    return contender
