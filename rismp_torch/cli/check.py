"""``rismp-check``: does this machine compute rightly, and how fast? Its output is for a bug report."""

import platform
import sys

import torch
from omegaconf import DictConfig

from rismp_torch.cli.common import one_line_errors, start
from rismp_torch.numerics.devices import cuda_trouble, device_name, resolve_device
from rismp_torch.numerics.guard import check_device, full_precision, measure_errors
from rismp_torch.numerics.products import exact_route, route, taking
from rismp_torch.results.store import versions
from rismp_torch.scenario.validation import Count, Group, Whole
from rismp_torch.sweeps.compose import plain
from rismp_torch.sweeps.diagnosis import compare_with_cpu, speed_at_paper_size

_SIZES = (4, 100, 200)
_ALLOWED_LOSS_DB = 0.1


class CheckSettings(Group):
    """Everything that ``rismp-check`` takes."""

    device: str = "auto"
    trials: Count = 8
    speed_trials: Whole | None = None


def _compare_routes(device: torch.device, trials: int) -> None:
    print(f"\nThe paper's size, {trials} trials\n{'':14}{'products':>9}{'NMSE':>9}{'trials/s':>10}{'device waits':>14}")
    for name in ("bvamp", "bamp", "butamp"):
        errors = []
        for each in dict.fromkeys(["plain", (exact_route if name == "bvamp" else route)(device)]):
            with taking(each):
                speed_at_paper_size(name, device, trials)  # A first run also builds kernels, which a sweep does once.
                error, speed, waiting = speed_at_paper_size(name, device, trials)
            errors.append(error)
            print(f"{name:14}{each:>9}{error:9.2f}{speed:10.1f}{waiting:14.0%}", flush=True)
        if not errors[-1] <= errors[0] + _ALLOWED_LOSS_DB:
            sys.exit(f"error: {name} loses accuracy with {each} products; set RISMP_PRODUCT=plain")


@one_line_errors()
def _task(config: DictConfig) -> None:
    settings = CheckSettings.checked(plain(config))
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    print(f"{platform.system()} {platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, ", end="")
    print(f"{torch.get_num_threads()} threads; torch's CUDA: {torch.version.cuda}")
    gpus = (device_name(torch.device("cuda", index)) for index in range(torch.cuda.device_count()))
    print(f"GPUs: {cuda_trouble() or ', '.join(gpus) or 'none'}")
    device = resolve_device(settings.device)
    check_device(device, _SIZES, torch.float32)
    with full_precision:
        errors = measure_errors(device, _SIZES[-1], torch.float32)
    print(f"Self-check on {device_name(device)}: " + ", ".join(f"{name} {error:.0e}" for name, error in errors.items()))
    print(f"\n{'':14}{device!s:>9}{'cpu, double':>13}{'trials/s':>10}")
    wrong = []
    for each in compare_with_cpu(device, settings.trials):
        verdict = "" if each.agrees else "  DIFFERS"
        print(f"{each.name:14}{each.on_device:9.2f}{each.on_cpu:13.2f}{each.speed:10.1f}{verdict}")
        wrong += [] if each.agrees else [each.name]
    if wrong:
        sys.exit(f"error: {', '.join(wrong)} on {device} differ from the CPU in double precision")
    print("\nAll agree.")
    usual = 8 if device.type == "cpu" else 512
    if trials := usual if settings.speed_trials is None else settings.speed_trials:
        _compare_routes(device, trials)


def main() -> None:
    """Run the command."""
    with one_line_errors():
        start("check", _task)
