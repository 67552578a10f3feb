"""``rismp-check``: does this machine compute rightly, and how fast? Its output is for a bug report."""

import platform
import sys
import time
import warnings

import torch
from omegaconf import DictConfig

from rismp_torch.cli.common import one_line_errors, start
from rismp_torch.numerics.devices import device_name, resolve_device
from rismp_torch.numerics.guard import check_device, full_precision, measure_errors
from rismp_torch.numerics.products import routes
from rismp_torch.receivers.compiled import NOT_COMPILED, has_compiler
from rismp_torch.results.store import versions
from rismp_torch.scenario.validation import Count, Group, Whole
from rismp_torch.sweeps.compose import plain
from rismp_torch.sweeps.diagnosis import compare_with_cpu, speed_at_paper_size

_SIZES = (4, 100, 200)
_ALLOWED_LOSS_DB = 0.1
_MOST_SECONDS = 450  # A receiver is compiled only if the whole check should still end within this time.
_USUAL_COMPILING = 60.0  # Seconds.


class CheckSettings(Group):
    """Everything that ``rismp-check`` takes."""

    device: str = "auto"
    trials: Count = 8
    speed_trials: Whole | None = None


def _print_speed(name: str, device: torch.device, trials: int, compiled: bool) -> float | None:
    """Print one row of the table, and return its NMSE. None, with the cause, if the steps could not be compiled."""
    row = f"{name:10}{'compiled' if compiled else 'plain':>9}"
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        speed_at_paper_size(name, device, trials, compiled)  # A first run also builds kernels, which a sweep does once.
    if causes := [str(warning.message) for warning in caught if str(warning.message).startswith(NOT_COMPILED)]:
        print(f"{row}  {causes[0]}", flush=True)
        return None
    first_run = time.perf_counter() - start
    error, speed, waiting = speed_at_paper_size(name, device, trials, compiled)
    print(f"{row}{error:9.2f}{speed:10.1f}{waiting:14.0%}{max(first_run - trials / speed, 0):13.0f}", flush=True)
    return error


def _compare_paths(device: torch.device, trials: int, started: float) -> None:
    print(f"\nThe paper's size, {trials} trials")
    print(f"{'':19}{'NMSE':>9}{'trials/s':>10}{'device waits':>14}{'start-up, s':>13}")
    plain = {name: _print_speed(name, device, trials, False) for name in ("bamp", "butamp", "bvamp")}
    if not has_compiler():
        print("There is no C++ compiler, so sweeps run plainly.")
        return
    longest = _USUAL_COMPILING
    for name, plain_error in plain.items():
        if (start := time.perf_counter()) + 1.5 * longest > started + _MOST_SECONDS:
            print(f"{name:10}{'compiled':>9}  not run, for lack of time; run again, now that the others are cached")
            continue
        error = _print_speed(name, device, trials, True)
        longest = max(longest, time.perf_counter() - start)
        if error is not None and plain_error is not None and not error <= plain_error + _ALLOWED_LOSS_DB:
            sys.exit(f"error: {name} loses accuracy when it is compiled; use compile=false")


@one_line_errors()
def _task(config: DictConfig) -> None:
    settings = CheckSettings.checked(plain(config))
    started = time.perf_counter()
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    print(f"{platform.system()} {platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, ", end="")
    print(f"{torch.get_num_threads()} threads; torch's CUDA: {torch.version.cuda}")
    device = resolve_device(settings.device)  # It says why, if a GPU does not start.
    count = torch.cuda.device_count() if device.type == "cuda" else 0
    print(f"GPUs: {', '.join(device_name(torch.device('cuda', index)) for index in range(count)) or 'none in use'}")
    print(f"Exact and rough products: {', '.join(routes(device))}")
    check_device(device, _SIZES, torch.float32)
    with full_precision:
        errors = measure_errors(device, _SIZES[-1], torch.float32)
    print(f"Self-check on {device_name(device)}: " + ", ".join(f"{name} {error:.0e}" for name, error in errors.items()))
    print(f"\n{'':14}{device!s:>9}{'cpu, double':>13}{'trials/s':>10}")
    wrong = []
    for result in compare_with_cpu(device, settings.trials):
        verdict = "" if result.agrees else "  DIFFERS"
        print(f"{result.name:14}{result.on_device:9.2f}{result.on_cpu:13.2f}{result.speed:10.1f}{verdict}")
        wrong += [] if result.agrees else [result.name]
    if wrong:
        sys.exit(f"error: {', '.join(wrong)} on {device} differ from the CPU in double precision")
    print("\nAll agree.")
    usual = 8 if device.type == "cpu" else 512
    if trials := usual if settings.speed_trials is None else settings.speed_trials:
        _compare_paths(device, trials, started)


def main() -> None:
    """Run the command."""
    with one_line_errors():
        start("check", _task)
