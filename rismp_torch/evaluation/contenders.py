"""What can stand behind ``algorithm=``: a receiver under test, or a reference that sees the truth.

A new reference is a subclass of `Contender` and an entry in `REFERENCES`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rismp_torch.errors import InputError
from rismp_torch.evaluation.bound import support_bound
from rismp_torch.evaluation.metrics import Guess
from rismp_torch.evaluation.path_bound import path_bound
from rismp_torch.priors import Constellation
from rismp_torch.problem import Estimate, Problem
from rismp_torch.receivers.base import Callback
from rismp_torch.receivers.baselines import detect_linearly
from rismp_torch.receivers.registry import automatic, make_receiver
from rismp_torch.scenario.trials import Scenario, Truth


class Contender:
    """Answers a batch of trials of ``scenario``. ``options`` are its ``algorithm.`` settings."""

    uses_shape = True

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        if options:
            raise InputError(f"unknown key algorithm.{next(iter(options))}: {name} has no settings")
        self.scenario = scenario

    def known_slots(self, truth: Truth) -> Sequence[int]:
        """Return the slots whose symbols its problem holds."""
        return truth.pilot_slots

    def answer(self, problem: Problem, truth: Truth, callback: Callback) -> Guess:
        """Return what is to be scored."""
        raise NotImplementedError

    def guess(self, found: Estimate) -> Guess:
        """Return the scored part of an estimate, also of one that ``callback`` is shown."""
        return Guess.of(found)


class UnderTest(Contender):
    """A receiver, which gets the problem and nothing else."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        self.receiver = make_receiver(name, options, tuple(REFERENCES))
        self.receiver.check(scenario.sizes.phase_blocks, scenario.sizes.known_rows, scenario.direct_path)
        self.receiver.check_sizes(scenario.sizes)
        self.uses_shape = self.receiver.uses_shape

    def answer(self, problem: Problem, truth: Truth, callback: Callback) -> Guess:
        return self.guess(self.receiver(problem, callback))


class KnownSymbols(UnderTest):
    """The hops by the receiver that ``auto`` picks, with every slot a pilot."""

    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        super().__init__(automatic(scenario.sizes, scenario.direct_path), options, scenario)

    def known_slots(self, truth: Truth) -> Sequence[int]:
        return range(truth.x.shape[-1])

    def guess(self, found: Estimate) -> Guess:
        return replace(Guess.of(found), x=None, llr=None)


class TrueChannel(Contender):
    """The data by LMMSE through the true Hr Φ Hb."""

    def answer(self, problem: Problem, truth: Truth, callback: Callback) -> Guess:
        units = problem.units
        channel = (truth.h_eff * (units.x / units.y)[:, None]).to(problem.y.dtype)
        noise_var = (truth.noise_var / units.y.square()).to(problem.noise_var.dtype)
        x, message = detect_linearly(problem, channel, noise_var, lmmse=True, exact_channel=True)
        llr = problem.x_prior.llr(message) if isinstance(problem.x_prior, Constellation) else None
        return Guess(x=problem.in_caller_order(x.mean) * units.x, llr=llr, knows_channel=True)


class Bound(Contender):
    """The model linearised at the truth, with the supports known; or, given ``ris_shape``, at the true paths."""

    def answer(self, problem: Problem, truth: Truth, callback: Callback) -> Guess:
        scenario, dtype = self.scenario, problem.noise_var.dtype
        if scenario.sizes.ris_shape and (rays := list(filter(None, map(scenario.rays, truth.trials)))):
            return path_bound(truth, rays, scenario.signal, scenario.exact_rows, dtype)
        return support_bound(truth, scenario.signal, scenario.exact_rows, dtype)


REFERENCES: dict[str, type[Contender]] = {"bound": Bound, "true_channel": TrueChannel, "known_symbols": KnownSymbols}


def make_contender(name: str, options: Mapping[str, Any], scenario: Scenario) -> Contender:
    """Return the reference or the receiver called ``name``."""
    return REFERENCES.get(name, UnderTest)(name, options, scenario)
