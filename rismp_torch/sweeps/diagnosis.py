"""Each receiver on a device, beside the CPU in double precision."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from rismp_torch.numerics.guard import guarded
from rismp_torch.receivers.compiled import Compilation
from rismp_torch.receivers.registry import RECEIVERS
from rismp_torch.results.statistics import summarise
from rismp_torch.sweeps.experiment import Experiment
from rismp_torch.sweeps.runner import Runner, plan_batches
from rismp_torch.sweeps.settings import Settings

_ONE_SETTING = {"system": {"antennas": 160, "slots": 64, "elements": 64, "users": 32, "pilots": 32, "known_rows": 48}}
_SURFACE = {"ris_shape": (8, 8), "bs_shape": (4, 4), "users": 2, "known_rows": 0, "phase_blocks": 48, "block_pilots": 2}
_SCHEDULE = {
    "system": _SURFACE | {"block_slots": 6, "pilot_kind": "orthogonal"},
    "channel": {"name": "multipath", "bs_paths": 3, "user_paths": 3},
    "signal": {"name": "qpsk"},
}
_ALLOWED_DB, _ALLOWED_RATE = 0.5, 0.01


@dataclass(frozen=True)
class Comparison:
    """One figure on the device and on the CPU, whether they agree, and the device's trials a second."""

    name: str
    on_device: float
    on_cpu: float
    agrees: bool
    speed: float


def _run(keys: dict[str, Any], device: torch.device, trials: int) -> tuple[dict[str, float], float]:
    experiment = Experiment(Settings.checked(keys))
    with guarded(device, experiment.sizes.factored, experiment.dtype):
        start = time.perf_counter()
        figures = summarise(experiment.run(range(trials), device).trials)
    return figures, trials / (time.perf_counter() - start)


def compare_with_cpu(device: torch.device, trials: int) -> Iterator[Comparison]:
    """Run each receiver, and the design of phases, on small frames. The figure is h_eff's NMSE in dB, or the rate."""
    cases: dict[str, dict[str, Any]] = {
        name: (_ONE_SETTING if name in ("bvamp", "bamp", "butamp", "bigamp_ls") else _SCHEDULE)
        | {"algorithm": {"name": name}}
        for name in RECEIVERS
    }
    cases["three_phase"] |= {"system": {"antennas": 8, "elements": 8, "users": 2, "protocol": "three_phase"}}
    cases["design_phases"] = _SCHEDULE | {"algorithm": {"name": "true_channel"}, "rate": {"link": "downlink"}}
    for name, keys in cases.items():
        ours, speed = _run(keys, device, trials)
        exact, _ = _run(keys | {"precision": "complex128"}, torch.device("cpu"), trials)
        figure, allowed = ("rate", _ALLOWED_RATE * exact["rate"]) if "rate" in keys else ("nmse_eff_db", _ALLOWED_DB)
        yield Comparison(name, ours[figure], exact[figure], abs(ours[figure] - exact[figure]) <= allowed, speed)


def speed_at_paper_size(
    algorithm: str, device: torch.device, trials: int, compiled: bool = False
) -> tuple[float, float, float]:
    """Return a sweep's NMSE of X in dB, its trials a second, and the share of its time in which ``device`` waits."""
    experiment = Experiment(Settings.checked({"algorithm": {"name": algorithm}, "log": {"curve_trials": 0}}))
    plan = plan_batches(experiment, device, trials, torch.get_num_threads())
    start = time.perf_counter()
    compilation = Compilation(plan.batch_size) if compiled else None
    batches = Runner(experiment, device, plan, compilation=compilation).batches(range(trials))
    done = [trial for batch in batches for trial in batch.trials]
    receiving = sum(trial["seconds"] for trial in done)
    elapsed = time.perf_counter() - start
    # Batches take turns on a GPU, and run side by side on a CPU.
    waiting = max(1 - receiving / (elapsed * (plan.workers if device.type == "cpu" else 1)), 0)
    return summarise(done)["nmse_x_db"], trials / elapsed, waiting
