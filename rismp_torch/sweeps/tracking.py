"""A trial of several frames: a long one finds Hr, and each later one is told what the last has found."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rismp_torch.numerics import clarke
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.statistics import Statistics
from rismp_torch.results.curves import Histories
from rismp_torch.scenario.system import System
from rismp_torch.scenario.trials import Scenario

_FOLLOWED = ("nmse_cascade", "predicted_cascade", "rate", "rate_net")
Trials = list[dict[str, float]]


def first_system(system: System, slots: int, pilots: int) -> System:
    """Return ``system`` for the first frame, given the ``slots`` and ``pilots`` of a later one."""
    times = system.first_frame
    longer = {"slots": slots * times, "pilots": pilots * times, "frames": 1}
    blocks = {"phase_blocks": system.phase_blocks * times} if system.protocol == "blocks" else {}
    return system.model_copy(update=longer | blocks)


def later_frames(scenario: Scenario) -> list[Scenario]:
    """Return the scenario of each frame after the first. Time runs on through them, and through the gaps."""
    system = scenario.system
    slots = scenario.sizes.slots
    starts = (slots * (system.first_frame + done) + system.gap * (done + 1) for done in range(system.frames - 1))
    return [replace(scenario, frame=number, start=start) for number, start in enumerate(starts, 1)]


def carried(found: Estimate, scenario: Scenario, told: Statistics | None) -> Statistics:
    """Return what ``found`` says of the next frame, beside what the receiver is ``told`` of every frame."""
    told = told or Statistics()
    lag = np.array(scenario.sizes.slots + scenario.system.gap)
    # If the receiver follows the users' motion within each frame, nothing of Hb is carried over.
    kept = 0 if told.doppler is not None else max(float(clarke.correlation(scenario.channel.largest_shift(), lag)), 0)
    return replace(found.as_statistics((1, kept)), doppler=told.doppler)


def follow(frames: Sequence[Scenario], receive: Callable[[Scenario], Trials]) -> tuple[Trials, Histories]:
    """Return the figures of the last of the ``frames``, with the seconds of all; and some figures of each."""
    histories: Histories = defaultdict(lambda: defaultdict(list))
    seconds = 0.0
    for frame in frames:
        trials = receive(frame)
        seconds += trials[0]["seconds"]
        for trial in trials:
            for name in trial.keys() & _FOLLOWED:
                histories[name][int(trial["index"])].append(trial[name])
    return [trial | {"seconds": seconds} for trial in trials], histories
