"""A test suite for any receiver: does it take, ignore or refuse each feature as it declares, alone and in pairs?"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from rismp_torch.api import estimate
from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.problem.quantiser import quantise
from rismp_torch.problem.solution import Status
from rismp_torch.problem.statistics import Statistics
from rismp_torch.receivers import Receiver
from rismp_torch.receivers.features import APPROXIMATES, FEATURES, IGNORES, REFUSES, support
from rismp_torch.receivers.registry import make_receiver
from rismp_torch.simulation import Simulation, simulate

CONDITIONS = ((15, True), (40, False), (40, True), (15, False))
"""The SNR in dB, and whether the noise level is told."""

CASES = {
    "plain": None,
    "known_rows_var": "known_rows",
    "direct_path": "direct_path",
    "prior": "prior",
    "shapes": "shapes",
    "subcarriers": "subcarriers",
    "comb": "comb",
    "statistics": "statistics",
    "dc_offset": "impairments",
    "lost_slots": "masks",
    "lost_samples": "masks",
    "adc": "adc",
    "decoder": "decoder",
}
"""Each test case, which is a change to the plain frames, and the receiver's feature that it tests."""

TOLERANCES: dict[str, float] = {
    "plain": 6,
    "comb": 6,
    "direct_path": 4,
    "lost_slots": 3,
    "lost_samples": 4,
    "dc_offset": 3,
    "known_rows_var": 3,  # These two keep a receiver from learning that Hr has a low rank.
    "prior": 3,
    "approximates": 6,
    "optimism": 6,
}
"""The dB by which a case's NMSE of h_eff may exceed that of the plain frames: 2 if not listed, and for a pair the sum.

``plain`` is what the plain frames may lose against ``ls``. ``approximates`` is added for each feature that the receiver
only approximates. ``optimism`` is how far the cascade's NMSE may exceed its prediction without a failed status.
"""

_SCHEDULE = {
    "ris_shape": (2, 4),
    "bs_shape": (8,),
    "users": 2,
    "known_rows": 0,
    "phase_blocks": 16,
    "block_pilots": 4,
    "block_slots": 8,
}
_ONE_SETTING = {"ris_shape": (4,), "bs_shape": (24,), "users": 4, "known_rows": 16, "slots": 40, "pilots": 16}
_TRIALS = 2


@dataclass(frozen=True)
class Finding:
    """How a receiver did on these ``cases`` together. ``fault`` says what went wrong, and is empty if it passed."""

    cases: tuple[str, ...]
    snr_db: int
    noise_is_told: bool
    fault: str


def _frames(cases: Sequence[str], on_schedule: bool, snr_db: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """Return frames with these cases, and `estimate`'s arguments for them."""
    system: dict[str, Any] = (_SCHEDULE if on_schedule else _ONE_SETTING) | {"pilot_kind": "orthogonal"}
    system |= {"known_rows": system["known_rows"] or 2} if "known_rows_var" in cases else {}
    system |= {"direct_path_db": -3} if "direct_path" in cases else {}
    system |= {"subcarriers": 4 if "comb" in cases else 2} if {"subcarriers", "comb"} & set(cases) else {}
    system |= {"pilot_comb": 2} if "comb" in cases else {}
    radio = {"dc_offset_db": 0 if "dc_offset" in cases else None}
    paths = 2 if on_schedule else 16
    channel = {"name": "multipath", "bs_paths": paths, "user_paths": paths}
    keys: dict[str, Any] = {"system": system, "channel": channel, "signal": "qpsk", "trials": _TRIALS, "seed": seed}
    x = simulate(**keys).x
    seeded = torch.Generator().manual_seed(seed)
    # Scrambled, since a constant pilot cannot be told from an offset.
    x = x * 1j ** torch.randint(4, x.shape[-1:], generator=seeded, device="cpu").to(x)
    frames = simulate(**keys, symbols=x, radio=radio, snr_db=snr_db)
    given = {name: value for name, value in frames.observed.items() if name != "density"}
    slots = frames.y.shape[-1]
    valid = torch.rand(frames.y.shape[-2:], generator=seeded, device="cpu") > 0.1 * ("lost_samples" in cases)
    valid &= (torch.arange(slots, device="cpu") % 11 != 3) | ("lost_slots" not in cases)
    step = frames.y.abs().amax().view(1, 1, 1) / 2**11
    changes: dict[str, dict[str, Any]] = {
        "adc": {"y": quantise(frames.y, 12, step), "adc": (12, step)},
        "known_rows_var": {"known_rows_var": frames.h_r.abs().square().mean() * 10 ** (-snr_db / 10 - 3)},
        "prior": {"prior": "mixture"},
        "statistics": {"statistics": Statistics(h_b_cov=frames.h_b.abs().square().mean())},
        "dc_offset": {"impairments": "dc_offset"},
        "lost_slots": {"valid": valid},
        "lost_samples": {"valid": valid},
        "decoder": {"decoder": lambda llr: 1.5 * llr, "decoder_rounds": 1},
    }
    for case in cases:
        given |= changes.get(case, {})
    return frames, given


def _run(receiver: Receiver, frames: Simulation, given: dict[str, Any]) -> tuple[float, float, str]:
    """Return h_eff's NMSE, the cascade's NMSE over its prediction (0 if flagged), both in dB, and the warnings."""
    with warnings.catch_warnings(record=True, action="always", category=SetupWarning) as said, torch.no_grad():
        found = estimate(**given, algorithm=receiver)
    figures = frames.score(found)
    text = " | ".join(str(warning.message) for warning in said or ())
    is_flagged = bool((found.status >= Status.DIVERGED).any())
    claims = figures["predicted_cascade_db"] is not None and frames.phases.shape[1] > 1 and not is_flagged
    return figures["nmse_eff_db"], figures["nmse_cascade_db"] - figures["predicted_cascade_db"] if claims else 0, text


class _Suite:
    def __init__(self, receiver: Receiver, seed: int) -> None:
        self.receiver, self.seed = receiver, seed
        self.row = support(receiver)
        self.on_schedule = self.row["schedule"] is not REFUSES
        self.plain = dict[tuple[Any, ...], float]()

    def _outcome(
        self, receiver: Receiver, cases: Sequence[str], snr_db: int, is_told: bool
    ) -> tuple[float, float, str]:
        frames, given = _frames(cases, self.on_schedule, snr_db, self.seed)
        unused = {"ris_shape", "bs_shape"} if not (receiver.uses_shape or "shapes" in cases) else set()
        unused |= set() if is_told else {"noise_var"}
        return _run(receiver, frames, {name: value for name, value in given.items() if name not in unused})

    def fault(self, cases: Sequence[str], *condition: Any) -> str:
        """Return what the receiver does wrong on these ``cases`` together; an empty text if it passes."""
        features = [feature for case in cases if (feature := CASES[case])]
        is_refused = any(self.row[feature] is REFUSES for feature in features)
        try:
            error, optimism, said = self._outcome(self.receiver, cases, *condition)
        except InputError as refusal:
            return "" if is_refused else f"refused: {refusal}"
        if is_refused:
            return "its row says that it refuses this, but it ran"
        if silent := [name for name in features if self.row[name] is IGNORES and FEATURES[name] not in said]:
            return f"{silent[0]} is ignored without a warning"
        yardstick = self.receiver if features else make_receiver("ls", {})
        if (key := (yardstick, *condition)) not in self.plain:
            self.plain[key] = self._outcome(yardstick, (), *condition)[0]
        allowed = sum(TOLERANCES.get(case, 2) for case in cases)
        allowed += TOLERANCES["approximates"] * sum(self.row[feature] is APPROXIMATES for feature in features)
        if not error <= self.plain[key] + allowed:
            return f"the channels' NMSE is {error:.1f} dB, against {self.plain[key]:.1f} and a tolerance of {allowed}"
        return f"the cascade is {optimism:.1f} dB worse than predicted" * (not optimism <= TOLERANCES["optimism"])


def check_receiver(
    receiver: Receiver | str, *, pairs: bool = True, thorough: bool = True, seed: int = 0
) -> Iterator[Finding]:
    """Run ``receiver`` on small frames with each feature, and yield a `Finding` for each run.

    A feature that the receiver declares as refused must raise `InputError`, and an ignored one must give a warning.
    The others must stay within the `TOLERANCES`. Any other error is raised.

    Args:
        receiver: an instance, or the name of one of the package's.
        pairs: also run each pair of the features that it takes.
        thorough: run each case under all four `CONDITIONS`, and not under one of them in turn.
        seed: of the frames.
    """
    suite = _Suite(make_receiver(receiver, {}) if isinstance(receiver, str) else receiver, seed)
    taken = [case for case, feature in CASES.items() if feature and suite.row[feature] not in (REFUSES, IGNORES)]
    runs = [(case,) for case in CASES] + list(itertools.combinations(taken, 2)) * pairs
    for number, cases in enumerate(runs):
        for condition in CONDITIONS if thorough else [CONDITIONS[number % len(CONDITIONS)]]:
            yield Finding(cases, *condition, suite.fault(cases, *condition))
