"""What can stand behind ``algorithm=``: a receiver under test, or a reference that sees the truth.

A new reference is a subclass of `Contender` and an entry in `REFERENCES`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.priors import Constellation
from rismp_torch.problem import Estimate
from rismp_torch.problem.observation import Observation
from rismp_torch.receivers.base import Callback
from rismp_torch.receivers.linear_detection import detect_linearly
from rismp_torch.receivers.pipeline import admit, receive
from rismp_torch.receivers.registry import automatic, make_receiver
from rismp_torch.receivers.unrolled import Unrolled
from rismp_torch.receivers.weights import fingerprint
from rismp_torch.scenario.multipath import PathChannel
from rismp_torch.scenario.trials import Scenario, Truth
from rismp_torch.scoring.bound import support_bound
from rismp_torch.scoring.metrics import Guess
from rismp_torch.scoring.path_bound import path_bound


class Contender:
    """Answers a batch of trials of ``scenario``. ``options`` are its ``algorithm.`` settings.

    ``sizes`` are the scenario's, without the shapes or the band if it makes no use of them.
    """

    knows_symbols = uses_statistics = False

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        if options:
            raise InputError(f"unknown key algorithm.{next(iter(options))}: {name} has no settings")
        self.scenario, self.sizes = scenario, scenario.sizes

    def fingerprint(self) -> str | None:
        """Return a digest of whatever the answers depend on besides the settings, such as trained weights."""
        return None

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        """Return what is to be scored."""
        raise NotImplementedError

    def guess(self, found: Estimate) -> Guess:
        """Return the scored part of an estimate, also of one that ``callback`` is shown."""
        return Guess.of(found)


class UnderTest(Contender):
    """A receiver, which gets the observation and nothing else."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        self.receiver = make_receiver(name, options, tuple(REFERENCES))
        band, self.uses_statistics = scenario.layout.band, self.receiver.uses_statistics
        self.sizes = admit(self.receiver, scenario.sizes, scenario.direct_path, band is not None and band.is_comb)

    def fingerprint(self) -> str | None:
        return fingerprint(self.receiver) if isinstance(self.receiver, Unrolled) else None

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        return self.guess(receive(self.receiver, seen, callback)[0])


class KnownSymbols(UnderTest):
    """The hops by the receiver that ``auto`` picks, with every slot a pilot."""

    knows_symbols = True

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(automatic(scenario.sizes, scenario.direct_path), options, scenario)

    def guess(self, found: Estimate) -> Guess:
        return replace(Guess.of(found), x=None, llr=None)


class TrueChannel(Contender):
    """The data by LMMSE through the true Hr Φ Hb."""

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        problem, units = seen.problem, seen.problem.units
        channel = (truth.h_eff * (units.x / units.y)[:, None]).to(problem.y.dtype)
        noise_var = (truth.noise_var / units.y.square()).to(problem.noise_var.dtype)
        x, message = detect_linearly(problem, channel, noise_var, lmmse=True, exact_channel=True)
        llr = problem.x_prior.llr(message) if isinstance(problem.x_prior, Constellation) else None
        return Guess(x=problem.in_caller_order(x.mean) * units.x, llr=llr, knows_channel=True)


class Bound(Contender):
    """The model linearised at the truth, with the supports known; or, given ``ris_shape``, at the true paths."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(name, options, scenario)
        if self.sizes.subcarriers and not (self.sizes.ris_shape and isinstance(scenario.channel, PathChannel)):
            raise InputError("over a band, algorithm=bound needs system.ris_shape and channel=multipath or paths")

    def answer(self, seen: Observation, truth: Truth, callback: Callback | None) -> Guess:
        scenario, dtype = self.scenario, seen.problem.noise_var.dtype
        if scenario.sizes.ris_shape and (rays := list(filter(None, map(scenario.rays, truth.trials)))):
            return path_bound(truth, rays, scenario, dtype)
        return support_bound(truth, scenario.signal, scenario.exact_rows, dtype)


REFERENCES: dict[str, type[Contender]] = {"bound": Bound, "true_channel": TrueChannel, "known_symbols": KnownSymbols}


def make_contender(name: str, options: Mapping[str, Any], scenario: Scenario) -> Contender:
    """Return the reference or the receiver called ``name``."""
    return REFERENCES.get(name, UnderTest)(name, options, scenario)
