"""Print the benchmark's tables as Markdown: python -m benchmarks [PART ...] [--device cuda]."""

import argparse
import itertools
import os
from collections.abc import Iterator
from typing import Any

import torch

from benchmarks import cases, command, ledger, peers, phases
from benchmarks.measure import in_new_process, unit_seconds
from rismp_torch.numerics.devices import resolve_device

Rows = Iterator[tuple[str, cases.Row]]
_SCHEDULE = {"users": 4, "slots": 1024, "pilots": 128, "phase_blocks": 64, "known_rows": 0}
_LARGE = {
    "antennas": 64,
    "elements": 256,
    "users": 8,
    "slots": 8192,
    "pilots": 1024,
    "phase_blocks": 512,
    "known_rows": 0,
}


def _surface(shape: tuple[int, int] = (16, 16), settings: int = 32) -> dict[str, Any]:
    """Return the keys of a large RIS at 0 dB, with 8 x 8 antennas and 4 pilots under each 1-bit setting."""
    system = {"ris_shape": shape, "bs_shape": (8, 8), "phase_blocks": settings, "phase_bits": 1, "block_pilots": 4}
    return {"channel": "multipath", "snr_db": 0, "system": system | {"pilot_kind": "orthogonal"}}


class Benchmark:
    """Each public method is one part, and yields the rows of its table."""

    def __init__(self, device: torch.device, repeats: int) -> None:
        self.device, self.repeats = device, repeats

    def _case(self, algorithm: str, batch: int = 8, threads: int = 1, **settings: Any) -> cases.Row:
        settings["algorithm"] = {"name": algorithm, **settings.pop("options", {})}
        return in_new_process(cases.receiver, settings, batch, threads, self.device, self.repeats)

    def receivers(self) -> Rows:
        for name in ("bvamp", "butamp", "bamp", "bigamp_ls", "ls"):
            yield name, self._case(name)
        yield "bound", in_new_process(cases.bound, 8, self.device)

    def ledger(self) -> Rows:
        for name in ("bvamp", "butamp", "bamp"):
            yield name, in_new_process(ledger.row, name)

    def compiling(self) -> Rows:
        for name in ("bvamp", "butamp", "bamp"):
            yield name, in_new_process(cases.compiled, name, self.device, self.repeats)

    def numpy(self) -> Rows:
        yield "one iteration, per trial", in_new_process(cases.against_numpy, self.device, self.repeats)

    def usual(self) -> Rows:
        sizes = {"antennas": 16, "elements": 64, "users": 4}
        blocks = sizes | {"phase_blocks": 64, "block_pilots": 4, "pilot_kind": "orthogonal"}
        links: dict[str, dict[str, Any]] = {
            "orthogonal pilots": {"system": blocks, "batch": 64},
            "the noise learned": {"system": blocks, "learn": True},
            "random pilots": {"system": blocks | {"pilot_kind": "random"}},
            "with data": {"system": blocks | {"block_slots": 12}, "signal": "qpsk"},
            "every slot": {"system": sizes | {"protocol": "every_slot", "pilots": 256}},
            "large": {"system": blocks | {"antennas": 64, "elements": 256, "phase_blocks": 128}, "batch": 4},
        }
        for name, keys in links.items():
            yield name, self._case("scheduled_em", **{"channel": "rayleigh", "batch": 16} | keys)
        yield "paths", self._case("path_em", **_surface())

    def tensorly(self) -> Rows:
        yield "500 trials", in_new_process(peers.against_tensorly)

    def batches(self) -> Rows:
        for batch, threads in ((1, 1), (4, 1), (32, 1), (8, 2)) + ((128, 1),) * (self.device.type == "cuda"):
            yield f"bvamp, batch {batch}, threads {threads}", self._case("bvamp", batch, threads)

    def sizes(self) -> Rows:
        like_stages = {"max_iterations": 4}  # So that every size has the same mix of iterations.
        for name in ("bvamp", "butamp"):
            for label, system in (
                ("paper's size", {}),
                ("K = 5000", {"antennas": 5000}),
                ("T = 2000", {"slots": 2000}),
            ):
                yield f"{name}, {label}, batch 2", self._case(name, 2, system=system, options=like_stages)

    def schedules(self) -> Rows:
        canyon, qpsk = {"name": "file", "h_r": "street_canyon", "equal_power": True}, {"name": "qpsk"}
        for name in ("scheduled_em", "parafac_ls"):
            yield f"{name}, street canyon", self._case(name, channel=canyon, system=_SCHEDULE, signal=qpsk, snr_db=15)
        large = self._case("scheduled_em", 2, channel={"name": "rayleigh"}, system=_LARGE, signal=qpsk)
        yield "scheduled_em, N = 256, K = 64, M = 8, P = 512, batch 2", large

    def paths(self) -> Rows:
        for name, side, settings, batch in (
            ("path_em", 16, 32, 8),
            ("omp", 16, 32, 8),
            ("ds_omp", 16, 32, 8),
            ("path_em", 32, 48, 8),
            ("path_em", 64, 64, 2),
        ):
            yield (
                f"{name}, {side} x {side}, P = {settings}, batch {batch}",
                self._case(name, batch, **_surface((side, side), settings)),
            )

    def scheduled_sizes(self) -> Rows:
        for elements in (256, 1024):
            system = {"antennas": 64, "elements": elements, "users": 4, "known_rows": 0, "phase_blocks": elements // 2}
            system |= {"block_pilots": 4, "block_slots": 16}
            yield (
                f"scheduled_em, N = {elements}, P = N / 2",
                self._case("scheduled_em", 2, channel="rayleigh", system=system, signal="qpsk"),
            )

    def protocols(self) -> Rows:
        for antennas, slots in ((64, 272), (64, 2720), (640, 272)):
            system = {"protocol": "every_slot", "antennas": antennas, "elements": 256, "users": 4, "pilots": slots}
            yield f"K = {antennas}, T = {slots}", self._case("scheduled_em", 1, channel="rayleigh", system=system)

    def off_grid(self) -> Rows:
        for name in ("bvamp", "butamp"):
            yield name, self._case(name, 2, channel={"name": "geometric", "on_grid": False})

    def bands(self) -> Rows:
        for count in (16, 160, 256):
            keys = _surface(settings=8)
            keys["system"] |= {"subcarriers": count, "subcarrier_spacing": 122.88e6 / count}
            yield f"path_em, {count} subcarriers, batch 1", self._case("path_em", 1, **keys)

    def phases(self) -> Rows:
        for label, channel in (
            ("multipath", "multipath"),
            ("street canyon", {"name": "canyon_paths", "equal_power": True}),
        ):
            keys = _surface() | {"channel": channel, "trials": 8}
            yield f"uplink, {label}", in_new_process(phases.against_adam, keys, self.device, self.repeats)
        for snr_db in (-5.0, 5.0, 15.0):
            yield f"downlink, {snr_db:g} dB", in_new_process(phases.against_adam, snr_db, self.device, self.repeats)

    def phase_sizes(self) -> Rows:
        for bits, shape in itertools.product((None, 1), ((16, 16), (40, 64))):
            row = in_new_process(phases.cost, _surface(shape) | {"trials": 8}, bits, self.device, self.repeats)
            yield f"N = {shape[0] * shape[1]}, {bits or 'unlimited'} bits", row

    def commands(self) -> Rows:
        for overrides, busy in (
            ("trials=50 threads=1", 1),
            ("trials=500 threads=1", 1),
            ("trials=500 threads=2", 2 if self.device.type == "cpu" else 1),
            ("-m trials=250 seed=0,1 hydra/launcher=cores hydra.launcher.n_jobs=2 threads=1", 2),
        ):
            yield f"`{overrides}`", command.run([*overrides.split(), f"device={self.device}"], busy)


def main() -> None:
    """Run the chosen parts."""
    parts = [name for name in vars(Benchmark) if not name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; by default all")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    # NumPy's BLAS reads these when a case's process starts.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    benchmark = Benchmark(resolve_device(arguments.device), arguments.repeats)
    print(f"torch {torch.__version__} on {benchmark.device}; one unit is {1e3 * unit_seconds():.2f} ms")
    for part in arguments.parts or parts:
        columns: list[str] = []
        for label, row in getattr(benchmark, part)():
            if not columns:
                columns = list(row)
                print(f"\n| {part} | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
            print(f"| {label} | {' | '.join(str(row.get(name, '')) for name in columns)} |", flush=True)


if __name__ == "__main__":
    main()
